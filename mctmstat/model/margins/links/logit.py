"""The logit link."""

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.model.margins.links.link import Link, score_from_tail


class Logit(Link):
    """F is the logistic distribution, so a shift is a log odds ratio."""

    def score(self, h: Array) -> tuple[Array, Array]:
        log_hazard = special.log_expit(np.abs(h))
        log_tail = log_hazard - np.abs(h)
        return score_from_tail(log_tail, log_hazard, np.sign(h))

    def inverse(self, z: Array) -> Array:
        return special.log_ndtr(z) - special.log_ndtr(-z)

    def log_density_derivatives(self, h: Array) -> tuple[Array, Array]:
        first = -np.tanh(h / 2)
        second = (first**2 - 1) / 2
        return first, second
