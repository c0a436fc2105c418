"""A summary of a margin's positions on large data, so fine that the sum of log slopes needs no further pass.

Each of many narrow bins is replaced by two weighted points that share its moments of order 0 to 3. This
Gauss rule is exact for cubics, and within a bin the log slope is a cubic to about thirteen digits.

Bins 1 to BINS divide the support evenly. Bin 0 holds the lower tail, and bin BINS + 1 the upper.
An offset is a place within a bin, from 0 to 1.
"""

import numpy as np

from mctmstat.core.arrays import Array

BINS = 1024
LEAST_VARIANCE = 1e-9  # a bin whose offsets vary less than this counts as a single value


def bin_moments(position: Array, weights: Array) -> Array:
    """Weighted sums `(4, BINS + 2)` of the powers 0 to 3 of the offsets within each bin.

    `position` and `weights` are `(rows,)`.
    """
    scaled = position.clip(0, 1) * BINS  # the slope is constant beyond either end
    starts = np.floor(scaled)
    offsets = scaled - starts
    starts += np.sign(scaled)  # all but the lower tail move up by one, so that each tail has a bin of its own
    bins = starts.astype(np.intp)

    moments = np.empty((4, BINS + 2))
    terms = weights
    moments[0] = np.bincount(bins, terms, minlength=BINS + 2)
    for power in (1, 2, 3):
        terms = terms * offsets
        moments[power] = np.bincount(bins, terms, minlength=BINS + 2)
    return moments


def gauss_rule(moments: Array) -> tuple[Array, Array]:
    """The positions and weights, each `(2, occupied bins)`, of points that match `moments` `(4, BINS + 2)`.

    The points lie at `mean + lean -/+ reach`, where `lean` is the third central moment over twice the
    variance, and `reach = sqrt(variance + lean^2)`. Their weights keep the mean in place.
    """
    bins = np.flatnonzero(moments[0])
    totals = moments[0, bins]
    mean, second, third = moments[1:, bins] / totals
    variance = second - mean**2
    third_central = third - 3 * mean * second + 2 * mean**3

    # A bin without spread gets both points at its mean, and a variance that is safe to divide by.
    has_spread = variance > LEAST_VARIANCE
    variance = np.where(has_spread, variance, 1)
    lean = np.where(has_spread, third_central / (2 * variance), 0)
    reach = np.sqrt(variance + lean**2)
    signs = np.array([[-1], [1]])
    from_mean = np.where(has_spread, lean + signs * reach, 0)

    offsets = (mean + from_mean).clip(0, 1)
    bin_starts = np.maximum(bins - 1, 0)
    positions = (bin_starts + offsets) / BINS
    weights = totals * (1 - signs * lean / reach) / 2
    return positions, weights


def rule_error(slopes: Array, weights: Array) -> float:
    """About how far the rule's sum of log slopes can be off.

    `slopes` and `weights` are those at the rule's points, `(2, occupied bins)`.
    """
    change = np.abs(np.log(slopes[1] / slopes[0]))
    # A logarithm's fourth-order term. Rows that hug a vanishing slope make it large.
    return float(weights.sum(axis=0) @ change**4 / 16)
