"""The curves of penalized smooths. Rows hold only their inputs, and each chunk's columns are made on demand.

A curve has free columns, its lines, and penalized ones, its splines. A surface is a curve of two inputs.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.splines import PenalizedSplines
from mctmstat.core.surfaces import Footprint, TensorProduct, ThinPlate

LEAST_CURVE_SIZE = 3  # the parameters that a curve counts as, where the rows must be enough for a model

Splines: TypeAlias = PenalizedSplines | ThinPlate | TensorProduct


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve of a block of covariates. A smooth has one, or one for each level of its `by`."""

    label: str
    term: str  # the smooth, as the formula writes it
    splines: Splines
    x_input: int  # the place of x among what `Rows` holds of the block. A surface's z follows it
    by_input: int | None  # likewise, of what multiplies the curve
    line_columns: tuple[int | None, ...]  # for each of its lines; None if other terms hold that
    first_column: int  # of the splines
    # Of its `columns` on the rows that it applies to. They are known once the block is whitened.
    mean: Array | None = None
    covariance: Array | None = None
    footprint: Footprint | None = None  # of a surface

    @property
    def penalized(self) -> Array:
        """The places of its splines among the block's columns."""
        return self.first_column + np.arange(len(self.splines))

    @property
    def own_lines(self) -> list[int]:
        """The places of the lines that no other term holds."""
        return [place for place in self.line_columns if place is not None]

    @property
    def columns(self) -> Array:
        """The places of its own lines, and then of its splines."""
        return np.array([*self.own_lines, *self.penalized])

    def points(self, inputs: Array) -> Array:
        """Its x, and any z: (1 or 2, rows)."""
        return inputs[self.x_input : self.x_input + self.splines.n_inputs]

    def lines(self, inputs: Array) -> Array:
        """All its lines' columns, (lines, rows)."""
        return self.splines.lines(self.points(inputs)) * self.multipliers(inputs)

    def multipliers(self, inputs: Array) -> Array:
        """Its `by` on each row, (rows,)."""
        return np.ones(inputs.shape[1]) if self.by_input is None else inputs[self.by_input]

    def __call__(self, inputs: Array) -> Array:
        """Its splines' columns, (functions, rows)."""
        x = self.points(inputs)
        if self.by_input is None:
            return self.splines(x)
        by = inputs[self.by_input]
        applies = np.flatnonzero(by)
        columns = np.zeros((len(self.splines), len(by)))
        columns[:, applies] = self.splines(x[:, applies]) * by[applies]
        return columns


def expanded(curves: tuple[Curve, ...], inputs: Array) -> Array:
    """A block's columns (columns, rows), from what `Rows` holds: its unpenalized columns, and then inputs.

    A block that has all its columns already, such as their average, stays as it is.
    """
    if not curves or len(inputs) == curves[-1].penalized[-1] + 1:
        return inputs
    return np.concatenate([inputs[: curves[0].first_column], *(curve(inputs) for curve in curves)])
