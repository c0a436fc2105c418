"""The probit link."""

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.margins.links.link import Link


class Probit(Link):
    """F is the normal distribution, so h is its own normal score."""

    def score(self, h: Array) -> tuple[Array, Array]:
        return h, np.zeros_like(h)

    def inverse(self, z: Array) -> Array:
        return z

    def log_density_derivatives(self, h: Array) -> tuple[Array, Array]:
        return -h, np.full_like(h, -1.0)
