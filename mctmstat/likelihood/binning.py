"""A margin's positions on large data, summed up so finely that the log part needs no further pass.

Each of many narrow bins is replaced by two weighted points that share its first four moments. This
Gauss rule is exact for cubics, and within a bin the log slope is one to about thirteen digits.
"""

import numpy as np

from mctmstat.common.arrays import Array

BINS = 1024


def bin_moments(position: Array, weights: Array) -> Array:
    """Weighted sums of the powers 0 to 3 of the offsets within each bin, indexed [power, bin]."""
    scaled = position.clip(0, 1) * BINS  # the slope is constant beyond either end
    bins = scaled.astype(np.intp)
    offsets, term = scaled - bins, weights
    bins += scaled > 0  # so that each tail has a bin of its own
    moments = np.empty((4, BINS + 2))
    for power in range(4):
        term = term * offsets if power else term
        moments[power] = np.bincount(bins, term, BINS + 2)
    return moments


def gauss_rule(moments: Array) -> tuple[Array, Array]:
    """Positions and weights, indexed [point, bin], for the bins that hold rows."""
    bins = np.flatnonzero(moments[0])
    mean, second, third = moments[1:, bins] / moments[0, bins]
    variance = second - mean**2
    spread = variance > 1e-9
    variance = np.where(spread, variance, 1)
    lean = np.where(spread, (third - 3 * mean * second + 2 * mean**3) / (2 * variance), 0)
    reach = np.sqrt(variance + lean**2)
    signs = np.array([[-1], [1]])
    offsets = (mean + spread * (lean + signs * reach)).clip(0, 1)
    return (np.maximum(bins - 1, 0) + offsets) / BINS, moments[0, bins] * (1 - signs * lean / reach) / 2


def rule_error(slopes: Array, weights: Array) -> float:
    """About how far the rule's sum of log slopes can be off, from the slopes at its points."""
    change = np.abs(np.log(slopes[1] / slopes[0]))
    # A logarithm's fourth-order term. Rows that hug a vanishing slope make it large.
    return float(weights.sum(axis=0) @ change**4 / 16)
