"""Cubic splines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.margins.bases.basis import SmoothBasis

DEGREE = 3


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
    def _functions(self) -> tuple[Any, Any]:
        """The functions and their derivatives, as SciPy's splines."""
        from scipy.interpolate import BSpline  # slow to import, and most models do without it

        rising = BSpline(self._all_knots, np.tri(self.order + 1), DEGREE)
        return rising, rising.derivative()

    @property
    def abscissae(self) -> Array:
        return np.convolve(self._all_knots[1:-1], np.full(DEGREE, 1 / DEGREE), mode="valid")

    def inside(self, t: Array) -> tuple[Array, Array]:
        rising, derivative = self._functions
        return np.ascontiguousarray(rising(t).T), np.ascontiguousarray(derivative(t).T)

    def slopes(self, t: Array) -> Array:
        _, derivative = self._functions
        return np.ascontiguousarray(derivative(t.clip(0, 1)).T)

    def fill_values(self, t: Array, out: Array) -> None:
        rising, derivative = self._functions
        out[:] = rising(t.clip(0, 1)).T
        first, last = derivative([0, 1])
        out[1] += first[1] * np.minimum(t, 0)
        out[-1] += last[-1] * np.maximum(t - 1, 0)


def _spread_out(knots: Array) -> Array:
    """Keep knots apart. Ties would stack them, and the density could then grow without bound there."""
    gaps = np.diff(np.sort(knots.clip(0, 1)), prepend=0, append=1)
    gaps = np.maximum(gaps, 0.1 / len(gaps))
    return (np.cumsum(gaps) / gaps.sum())[:-1]
