"""Penalized smooths in a right-hand side: `s(x)`, `s(x, by=g)` and `s(x, period=365)`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, whitener
from mctmstat.core.curves import Curve, PenalizedSplines
from mctmstat.core.errors import MctmError, warn
from mctmstat.inputs.formulas.expressions import Expression, as_matrix
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.parsing import Factor, as_factor, named_arguments

HELD_ALREADY = 1e-9  # a line is left out if other columns leave less than this share of its variance
MOST_CODES = 5
USAGE = "Write s(x), s(x, by=g), s(x, period=365) or s(x, k=30), with one number as x."


class WrittenSmooth(NamedTuple):
    """A call of `s`, taken apart."""

    x: Factor  # the call without its `by`. Its values are x, and its state has the knots
    by: Factor | None

    @classmethod
    def read(cls, arguments: str) -> "WrittenSmooth":
        given = named_arguments(arguments, ["x"])
        if not given.get("x") or not set(given) <= {"x", "by", "period", "k"}:
            raise MctmError(f"Cannot read s({arguments}). {USAGE}")
        settings = [f"{name}={given[name]}" for name in ("period", "k") if name in given]
        x = Factor(f"s({', '.join([given['x'], *settings])})", is_code=True)
        by = given.get("by", "None")
        if by.startswith(("'", '"')):
            raise MctmError(f"Cannot read s({arguments}). Write the column of by without quotes.")
        return cls(x, None if by == "None" else as_factor(by))


@dataclass(frozen=True)
class Smooth:
    """A smooth, by the texts of its expressions."""

    term: str  # as the formula writes it
    x: str
    by: str | None

    def labels(self, values: Mapping[str, Any]) -> list[str]:
        """Of its curves."""
        by = values.get(self.by or "")
        if isinstance(by, FactorCall):
            return [f"{self.term}[{level}]" for level in by.levels or ()]
        return [self.term]

    def inputs(self, values: Mapping[str, Any]) -> list[Array]:
        """x, and then what multiplies each curve if it has a `by`. Each is (rows,)."""
        x = values[self.x]
        if self.by is None:
            return [x]
        by = as_matrix(values[self.by])
        if len(by) > 1:
            raise MctmError(f"The by of {self.term} must be a factor or a single number.")
        if isinstance(values[self.by], FactorCall):
            return [x, *(by[0] == place for place in range(len(self.labels(values))))]
        return [x, by[0]]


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
    inputs = [column for smooth in smooths for column in smooth.inputs(values)]
    drafts = []  # with their inputs counted from zero, and without columns
    x_input = 0
    for smooth in smooths:
        _warn_of_number_as_factor(smooth, smooths, values)
        state = expressions[smooth.x].states[-1]
        splines = PenalizedSplines.of(np.array(state["places"]), state["is_periodic"])
        labels = smooth.labels(values)
        for place, label in enumerate(labels, start=1):
            by_input = None if smooth.by is None else x_input + place
            drafts.append(Curve(label, smooth.term, splines, x_input, by_input, None, 0))
        x_input += 1 if smooth.by is None else 1 + len(labels)

    has_line = _with_new_lines(drafts, np.vstack([plain, held]), inputs)
    n_unpenalized = len(plain) + sum(has_line)
    line_columns = iter(range(len(plain), n_unpenalized))
    first_column = n_unpenalized
    curves = []
    for draft, gets_line in zip(drafts, has_line, strict=True):
        curves.append(
            Curve(
                label=draft.label,
                term=draft.term,
                splines=draft.splines,
                x_input=n_unpenalized + draft.x_input,
                by_input=None if draft.by_input is None else n_unpenalized + draft.by_input,
                line_column=next(line_columns) if gets_line else None,
                first_column=first_column,
            )
        )
        first_column += len(draft.splines)
    return tuple(curves)


def _with_new_lines(curves: list[Curve], plain: Array, inputs: list[Array]) -> list[bool]:
    """For each curve, whether its line adds to a constant, the plain columns and the lines before it."""
    columns = np.vstack([plain, *(_line(curve, inputs) for curve in curves)])
    columns -= columns.mean(axis=1, keepdims=True)
    gram = columns @ columns.T
    held = list(range(len(plain)))
    for place, curve in enumerate(curves, start=len(plain)):
        explained = whitener(gram[np.ix_(held, held)]) @ gram[held, place]
        left = gram[place, place] - explained @ explained
        if left > HELD_ALREADY * gram[place, place] and not curve.splines.is_periodic:
            held.append(place)
    return [len(plain) + place in held for place in range(len(curves))]


def _line(curve: Curve, inputs: Any) -> Array:
    line = curve.splines.line(inputs[curve.x_input])
    return line if curve.by_input is None else line * inputs[curve.by_input]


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
        if curve.line_column is not None:
            block[curve.line_column] = _line(curve, block)
    return block


def column_names(curves: tuple[Curve, ...]) -> list[tuple[str, str]]:
    """The name and the label of each of the curves' columns. A line has the number 0."""
    lines = [(f"{curve.label}[0]", curve.label) for curve in curves if curve.line_column is not None]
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
    if looks_coded and sum(other.x == smooth.x for other in smooths) == 1:
        warn(
            f"In {smooth.term} the number {smooth.by} multiplies a single curve. For a curve in each of its "
            f"groups, write by=C({smooth.by}). If it is an amount, add {smooth.x} for the rows where it is 0."
        )
