"""What every link offers. All methods work elementwise, on arrays of any shape."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array


class Link(ABC):
    """The map z = Phi^-1(F(h)) from a transformation to its normal score, accurate in both far tails."""

    @abstractmethod
    def score(self, h: Array) -> tuple[Array, Array]:
        """z, and log dz/dh."""

    @abstractmethod
    def inverse(self, z: Array) -> Array:
        """The h with this normal score."""

    @abstractmethod
    def log_density_derivatives(self, h: Array) -> tuple[Array, Array]:
        """The first two derivatives of log F'(h)."""

    def steepest_start(self, residuals: Array) -> float:
        """The largest factor on these residuals that is safe as a starting value of h."""
        return np.inf


def score_from_tail(log_tail: Array, log_hazard: Array, side: Array) -> tuple[Array, Array]:
    """z and log dz/dh from the nearer tail, which is the upper where `side` is 1 and the lower where -1.

    dz/dh is that tail's hazard over the normal's.
    """
    size = -special.ndtri_exp(log_tail)
    with np.errstate(divide="ignore"):
        log_mills_ratio = np.log(special.erfcx(size / np.sqrt(2)) * np.sqrt(np.pi / 2))
    return side * size, log_hazard + log_mills_ratio
