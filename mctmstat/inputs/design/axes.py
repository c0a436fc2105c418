"""The covariates as users think of them, before any transform: what a fit is checked along, and its range."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.repeats import warn_of_guess
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.formulas.expressions import Expression, as_matrix, required_columns_of
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.parsing import quoted
from mctmstat.inputs.formulas.splines import FEWEST_KNOTS
from mctmstat.inputs.tables.columns import Column, as_numbers

WELL_OUTSIDE = 0.25  # of a range's width
FAR_ORIGIN = 1000  # widths, as of time stamps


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


def learn_axes(formulas: Formulas, columns: Mapping[str, Column]) -> tuple[Axis, ...]:
    """From the training rows."""
    axes = {}
    bounded = {
        name
        for expression in formulas.covariates.values()
        if not _repeats(expression) and expression.levels is None
        for name in expression.columns
    }
    complete = required_columns_of(formulas.covariates.values())
    logged = {
        name
        for expression in formulas.covariates.values()
        if "log(" in expression.code
        for name in expression.columns
    }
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
    return tuple(axes.values())


def _repeats(expression: Expression) -> bool:
    """Whether it is periodic, so that any value is as good as a seen one."""
    is_cyclic = any(state.get("is_periodic") or state.get("cyclic") for state in expression.states)
    return is_cyclic or any(call in expression.code for call in ("sin(", "cos(", "%"))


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


def warn_of_extrapolation(axes: tuple[Axis, ...], columns: Mapping[str, Column]) -> None:
    """For new rows with a number that lies well outside its training range."""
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
