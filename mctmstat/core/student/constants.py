"""The range of the degrees of freedom, and the t density's constant without loss of digits at large ones."""

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array

LEAST_DF = 0.25
MOST_DF = 1e8  # stands for the normal law
SERIES_FROM = 15  # from here on Stirling's series is exact to rounding
STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def log_constant(eta: Array, size: int) -> Array:
    """The log of the t density at zero over the normal one, in so many dimensions. Elementwise."""
    shape = 1 / (2 * eta)
    half = size / 2
    leading = (shape + half - 0.5) * np.log1p(size * eta) - half
    return leading + stirling_error(shape + half) - stirling_error(shape)


def stirling_error(shape: Array) -> Array:
    """log Gamma(shape) less Stirling's approximation of it. Elementwise."""
    direct = special.gammaln(shape) - (shape - 0.5) * np.log(shape) + shape - np.log(2 * np.pi) / 2
    series = np.polyval(STIRLING_SERIES, shape**-2.0) / shape
    return np.where(shape < SERIES_FROM, direct, series)
