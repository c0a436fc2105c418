"""Links: the distribution F of a margin's transformation h, seen through its normal score z."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array


class Link(ABC):
    """The map z = Phi^-1(F(h)), accurate in both far tails."""

    @abstractmethod
    def score(self, h: Array) -> tuple[Array, Array]:
        """z, and log dz/dh."""

    @abstractmethod
    def inverse(self, z: Array) -> Array:
        """The h with this normal score."""

    @abstractmethod
    def log_density_derivatives(self, h: Array) -> tuple[Array, Array]:
        """The first two derivatives of log F'(h)."""


def _score_from_tail(log_tail: Array, log_hazard: Array, side: Array) -> tuple[Array, Array]:
    """z and log dz/dh from the nearer tail: dz/dh is that tail's hazard over the normal's."""
    size = -special.ndtri_exp(log_tail)
    with np.errstate(divide="ignore"):
        log_mills_ratio = np.log(special.erfcx(size / np.sqrt(2)) * np.sqrt(np.pi / 2))
    return side * size, log_hazard + log_mills_ratio


class Probit(Link):
    def score(self, h: Array) -> tuple[Array, Array]:
        return h, np.zeros_like(h)

    def inverse(self, z: Array) -> Array:
        return z

    def log_density_derivatives(self, h: Array) -> tuple[Array, Array]:
        return -h, np.full_like(h, -1.0)


class Logit(Link):
    def score(self, h: Array) -> tuple[Array, Array]:
        log_hazard = special.log_expit(np.abs(h))
        return _score_from_tail(log_hazard - np.abs(h), log_hazard, np.sign(h))

    def inverse(self, z: Array) -> Array:
        return special.log_ndtr(z) - special.log_ndtr(-z)

    def log_density_derivatives(self, h: Array) -> tuple[Array, Array]:
        first = -np.tanh(h / 2)
        return first, (first**2 - 1) / 2


class Gumbel(Link):
    """The complementary log-log link, or with `sign=-1` its mirror image, the log-log link."""

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def score(self, h: Array) -> tuple[Array, Array]:
        h = self.sign * h
        with np.errstate(over="ignore"):
            cumulative_hazard = np.exp(h)
        upper = cumulative_hazard > np.log(2)
        small = np.minimum(cumulative_hazard, 1)
        log_ratio = np.log(special.exprel(-small))  # of F(h) to exp(h)
        log_tail = np.where(upper, -cumulative_hazard, h + log_ratio)
        log_hazard = np.where(upper, h, -small - log_ratio)
        return _score_from_tail(log_tail, log_hazard, np.where(upper, self.sign, -self.sign))

    def inverse(self, z: Array) -> Array:
        z = self.sign * z
        far_below = z < -30  # where -log(1 - F) is F, and would underflow
        moderate = np.log(-special.log_ndtr(-np.where(far_below, 0, z)))
        return self.sign * np.where(far_below, special.log_ndtr(z), moderate)

    def log_density_derivatives(self, h: Array) -> tuple[Array, Array]:
        cumulative_hazard = np.exp(self.sign * h)
        return self.sign * (1 - cumulative_hazard), -cumulative_hazard


LINKS: dict[str, Link] = {"probit": Probit(), "logit": Logit(), "cloglog": Gumbel(1), "loglog": Gumbel(-1)}
