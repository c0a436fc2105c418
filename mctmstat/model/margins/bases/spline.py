"""Cubic splines."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.factored import Band, Factored, Matrix, Piece
from mctmstat.model.margins.bases.basis import SmoothBasis

DEGREE = 3
BANDED_ORDER = 26  # from which sums of four B-splines in each row are faster than BLAS on all the functions
RISING = np.arange(1, DEGREE + 1)[:, None]  # the functions that rise in an interval, counted from its number


@dataclass(frozen=True)
class Spline(SmoothBasis):
    """Function k is the sum of the cubic B-splines from the k-th on."""

    knots: tuple[float, ...]  # `order - 3` of them, inside (0, 1)

    name = "spline"
    least_increment = 1e-4  # a spline is local, so zero increments would leave a gap without density
    least_order = DEGREE

    @classmethod
    def for_data(cls, order: int, knots: Callable[[int], Array]) -> Self:
        spread = _spread_out(knots(order - DEGREE))
        return cls(order, tuple(spread.tolist()))

    @cached_property
    def _all_knots(self) -> Array:
        return np.concatenate([np.zeros(DEGREE + 1), self.knots, np.ones(DEGREE + 1)])

    @cached_property
    def _pieces(self) -> Array:
        """The coefficients (powers, 3, intervals) of the three functions that rise within each interval.

        They are of the distance from the interval's start. Earlier functions are 1 there, and later ones 0.
        """
        from scipy.interpolate import BSpline  # slow to import, and most models do without it

        rising = BSpline(self._all_knots, np.tri(self.order + 1), DEGREE)
        intervals = np.arange(len(self._starts))
        by_power = [rising(self._starts, power) / math.factorial(power) for power in range(DEGREE + 1)]
        return np.array(by_power)[:, intervals, intervals + RISING]

    @cached_property
    def _starts(self) -> Array:
        return np.array([0, *self.knots])

    @property
    def abscissae(self) -> Array:
        return np.convolve(self._all_knots[1:-1], np.full(DEGREE, 1 / DEGREE), mode="valid")

    def _located(self, t: Array) -> "_Located":
        has_reached = t >= self._starts[:, None]
        intervals = has_reached[1:].sum(axis=0, dtype=np.uint8).astype(np.intp)
        coefficients = self._pieces.take(intervals, axis=-1)
        return _Located(has_reached, intervals, t - self._starts.take(intervals), coefficients)

    def inside(self, t: Array) -> tuple[Array, Array]:
        located = self._located(t)
        values = np.empty((self.order + 1, len(t)))
        located.fill_values(values)
        return values, located.slopes()

    def slopes(self, t: Array) -> Array:
        return self._located(t.clip(0, 1)).slopes()

    @cached_property
    def _end_slopes(self) -> Array:
        return self.slopes(np.array([0.0, 1.0]))[[1, -1], [0, 1]]

    def fill_values(self, t: Array, out: Array) -> None:
        self._located(t.clip(0, 1)).fill_values(out)
        first, last = self._end_slopes
        out[1] += first * np.minimum(t, 0)
        out[-1] += last * np.maximum(t - 1, 0)

    @property
    def is_banded(self) -> bool:
        return self.order >= BANDED_ORDER

    def factored(self, t: Array) -> tuple[Matrix, Matrix]:
        if not self.is_banded:
            return self(t)
        located = self._located(t.clip(0, 1))
        rising = located.rising_values()
        first, last = self._end_slopes
        rising[0] += first * np.minimum(t, 0)
        rising[-1] += last * np.maximum(t - 1, 0)
        values = self._from_b_splines(located.intervals, 1, rising)
        return values, self._from_b_splines(located.intervals, 0, located.rising_slopes())

    @cached_property
    def _tail_sums(self) -> Array:
        return np.tri(self.order + 1).T

    def _from_b_splines(self, intervals: Array, before: float, rising: Array) -> Factored:
        """All the functions, from the three that rise in a row's interval and the value of those before."""
        b_splines = np.empty((DEGREE + 1, len(intervals)))
        b_splines[0] = before
        b_splines[1:] = rising
        b_splines[:-1] -= rising
        return Factored((Piece(Band(intervals, b_splines, self.order + 1), self._tail_sums),))


class _Located(NamedTuple):
    """Positions within [0, 1], by the intervals between the knots."""

    has_reached: Array  # each interval's start, (intervals, rows)
    intervals: Array  # (rows,)
    distances: Array  # from its interval's start, (rows,)
    coefficients: Array  # (powers, 3, rows)

    @property
    def _places(self) -> tuple[Array, Array]:
        """The index of each position's three rising functions."""
        return self.intervals + RISING, np.arange(len(self.intervals))

    def rising_values(self) -> Array:
        constant, linear, square, cube = self.coefficients
        u = self.distances
        return constant + u * (linear + u * (square + u * cube))

    def rising_slopes(self) -> Array:
        _, linear, square, cube = self.coefficients
        u = self.distances
        return linear + u * (2 * square + 3 * u * cube)

    def fill_values(self, out: Array) -> None:
        out[:-DEGREE] = self.has_reached
        out[-DEGREE:] = 0
        out[self._places] = self.rising_values()

    def slopes(self) -> Array:
        slopes = np.zeros((len(self.has_reached) + DEGREE, len(self.intervals)))
        slopes[self._places] = self.rising_slopes()
        return slopes


def _spread_out(knots: Array) -> Array:
    """Keep knots apart. Ties would stack them, and the density could then grow without bound there."""
    gaps = np.diff(np.sort(knots.clip(0, 1)), prepend=0, append=1)
    gaps = np.maximum(gaps, 0.1 / len(gaps))
    return (np.cumsum(gaps) / gaps.sum())[:-1]
