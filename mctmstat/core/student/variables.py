"""The t variable x that has the CDF of a normal score z, and the way back.

A t variable overflows long before its score does. So each row's x are divided by a "unit", which is 1
unless the row lies very far out. That far out the law is a power law: dividing a row by its unit multiplies
the mass by unit^(df + the number of exact scores), and changes nothing else.

A variable's "growth" is log sqrt(1 + eta x^2), which stays finite where x overflows.

Arrays are `(..., rows)`. `eta` is a scalar array, or `(cases, 1)` for `(..., cases, rows)`.
"""

from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.student.constants import log_constant
from mctmstat.core.student.roots import root_of_score, score_of_root

FARTHEST_SCORE = 1e100  # stands for an infinite one
UNIT_FROM = 120.0  # the growth from which a row gets a unit
MOST_GROWTH = 300.0  # in that unit. Only an interval's far end gets there, where it is as good as infinite


class Variables:
    """The t variables of some scores, with their derivatives in the scores."""

    def __init__(self, z: Array, eta: Array) -> None:
        self.z = z.clip(-FARTHEST_SCORE, FARTHEST_SCORE)
        self.eta = eta
        self._root = root_of_score(self.z, eta)
        self.growth = eta * self._root**2 / 2  # log sqrt(1 + eta x^2)

    @cached_property
    def _damped(self) -> Array:
        """x over exp(growth), which is bounded."""
        return np.copysign(np.sqrt(-np.expm1(-2 * self.growth) / self.eta), self.z)

    @cached_property
    def _log_damped_slope(self) -> Array:
        """The log of dx/dz over exp(growth). The slope is the normal density over the t's."""
        return (self._root - self.z) * (self._root + self.z) / 2 - log_constant(self.eta, 1)

    @property
    def log_slope(self) -> Array:
        """log dx/dz, without a unit."""
        return self._log_damped_slope + self.growth

    def values(self, log_unit: Array | float = 0.0) -> Array:
        """x in a unit."""
        return self._damped * np.exp(np.minimum(self.growth - log_unit, MOST_GROWTH))

    def slopes(self, log_unit: Array | float = 0.0) -> Array:
        """The derivatives of those `values` in z."""
        is_moving = (self.growth - log_unit < MOST_GROWTH) & (np.abs(self.z) < FARTHEST_SCORE)
        return np.exp(np.where(is_moving, self.log_slope - log_unit, -np.inf))

    @cached_property
    def log_slope_rise(self) -> Array:
        """The derivative of `log_slope` in z."""
        return (1 + self.eta) * self._damped * np.exp(self._log_damped_slope) - self.z

    @property
    def log_slope_curvature(self) -> Array:
        """The second derivative of `log_slope` in z."""
        slope = np.exp(self._log_damped_slope)
        through_slope = self._damped * slope * self.log_slope_rise
        through_value = slope**2 * (1 - 2 * self.eta * self._damped**2)
        return (1 + self.eta) * (through_slope + through_value) - 1


def log_unit_of(growth: Array) -> Array:
    """Each row's log unit `(...)`, from lower bounds `(scores, ...)` on its variables' growth."""
    return np.maximum(growth.max(axis=0, initial=0) - UNIT_FROM, 0)


def normal_scores(x: Array, eta: Array, log_unit: Array | float = 0.0) -> Array:
    """The normal scores of finite t variables, which are given in a unit."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log_square = np.log(eta) + 2 * (np.log(np.abs(x)) + log_unit)
        root = np.sqrt(np.logaddexp(0, log_square) / eta)
    return score_of_root(np.copysign(root, x), eta)
