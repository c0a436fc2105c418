"""The covariates as users think of them, before any transform: what a fit is checked along, and its range."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.curves import Curve
from mctmstat.core.repeats import warn_of_guess
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.formulas.calls import bare_columns
from mctmstat.inputs.formulas.coding import has_several_columns
from mctmstat.inputs.formulas.expressions import Expression, as_matrix, required_columns_of
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.parsing import quoted
from mctmstat.inputs.formulas.splines import FEWEST_KNOTS
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.inputs.tables.columns import Column, as_numbers, plain_label

WELL_OUTSIDE = 0.25  # of a range's width
FAR_ORIGIN = 1000  # widths, as of time stamps
WIDE_GAP = 1 / 3  # of a range's width. Its middle then lies well outside the rest
DESIGNED_VALUES = 10  # between so few, such as doses, a curve is meant to interpolate
PERIODIC = ("sin", "cos", "tan", "_modulo", "mod", "remainder", "%")
LOGARITHMS = ("log", "log2", "log10")


@dataclass(frozen=True)
class Reach:
    """Where the rows behind a curve lie, if that is not all of its number's range."""

    factor: str | None  # with `level`, whose rows they are. None for all
    level: Any
    ends: tuple[float, ...]  # of the stretches between wide gaps: low, high, low, high, ...


@dataclass(frozen=True)
class Axis:
    """A numeric column, or a factor."""

    name: str  # the column's, or the factor's text
    term: str  # that name in a formula
    levels: list[Any] | None = None
    low: float = -np.inf  # with `high`, the training range; infinite if no value is an extrapolation
    high: float = np.inf
    is_smoothable: bool = False  # whether it has enough distinct values
    is_logged: bool = False  # whether a term takes its logarithm
    origin: float = 0.0  # `Rows.axes` counts from it, so that single precision will do
    reaches: tuple[Reach, ...] = ()

    def shown(self, value: float) -> str:
        """A value of `Rows.axes` as the number that it stands for, with the digits that tell it apart."""
        number = self.origin + float(value)
        return f"{number:.4g}" if self.origin == 0 else f"{number:.12g}"

    def distances_outside(self, x: Array) -> Array:
        """From the range, in its widths. For a logged one that is also judged on the log scale."""
        distances = np.maximum(self.low - x, x - self.high) / (self.high - self.low)
        if self.is_logged and self.low > 0:
            distances = np.fmax(distances, np.log(self.low / x) / np.log(self.high / self.low))
        return np.where(np.isfinite(distances), distances, -np.inf)

    def scaled(self, x: Any) -> Array:
        """On the scale that its curves have."""
        return np.log(x) if self.is_logged and self.low > 0 else np.asarray(x)

    def distances_from(self, reach: Reach, x: Array) -> Array:
        """From the nearest stretch, in their total width."""
        lows, highs = self.scaled(reach.ends).reshape(-1, 2).T
        scaled = self.scaled(x)[:, None]
        distances = np.maximum(lows - scaled, scaled - highs).min(axis=1) / (highs - lows).sum()
        return np.where(np.isfinite(distances), distances, -np.inf)


def learn_axes(
    formulas: Formulas, columns: Mapping[str, Column], values: Mapping[str, Any]
) -> tuple[Axis, ...]:
    """From the training rows, and the covariates' values on them."""
    axes = {}
    bounded = {name for expression in formulas.covariates.values() for name in _bounded_columns(expression)}
    complete = required_columns_of(formulas.covariates.values())
    logged = set()
    for expression in formulas.covariates.values():
        bare = bare_columns(expression.code, LOGARITHMS)
        logged |= {name for place, name in enumerate(expression.columns) if place not in bare}
    for text, expression in formulas.covariates.items():
        if expression.levels is not None:
            axes[text] = Axis(text, expression.in_formula, expression.levels)
            continue
        for name in expression.numeric_columns or ():
            if name not in complete:
                continue
            x = as_numbers(columns[name])
            ends = (float(x.min()), float(x.max())) if name in bounded else (-np.inf, np.inf)
            is_smoothable = len(np.unique(x[:1000])) >= FEWEST_KNOTS or len(np.unique(x)) >= FEWEST_KNOTS
            is_logged = name in logged
            origin = float(x.min()) if abs(x.min()) > FAR_ORIGIN * np.ptp(x) else 0.0
            axes.setdefault(name, Axis(name, quoted(name), None, *ends, is_smoothable, is_logged, origin))
    for name, factor in _curves(formulas, values):
        if name in axes and axes[name].levels is None:
            found = _reaches(axes[name], as_numbers(columns[name]), factor, values)
            axes[name] = replace(axes[name], reaches=axes[name].reaches + found)
    return tuple(axes.values())


def _bounded_columns(expression: Expression) -> list[str]:
    """Those in which it can extrapolate. A factor or a periodic term has no outside."""
    is_cyclic = any(state.get("is_periodic") or state.get("cyclic") for state in expression.states)
    if is_cyclic or expression.levels is not None:
        return []
    return [expression.columns[place] for place in bare_columns(expression.code, PERIODIC)]


def _curves(formulas: Formulas, values: Mapping[str, Any]) -> list[tuple[str, str | None]]:
    """The column of each smooth and basis, with the factor whose levels have one each, or with None."""
    pairs: list[tuple[str, str | None]] = []
    for block in formulas.blocks:
        if not isinstance(block, Terms):
            continue
        terms: list[tuple[Any, Any]] = [(smooth.arguments, (smooth.by,)) for smooth in block.smooths]
        terms += [
            ([text for text in term if has_several_columns(values[text])], term) for term in block.terms
        ]
        for curves, others in terms:
            factors = [text for text in others if isinstance(values.get(text or ""), FactorCall)]
            names = [name for text in curves for name in _bounded_columns(formulas.expressions[text])]
            pairs += product(names, factors or [None])
    return list(dict.fromkeys(pairs))


def _reaches(axis: Axis, x: Array, factor: str | None, values: Mapping[str, Any]) -> tuple[Reach, ...]:
    groups = [(None, x)] if factor is None else pd.Series(x).groupby(values[factor].values, observed=True)
    found = []
    for level, members in groups:
        distinct = np.unique(members)
        steps = np.diff(axis.scaled(distinct))
        gaps = np.flatnonzero((steps > WIDE_GAP * steps.sum()) & (len(distinct) > DESIGNED_VALUES))
        ends = distinct[np.sort(np.r_[0, gaps, gaps + 1, len(steps)])]
        if len(gaps) or factor is not None:
            found.append(Reach(factor, plain_label(level) if factor else None, tuple(ends.tolist())))
    return tuple(found)


def axis_values(
    axes: tuple[Axis, ...], columns: Mapping[str, Column], values: Mapping[str, Any]
) -> Array | None:
    """`Rows.axes`: each number, and each factor's codes. Single precision is enough to put rows in groups."""
    if not axes:
        return None
    found = []
    for axis in axes:
        is_factor = isinstance(values.get(axis.name), FactorCall)
        found.append(
            as_matrix(values[axis.name])[0] if is_factor else as_numbers(columns[axis.name]) - axis.origin
        )
    with np.errstate(over="ignore"):
        return np.array(found, dtype=np.float32)


def warn_of_extrapolation(
    axes: tuple[Axis, ...], columns: Mapping[str, Column], values: Mapping[str, Any]
) -> bool:
    """For new rows with a number that lies well outside the training rows'. Whether there is one."""
    has_warned = False
    for axis in axes:
        x = as_numbers(columns[axis.name]) if axis.levels is None and axis.name in columns else None
        if not isinstance(x, np.ndarray):
            continue
        with np.errstate(all="ignore"):
            distances = axis.distances_outside(x)
        if distances.max() > WELL_OUTSIDE:
            warn_of_guess(
                f"newdata has {axis.name} = {x[distances.argmax()]:g}, well outside the fitted rows' "
                f"{axis.low:g} to {axis.high:g}. The answer there is an extrapolation, whose error no "
                "interval shows."
            )
            has_warned = True
            continue
        for reach in axis.reaches:
            if reach.factor is None or reach.factor in values:
                is_member = (
                    slice(None) if reach.factor is None else values[reach.factor].values == reach.level
                )
                if _warn_of_reach(axis, reach, x[is_member]):
                    has_warned = True
                    break
    return has_warned


def warn_of_empty_places(curves: tuple[Curve, ...], inputs: Array) -> None:
    """For new rows of a block that lie far from all the training rows of a surface."""
    for curve in curves:
        points = curve.points(inputs)[:, curve.multipliers(inputs) != 0]
        if curve.footprint and (is_far := curve.footprint.is_far(points)).any():
            x, z = points[:, is_far.argmax()]
            warn_of_guess(
                f"newdata has ({x:g}, {z:g}) in {curve.label}, far from all the fitted rows. The answer "
                "there is an extrapolation, whose error no interval shows."
            )
            return


def _warn_of_reach(axis: Axis, reach: Reach, x: Array) -> bool:
    """Whether there was cause to."""
    with np.errstate(all="ignore"):
        distances = axis.distances_from(reach, x)
    if not (distances > WELL_OUTSIDE).any():
        return False
    whose = "" if reach.factor is None else f" with {reach.factor} = {reach.level}"
    stretches = [
        f"{low:g} to {high:g}" if low < high else f"{low:g}" for low, high in np.reshape(reach.ends, (-1, 2))
    ]
    warn_of_guess(
        f"newdata has {axis.name} = {x[distances.argmax()]:g}{whose}, well outside the fitted rows' "
        f"{' and '.join(stretches)}. The answer there is an extrapolation, whose error no interval shows."
    )
    return True
