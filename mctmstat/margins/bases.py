"""Monotone bases on [0, 1], continued along their tangents.

Theta is written as a first value plus increments. The first basis function is then the constant and
the others rise from 0 to 1, so a transformation is monotone when no increment is negative.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mctmstat.common.arrays import Array


@dataclass(frozen=True)
class Basis(ABC):
    """`order + 1` functions of a position t. Results have a row for each function."""

    order: int
    name: ClassVar[str]
    least_increment: ClassVar[float] = 0.0

    @abstractmethod
    def inside(self, t: Array) -> tuple[Array, Array]:
        """Values and slopes at positions within [0, 1]."""

    @property
    @abstractmethod
    def abscissae(self) -> Array:
        """The theta for which the transformation is t itself."""

    def slopes(self, t: Array) -> Array:
        return self.inside(t.clip(0, 1))[1]

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """Values and slopes at any position."""
        nearest = t.clip(0, 1)
        values, slopes = self.inside(nearest)
        beyond = t - nearest
        # At an end only the outermost function has a slope.
        values[1] += slopes[1] * np.minimum(beyond, 0)
        values[-1] += slopes[-1] * np.maximum(beyond, 0)
        return values, slopes

    @property
    def guarded(self) -> list[int]:
        """The increments that can stand alone under a logarithm."""
        return [1, -1]

    def rough_scores(self, t: Array) -> Array:
        """A guess at the normal scores, from the default support alone."""
        return 4.65 * (t - 0.5)

    @property
    def floors(self) -> Array:
        """Lower bounds on the first value and the increments."""
        return np.r_[-np.inf, np.full(self.order, self.least_increment)]


@dataclass(frozen=True)
class Bernstein(Basis):
    name = "Bernstein"

    @property
    def abscissae(self) -> Array:
        return np.linspace(0, 1, self.order + 1)

    def slopes(self, t: Array) -> Array:
        return self._slopes_inside(t.clip(0, 1))

    def _slopes_inside(self, t: Array) -> Array:
        # Products of powers, unlike a polynomial's expanded form, never round below zero.
        order, slopes = self.order, np.empty((self.order + 1, len(t)))
        slopes[0], slopes[1] = 0, order
        for k in range(2, order + 1):
            np.multiply(slopes[k - 1], t, out=slopes[k])
        rest = power = 1 - t
        for k in range(order - 1, 0, -1):
            slopes[k] *= power
            if k > 1:
                slopes[k] *= math.comb(order - 1, k - 1)
                power = power * rest
        return slopes

    def inside(self, t: Array) -> tuple[Array, Array]:
        # Function k is P(Binomial(order, t) >= k), and P(Binomial = k) is slopes[k] * t / k.
        slopes = self._slopes_inside(t)
        values = slopes * t
        values[-1] *= 1 / self.order
        for k in range(self.order - 1, 0, -1):
            values[k] *= 1 / k
            values[k] += values[k + 1]
        values[0] = 1
        return values, slopes


@dataclass(frozen=True)
class Spline(Basis):
    """Cubic, with `order - 3` knots inside (0, 1)."""

    knots: tuple[float, ...]
    name = "spline"
    least_increment = 1e-4  # a spline is local, so zero increments would leave a gap without density

    @cached_property
    def _all_knots(self) -> Array:
        return np.concatenate([np.zeros(4), self.knots, np.ones(4)])

    @cached_property
    def _functions(self) -> tuple[Any, Any]:
        from scipy.interpolate import BSpline

        rising = BSpline(self._all_knots, np.tri(self.order + 1), 3)
        return rising, rising.derivative()

    @property
    def abscissae(self) -> Array:
        return np.convolve(self._all_knots[1:-1], np.full(3, 1 / 3), mode="valid")

    def inside(self, t: Array) -> tuple[Array, Array]:
        values, slopes = (np.ascontiguousarray(function(t).T) for function in self._functions)
        return values, slopes


@dataclass(frozen=True)
class Thresholds(Basis):
    """For an ordinal response, whose position is its level's place: theta[k] lies above level k."""

    scores: tuple[float, ...]  # of the levels' cumulative shares
    name = "ordinal"
    least_increment = 1e-9

    @property
    def abscissae(self) -> Array:
        return np.array(self.scores)

    @property
    def guarded(self) -> list[int]:
        return list(range(1, self.order + 1))

    def rough_scores(self, t: Array) -> Array:
        return np.where(np.isinf(t), t, self.abscissae[t.clip(0, self.order).astype(int)])

    def inside(self, t: Array) -> tuple[Array, Array]:
        values = (t >= np.arange(self.order + 1)[:, None]).astype(float)
        return values, np.zeros_like(values)

    def __call__(self, t: Array) -> tuple[Array, Array]:
        return self.inside(t)
