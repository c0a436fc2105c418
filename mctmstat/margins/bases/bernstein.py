"""Bernstein polynomials."""

import math
from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.margins.bases.basis import Basis, SmoothBasis


@dataclass(frozen=True)
class Bernstein(SmoothBasis):
    """Function k is P(Binomial(order, t) >= k)."""

    name = "Bernstein"
    auto_orders = (1, 2, 4, 6, 10)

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
        values = slopes * t
        values[-1] *= 1 / self.order
        for k in range(self.order - 1, 0, -1):
            values[k] *= 1 / k
            values[k] += values[k + 1]
        values[0] = 1
        return values, slopes

    def _slopes_inside(self, t: Array) -> Array:
        """Slope k is order * comb(order - 1, k - 1) * t^(k - 1) * (1 - t)^(order - k).

        Products of powers, unlike a polynomial's expanded form, never round below zero.
        """
        order = self.order
        slopes = np.empty((order + 1, len(t)))
        slopes[0] = 0
        slopes[1] = order
        for k in range(2, order + 1):
            np.multiply(slopes[k - 1], t, out=slopes[k])

        rest = 1 - t
        power_of_rest = rest
        for k in range(order - 1, 0, -1):
            slopes[k] *= power_of_rest
            if k > 1:
                slopes[k] *= math.comb(order - 1, k - 1)
                power_of_rest = power_of_rest * rest
        return slopes
