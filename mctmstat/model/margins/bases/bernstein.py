"""Bernstein polynomials."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.margins.bases.basis import Basis, SmoothBasis


@dataclass(frozen=True)
class Bernstein(SmoothBasis):
    """Function k is P(Binomial(order, t) >= k)."""

    name = "Bernstein"

    @property
    def abscissae(self) -> Array:
        return np.linspace(0, 1, self.order + 1)

    def contains(self, other: Basis) -> bool:
        return type(other) is type(self) and other.order <= self.order

    def slopes(self, t: Array) -> Array:
        return self._slopes_inside(t.clip(0, 1))

    def inside(self, t: Array) -> tuple[Array, Array]:
        slopes = self._slopes_inside(t)
        # P(Binomial = k) is slopes[k] * t / k, and the values add these up from the top.
        values = np.empty_like(slopes)
        np.multiply(slopes[-1], 1 / self.order, out=values[-1])
        for k in range(self.order - 1, 0, -1):
            np.multiply(slopes[k], 1 / k, out=values[k])
            values[k] += values[k + 1]
        values[1:] *= t
        values[0] = 1
        return values, slopes

    def fill_values(self, t: Array, out: Array) -> None:
        order = self.order
        nearest = t.clip(0, 1)
        out[0] = 1
        _fill_products(nearest, nearest, out[1:])
        for k in range(order - 1, 0, -1):
            out[k] *= float(math.comb(order, k))
            out[k] += out[k + 1]
        beyond = (t - nearest) * order
        out[1] += np.minimum(beyond, 0)
        out[-1] += np.maximum(beyond, 0)

    @cached_property
    def _slope_factors(self) -> Array:
        """The binomial coefficients of all but the first and the last slope, (order - 2, 1)."""
        return np.array([math.comb(self.order - 1, k) for k in range(1, self.order - 1)], float)[:, None]

    def _slopes_inside(self, t: Array) -> Array:
        """Slope k is order * comb(order - 1, k - 1) * t^(k - 1) * (1 - t)^(order - k)."""
        slopes = np.empty((self.order + 1, len(t)))
        slopes[0] = 0
        _fill_products(self.order, t, slopes[1:])
        slopes[2:-1] *= self._slope_factors
        return slopes


def _fill_products(first: Array | float, t: Array, out: Array) -> None:
    """Write first * t^k * (1 - t)^(count - 1 - k) into row k of `out`, which is (count, rows).

    Products of powers, unlike a polynomial's expanded form, never round below zero.
    """
    out[0] = first
    for k in range(1, len(out)):
        np.multiply(out[k - 1], t, out=out[k])
    rest = 1 - t
    power_of_rest = rest
    for k in range(len(out) - 2, -1, -1):
        out[k] *= power_of_rest
        if k:
            power_of_rest = power_of_rest * rest
