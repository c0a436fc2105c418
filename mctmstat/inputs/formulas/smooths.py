"""Penalized smooths in a right-hand side: `s(x)`, `s(x, by=g)`, `s(x, period=365)`, `s(x, z)`, `te(x, z)`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, whitener
from mctmstat.core.curves import Curve, Splines
from mctmstat.core.errors import MctmError, warn
from mctmstat.core.splines import PenalizedSplines
from mctmstat.core.surfaces import Footprint, TensorProduct, ThinPlate
from mctmstat.inputs.formulas.expressions import Expression, as_matrix
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.parsing import (
    Factor,
    as_factor,
    call_arguments,
    named_arguments,
    split_outside_brackets,
)
from mctmstat.inputs.formulas.splines import FEWEST_KNOTS, ROWS_PER_KNOT

SMOOTHS = ("s", "te")
HELD_ALREADY = 1e-9  # a line is left out if other columns leave less than this share of its variance
MOST_CODES = 5
SURFACE_KNOTS = 150  # by default, in all
MOST_PRODUCTS = 900
UNLIKE_SPREADS = 20
ON_A_LINE = 1e-8  # the share of one covariate's variance that the other leaves
USAGE = "Write s(x), s(x, by=g), s(x, period=365) or s(x, k=30), and for a surface s(x, z) or te(x, z)."


class WrittenSmooth(NamedTuple):
    """A call of `s` or `te`, taken apart."""

    x: Factor  # as `s(x, k=9)`. Its values are x, and its state has the knots
    by: Factor | None
    z: Factor | None  # likewise

    @classmethod
    def of(cls, factor: Factor) -> "WrittenSmooth | None":
        """None if it is no smooth."""
        function = factor.text.partition("(")[0]
        arguments = call_arguments(factor, function) if function in SMOOTHS else None
        if arguments is None:
            return None
        given = named_arguments(arguments, ["x", "z"])
        inputs = [given[name] for name in ("x", "z") if name in given]
        is_known = "x" in given and set(given) <= {"x", "z", "by", "period", "k"}
        if given.get("bs", "").strip("'\"") == "re":
            raise MctmError(f"{factor.text} is written (1 | {given.get('x')}) here.")
        if not (is_known and all(re.search(r"[^\W\d]|`", text) for text in inputs)):
            raise MctmError(f"Cannot read {factor.text}. {USAGE}")
        if function == "te" and len(inputs) == 1:
            raise MctmError(f"{factor.text} needs two covariates. For one, write s({arguments}).")
        if function == "s" and len(inputs) == 2 and "period" in given:
            raise MctmError(f"{factor.text} cannot be periodic. Write te(x, z, period=(24, None)).")
        by = given.get("by", "None")
        if by.startswith(("'", '"')):
            raise MctmError(f"Cannot read {factor.text}. Write the column of by without quotes.")

        calls = []
        for place, text in enumerate(inputs):
            settings = {name: given[name] for name in ("period", "k") if name in given}
            if function == "te":
                settings = {name: _of_margin(value, place, factor) for name, value in settings.items()}
            written = [text, *(f"{name}={value}" for name, value in settings.items())]
            calls.append(Factor(f"s({', '.join(written)})", is_code=True))
        return cls(calls[0], None if by == "None" else as_factor(by), calls[1] if calls[1:] else None)


def _of_margin(setting: str, place: int, smooth: Factor) -> str:
    """One value stands for both of a tensor product's covariates, and a pair for each in turn."""
    pair = re.fullmatch(r"c?[(\[](.*)[)\]]", setting)
    values = split_outside_brackets(pair[1], ",") if pair else [setting] * 2
    if len(values) != 2:
        raise MctmError(f"In {smooth.text}, {setting} must be one value or two.")
    return values[place].strip()


@dataclass(frozen=True)
class Smooth:
    """A smooth, by the texts of its expressions."""

    term: str  # as the formula writes it
    x: str
    by: str | None
    z: str | None = None

    @property
    def arguments(self) -> tuple[str, ...]:
        """Its x, and any z."""
        return (self.x,) if self.z is None else (self.x, self.z)

    def labels(self, values: Mapping[str, Any]) -> list[str]:
        """Of its curves."""
        by = values.get(self.by or "")
        if isinstance(by, FactorCall):
            return [f"{self.term}[{level}]" for level in by.levels or ()]
        return [self.term]

    def inputs(self, values: Mapping[str, Any]) -> list[Array]:
        """Its arguments, and then what multiplies each curve if it has a `by`. Each is (rows,)."""
        x = [values[text] for text in self.arguments]
        if self.by is None:
            return x
        by = as_matrix(values[self.by])
        if len(by) > 1:
            raise MctmError(f"The by of {self.term} must be a factor or a single number.")
        if isinstance(values[self.by], FactorCall):
            return [*x, *(by[0] == place for place in range(len(self.labels(values))))]
        return [*x, by[0]]


def learn_curves(
    smooths: tuple[Smooth, ...],
    plain: Array,
    held: Array,
    values: Mapping[str, Any],
    expressions: Mapping[str, Expression],
) -> tuple[Curve, ...]:
    """The curves of some smooths, in a block whose other columns are `plain`, (columns, rows).

    A curve goes without its straight line if the columns before it hold that, as in `x + s(x)`, or if the
    `held` ones of its margins' strata do.
    """
    inputs = np.array([column for smooth in smooths for column in smooth.inputs(values)], dtype=float)
    drafts = []  # with their inputs counted from zero, and without columns
    x_input = 0
    for smooth in smooths:
        _warn_of_number_as_factor(smooth, smooths, values)
        first_by = x_input + len(smooth.arguments)
        splines = _splines(smooth, inputs[x_input:first_by], expressions)
        labels = smooth.labels(values)
        for place, label in enumerate(labels, start=first_by):
            drafts.append(Curve(label, smooth.term, splines, x_input, place if smooth.by else None, (), 0))
        x_input = first_by + (len(labels) if smooth.by else 0)

    lines = [draft.lines(inputs) for draft in drafts]
    are_new = _are_new(np.vstack(lines), np.vstack([plain, held]))
    n_unpenalized = len(plain) + sum(are_new)
    line_columns = iter(range(len(plain), n_unpenalized))
    in_turn = iter([next(line_columns) if is_new else None for is_new in are_new])
    first_column = n_unpenalized
    curves = []
    for draft, own in zip(drafts, lines, strict=True):
        curves.append(
            replace(
                draft,
                x_input=n_unpenalized + draft.x_input,
                by_input=None if draft.by_input is None else n_unpenalized + draft.by_input,
                line_columns=tuple(next(in_turn) for _ in own),
                first_column=first_column,
                footprint=_footprint(draft, inputs),
            )
        )
        first_column += len(draft.splines)
    return tuple(curves)


def _splines(smooth: Smooth, points: Array, expressions: Mapping[str, Expression]) -> Splines:
    """For a smooth whose arguments have these values, (1 or 2, rows)."""
    states = [expressions[text].states[-1] for text in smooth.arguments]
    if smooth.z is None:
        return PenalizedSplines.of(np.array(states[0]["places"]), states[0]["is_periodic"])
    if 1 - np.corrcoef(points)[0, 1] ** 2 < ON_A_LINE:
        raise MctmError(f"The two covariates of {smooth.term} lie on a line. Take a smooth of one of them.")
    most = min(SURFACE_KNOTS, points.shape[1] // ROWS_PER_KNOT)

    if smooth.term.startswith("te("):
        margins = []
        for state in states:
            knots = state["places"]
            count = len(knots) if state["k"] else min(max(int(np.sqrt(most)), FEWEST_KNOTS), len(knots))
            margins.append(
                PenalizedSplines.of(np.quantile(knots, np.linspace(0, 1, count)), state["is_periodic"])
            )
        if len(margins[0].knots) * len(margins[1].knots) > MOST_PRODUCTS:
            raise MctmError(f"{smooth.term} has over {MOST_PRODUCTS} knots, since its k is for each side.")
        return TensorProduct((margins[0], margins[1]))

    spreads = points.std(axis=1)
    if spreads.max() > UNLIKE_SPREADS * spreads.min():
        warn(
            f"{smooth.term} measures distance in one unit, but the spreads are {spreads[0]:.3g} and "
            f"{spreads[1]:.3g}, so it is all but straight in one covariate. Write te{smooth.term[1:]}."
        )
    distinct = np.unique(points, axis=1)
    return ThinPlate.of(distinct, min(states[0]["k"] or max(most, 2 * FEWEST_KNOTS), distinct.shape[1]))


def _footprint(curve: Curve, inputs: Array) -> Footprint | None:
    """Of the rows that a surface applies to. A periodic one, which has fewer lines, has no outside."""
    if len(curve.splines.lines(curve.points(inputs[:, :1]))) < 2:
        return None
    return Footprint.of(curve.points(inputs)[:, curve.multipliers(inputs) != 0])


def _are_new(lines: Array, plain: Array) -> list[bool]:
    """For each line, whether it adds to a constant, the plain columns and the lines before it."""
    columns = np.vstack([plain, lines])
    columns -= columns.mean(axis=1, keepdims=True)
    gram = columns @ columns.T
    held = list(range(len(plain)))
    for place in range(len(plain), len(columns)):
        explained = whitener(gram[np.ix_(held, held)]) @ gram[held, place]
        if gram[place, place] - explained @ explained > HELD_ALREADY * gram[place, place]:
            held.append(place)
    return [place in held for place in range(len(plain), len(columns))]


def with_curves(
    plain: Array, smooths: tuple[Smooth, ...], curves: tuple[Curve, ...], values: Mapping[str, Any]
) -> Array:
    """What `Rows` holds of a block: its `plain` columns, the curves' lines, and then their inputs."""
    inputs = [column for smooth in smooths for column in smooth.inputs(values)]
    n_unpenalized = curves[0].first_column
    block = np.empty((n_unpenalized + len(inputs), plain.shape[1]))
    block[: len(plain)] = plain
    for place, column in enumerate(inputs, start=n_unpenalized):
        block[place] = column
    for curve in curves:
        block[curve.own_lines] = curve.lines(block)[[place is not None for place in curve.line_columns]]
    return block


def column_names(curves: tuple[Curve, ...]) -> list[tuple[str, str]]:
    """The name and the label of each of the curves' columns. Lines count down from 0."""
    lines = [(f"{curve.label}[{-k}]", curve.label) for curve in curves for k in range(len(curve.own_lines))]
    splines = [
        (f"{curve.label}[{k + 1}]", curve.label) for curve in curves for k in range(len(curve.splines))
    ]
    return lines + splines


def _warn_of_number_as_factor(smooth: Smooth, smooths: tuple[Smooth, ...], values: Mapping[str, Any]) -> None:
    """Groups that are coded as numbers would share one curve, which is zero for the code 0."""
    if smooth.by is None or isinstance(values[smooth.by], FactorCall):
        return
    by = as_matrix(values[smooth.by])[0]
    looks_coded = (by % 1 == 0).all() and len(np.unique(by)) <= MOST_CODES
    if looks_coded and sum(other.arguments == smooth.arguments for other in smooths) == 1:
        warn(
            f"In {smooth.term} the number {smooth.by} multiplies a single curve. For a curve in each of its "
            f"groups, write by=C({smooth.by}). If it is an amount, add a smooth without by, for its zeros."
        )
