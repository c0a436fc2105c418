"""The likelihood of normal scores that are known exactly, to an interval, or not at all."""

from typing import NamedTuple

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.normal.matrices import LOG_ROOT_TWO_PI, apply, product
from mctmstat.normal.rectangles import log_rectangle


class Observed(NamedTuple):
    """log(density of the exact scores * probability of the intervals given them), and its derivatives."""

    log_likelihood: Array
    by_low: Array  # for an exact score, by that score
    by_high: Array
    by_covariance: Array


def observed(
    low: Array,
    high: Array,
    covariance: Array,
    exact: int,
    weights: Array | None = None,
    lattice: str = "fine",
    tightness: Array | None = None,
) -> Observed:
    """For one pattern: the first `exact` scores equal `low`, and the others lie in intervals.

    Missing scores are simply left out, which integrates them. With `weights`, `by_covariance` is summed
    over the last axis.
    """
    known, rest, z = slice(exact), slice(exact, None), low[:exact]
    stacked = np.moveaxis(covariance[known, known], (0, 1), (-2, -1))
    try:
        precision = np.moveaxis(np.linalg.inv(stacked), (-2, -1), (0, 1))
    except np.linalg.LinAlgError:  # a trial step went to a singular correlation
        precision = covariance[known, known] * np.nan
    pull = apply(precision, z)
    log_likelihood = -((z * pull).sum(axis=0) + np.linalg.slogdet(stacked)[1]) / 2 - exact * LOG_ROOT_TWO_PI
    by_low, by_high, partner = np.zeros((3, *low.shape))
    by_low[known], partner[known] = -pull, pull / 2

    def summed(array: Array) -> Array:
        return array if weights is None else (array * weights).sum(axis=-1, keepdims=True)

    by_covariance = np.zeros((len(low), len(low), *summed(log_likelihood).shape))
    if exact < len(low):
        regression = product(covariance[rest, known], precision)
        mean, residual = (
            apply(regression, z),
            covariance[rest, rest] - product(regression, covariance[known, rest]),
        )
        box = log_rectangle(low[rest] - mean, high[rest] - mean, residual, lattice, tightness)
        log_likelihood = log_likelihood + box.log_probability
        by_low[rest], by_high[rest], by_mean = box.by_low, box.by_high, -(box.by_low + box.by_high)
        through_mean = apply(regression.swapaxes(0, 1), by_mean)
        by_low[known] += through_mean
        partner[known] -= through_mean
        partner[rest] = by_mean
        by_covariance[rest, rest] = by_residual = summed(box.by_covariance)
        by_covariance[rest, known] = -2 * (across := product(by_residual, regression))
        by_covariance[known, known] = product(regression.swapaxes(0, 1), across)
    if weights is None:
        by_covariance[:, known] += partner[:, None] * pull
    else:
        by_covariance[:, known] += np.einsum("ibn,jbn->ijb", partner * weights, pull)[..., None]
    by_covariance[known, known] -= (
        precision / 2 * (1 if weights is None else weights.sum(axis=-1, keepdims=True))
    )
    return Observed(log_likelihood, by_low, by_high, (by_covariance + by_covariance.swapaxes(0, 1)) / 2)
