"""The complementary log-log link and the log-log link."""

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.model.margins.links.link import Link, score_from_tail

LARGEST_START = 4  # of h in the doubly exponential tail, which Newton would leave one unit at a time


class Gumbel(Link):
    """F(h) = 1 - exp(-exp(h)), or with `sign=-1` its mirror image."""

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def score(self, h: Array) -> tuple[Array, Array]:
        h = self.sign * h
        with np.errstate(over="ignore"):
            cumulative_hazard = np.exp(h)
        above_median = cumulative_hazard > np.log(2)
        small = np.minimum(cumulative_hazard, 1)  # only the lower tail uses it
        log_ratio = np.log(special.exprel(-small))  # of F(h) to exp(h)
        log_tail = np.where(above_median, -cumulative_hazard, h + log_ratio)
        log_hazard = np.where(above_median, h, -small - log_ratio)
        side = np.where(above_median, self.sign, -self.sign)
        return score_from_tail(log_tail, log_hazard, side)

    def inverse(self, z: Array) -> Array:
        z = self.sign * z
        far_below = z < -30  # where -log(1 - F) is F, and would underflow
        moderate = np.log(-special.log_ndtr(-np.where(far_below, 0, z)))
        return self.sign * np.where(far_below, special.log_ndtr(z), moderate)

    def log_density_derivatives(self, h: Array) -> tuple[Array, Array]:
        cumulative_hazard = np.exp(self.sign * h)
        return self.sign * (1 - cumulative_hazard), -cumulative_hazard

    def steepest_start(self, residuals: Array) -> float:
        farthest = (self.sign * residuals).max()
        return LARGEST_START / max(farthest, 1e-6)
