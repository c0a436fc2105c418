"""Quasi-random normal noise, which gives averages the same value every time, and a far smaller error."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array

WIDENING = 1.6  # of the noise along one direction. It puts 7% of the points into each 1% tail


@lru_cache(maxsize=8)
def even_noise(dimensions: int, count: int) -> Array:
    """Sobol's points as standard normal ones, (dimensions, count). `count` is a power of two."""
    from scipy.stats import qmc

    uniform = qmc.Sobol(dimensions, seed=0).random(count).T
    noise = special.ndtri((np.floor(uniform * count) + 0.5) / count)
    noise.flags.writeable = False
    return noise


def noise_along(direction: Array, count: int) -> tuple[Array, Array]:
    """Points (dimensions, count) and their weights (count,), which are most even along a direction.

    They also reach further along it, so that what depends on that direction has many points in its tails.
    """
    noise = even_noise(len(direction), count).copy()
    weights = np.exp(-(WIDENING**2 - 1) * noise[0] ** 2 / 2)
    noise[0] *= WIDENING
    mirror = direction.astype(float)
    mirror[0] += np.copysign(np.linalg.norm(direction), direction[0])
    if mirror.any():  # Householder's reflection takes the first axis to the direction
        noise -= np.outer(mirror, 2 * (mirror @ noise) / (mirror @ mirror))
    return noise, weights / weights.sum()


class GivenNoise:
    """Stands in for a random generator, and hands out some noise (dimensions, count) in turn.

    A request of another size, as in rejection sampling, gets random numbers.
    """

    def __init__(self, noise: Array, rng: np.random.Generator) -> None:
        self.used = 0  # dimensions
        self._noise = noise
        self._rng = rng

    def standard_normal(self, size: Any) -> Array:
        count = self._noise.shape[1]
        shape = tuple(np.atleast_1d(size))
        wanted = int(np.prod(shape)) // count
        if count not in shape or self.used + wanted > len(self._noise):
            return self._rng.standard_normal(size)
        noise = self._noise[self.used : self.used + wanted].copy()
        self.used += wanted
        return noise.reshape(shape) if shape[-1] == count else noise.T

    def random(self, size: Any) -> Array:
        return special.ndtr(self.standard_normal(size)).clip(1e-16, 1 - 1e-16)

    def uniform(self, low: float, high: float, size: Any) -> Array:
        return low + (high - low) * self.random(size)

    def chisquare(self, df: float, size: Any) -> Array:
        places, distinct = pd.factorize(self.random(size))  # rows may share their noise, and this is slow
        return np.asarray(special.chdtri(df, distinct)[places])

    def gumbel(self, size: Any) -> Array:
        return self._rng.gumbel(size=size)
