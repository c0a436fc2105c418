"""The curves of penalized smooths. Rows hold only their inputs, and each chunk's columns are made on demand.

A curve is a natural or periodic cubic spline. It is a straight line, which is free, plus splines that are
penalized by the integral of their squared second derivative.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array

LEAST_CURVE_SIZE = 3  # the parameters that a curve counts as, where the rows must be enough for a model
ROUGHEST = 1e28  # over the smoothest function's roughness. Knots that nearly coincide would give more


@dataclass(frozen=True, eq=False)
class PenalizedSplines:
    """Splines that are orthonormal at the knots, to each other and to the free functions, smoothest first."""

    knots: Array  # (knots,). A periodic spline's last is its first plus the period
    is_periodic: bool
    heights: Array  # at the knots, (knots, functions)
    roughness: Array  # (functions,); their median is 1, whatever far values do to the smoothest

    @classmethod
    def of(cls, knots: Array, is_periodic: bool) -> "PenalizedSplines":
        places = _unit_places(knots, knots)
        if is_periodic:
            distinct = linalg.null_space(np.ones((1, len(knots) - 1)))
            heights = np.vstack([distinct, distinct[:1]])
        else:
            heights = linalg.null_space(np.array([np.ones(len(knots)), places]))

        # A second derivative is linear between knots, so two Gauss points integrate its square exactly.
        widths = np.diff(places)[:, None]
        nodes = places[:-1, None] + widths * (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
        bends = _spline(places, heights, is_periodic)(nodes, 2) * np.sqrt(widths / 2)[..., None]
        _, roots, rotation = np.linalg.svd(bends.reshape(nodes.size, -1), full_matrices=False)
        heights = heights @ rotation[::-1].T * np.sqrt(len(knots))
        roughness = np.maximum(roots[::-1] ** 2, roots[0] ** 2 / ROUGHEST)
        return cls(knots, is_periodic, heights, roughness / np.median(roughness))

    def __len__(self) -> int:
        return len(self.roughness)

    @cached_property
    def _functions(self) -> Any:
        return _spline(_unit_places(self.knots, self.knots), self.heights, self.is_periodic)

    def line(self, x: Array) -> Array:
        """The free straight line at x, (rows,), with mean 0 and variance 1 over the knots."""
        return (x - self.knots.mean()) / self.knots.std()

    def __call__(self, x: Array) -> Array:
        """Their values, (functions, rows). Beyond the knots they repeat, or else continue straight."""
        places = _unit_places(x, self.knots)
        if self.is_periodic:
            return self._functions(places % 1).T
        nearest = places.clip(0, 1)
        values = self._functions(nearest)
        beyond = np.flatnonzero(places != nearest)
        if len(beyond):
            values[beyond] += self._functions(nearest[beyond], 1) * (places - nearest)[beyond, None]
        return values.T


def _unit_places(x: Array, knots: Array) -> Array:
    return (x - knots[0]) / (knots[-1] - knots[0])


def _spline(places: Array, heights: Array, is_periodic: bool) -> Any:
    from scipy.interpolate import CubicSpline  # slow to import, and most models do without it

    return CubicSpline(places, heights, bc_type="periodic" if is_periodic else "natural")


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve of a block of covariates. A smooth has one, or one for each level of its `by`."""

    label: str
    term: str  # the smooth, as the formula writes it
    splines: PenalizedSplines
    x_input: int  # the place of x among what `Rows` holds of the block
    by_input: int | None  # likewise, of what multiplies the curve
    line_column: int | None  # None if it is periodic, or if other terms hold its line
    first_column: int  # of the splines
    # Of its `columns` on the rows that it applies to. They are known once the block is whitened.
    mean: Array | None = None
    covariance: Array | None = None

    @property
    def penalized(self) -> Array:
        """The places of its splines among the block's columns."""
        return self.first_column + np.arange(len(self.splines))

    @property
    def columns(self) -> Array:
        """The places of its line, if it has one, and then of its splines."""
        if self.line_column is None:
            return self.penalized
        return np.r_[self.line_column, self.penalized]

    def multipliers(self, inputs: Array) -> Array:
        """Its `by` on each row, (rows,)."""
        return np.ones(inputs.shape[1]) if self.by_input is None else inputs[self.by_input]

    def __call__(self, inputs: Array) -> Array:
        """Its splines' columns, (functions, rows)."""
        x = inputs[self.x_input]
        if self.by_input is None:
            return self.splines(x)
        by = inputs[self.by_input]
        applies = np.flatnonzero(by)
        columns = np.zeros((len(self.splines), len(x)))
        columns[:, applies] = self.splines(x[applies]) * by[applies]
        return columns


def expanded(curves: tuple[Curve, ...], inputs: Array) -> Array:
    """A block's columns (columns, rows), from what `Rows` holds: its unpenalized columns, and then inputs.

    A block that has all its columns already, such as their average, stays as it is.
    """
    if not curves or len(inputs) == curves[-1].penalized[-1] + 1:
        return inputs
    return np.concatenate([inputs[: curves[0].first_column], *(curve(inputs) for curve in curves)])
