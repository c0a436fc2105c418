"""The likelihood of normal scores that are known exactly, to an interval, or not at all.

Split the scores into the exact ones z (block k) and the rest (block r), and let C be their covariance. With

    precision = inv(C_kk),   regression = C_rk @ precision,   pull = precision @ z,

the rest given z is normal with mean `regression @ z` and covariance `C_rr - regression @ C_kr`. The
likelihood is the density of z times the probability of a rectangle under that law.

A name `by_x` is the derivative of the log-likelihood in x.
"""

from typing import NamedTuple

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.normal.matrices import LOG_ROOT_TWO_PI, apply, product
from mctmstat.normal.rectangles import log_rectangle


class Observed(NamedTuple):
    """log(density of the exact scores * probability of the intervals given them), and its derivatives."""

    log_likelihood: Array  # (..., rows)
    by_low: Array  # (scores, ..., rows); for an exact score, by that score
    by_high: Array  # (scores, ..., rows); zero for an exact score
    by_covariance: Array  # (scores, scores, ..., rows), symmetric; the last axis is 1 where it was summed


def observed(
    low: Array,
    high: Array,
    covariance: Array,
    exact: int,
    weights: Array | None = None,
    lattice: str = "fine",
    tightness: Array | None = None,
) -> Observed:
    """The log-likelihood and its derivatives, for rows that are all observed in the same pattern.

    Missing scores are simply left out, which integrates them.

    Parameters
    ----------
    low, high : (scores, ..., rows)
        The ends of the intervals, for scores of mean zero.
    covariance : (scores, scores, ..., rows or 1)
    exact : int
        How many scores are exact. They come first, and equal `low`.
    weights : (cases, rows) or (rows,), optional
        With these, `by_covariance` is a weighted sum over the rows, and `...` must be the one axis `cases`.
    lattice, tightness
        As in `log_rectangle`, for the scores that are not exact.
    """
    size = len(low)
    known = slice(exact)
    rest = slice(exact, None)

    # The density of the exact scores.
    z = low[known]
    precision, log_determinant = inverse_and_log_determinant(covariance[known, known])
    pull = apply(precision, z)
    log_likelihood = -((z * pull).sum(axis=0) + log_determinant) / 2 - exact * LOG_ROOT_TWO_PI
    by_low = np.zeros(low.shape)
    by_high = np.zeros(low.shape)
    by_low[known] = -pull
    by_covariance = np.zeros((size, size, *summed(log_likelihood, weights).shape))
    # Several terms of `by_covariance` are outer products with `pull`. This collects their other factors.
    pull_partner = np.zeros(low.shape)
    pull_partner[known] = pull / 2

    if exact < size:
        # The probability of the intervals, given the exact scores.
        regression = product(covariance[rest, known], precision)
        mean = apply(regression, z)
        residual = covariance[rest, rest] - product(regression, covariance[known, rest])
        box = log_rectangle(low[rest] - mean, high[rest] - mean, residual, lattice, tightness)
        log_likelihood = log_likelihood + box.log_probability
        by_low[rest] = box.by_low
        by_high[rest] = box.by_high

        # The chain rule through the conditional mean, which moves both ends of an interval.
        by_mean = -(box.by_low + box.by_high)
        through_mean = apply(regression.swapaxes(0, 1), by_mean)
        by_low[known] += through_mean
        pull_partner[known] -= through_mean
        pull_partner[rest] = by_mean

        # The chain rule through the conditional covariance. Block rk stands for block kr too.
        by_residual = summed(box.by_covariance, weights)
        through_residual = product(by_residual, regression)
        by_covariance[rest, rest] = by_residual
        by_covariance[rest, known] = -2 * through_residual
        by_covariance[known, known] = product(regression.swapaxes(0, 1), through_residual)

    # The outer products, and the derivative of the log determinant.
    if weights is None:
        by_covariance[:, known] += pull_partner[:, None] * pull
        by_covariance[known, known] -= precision / 2
    else:
        by_covariance[:, known] += np.einsum("ibn,jbn->ijb", pull_partner * weights, pull)[..., None]
        by_covariance[known, known] -= precision / 2 * weights.sum(axis=-1, keepdims=True)
    by_covariance = (by_covariance + by_covariance.swapaxes(0, 1)) / 2
    return Observed(log_likelihood, by_low, by_high, by_covariance)


def inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a matrix `(size, size, ...)`, NaN if singular, and its log determinant `(...)`."""
    stacked = np.moveaxis(matrix, (0, 1), (-2, -1))
    try:
        inverse = np.moveaxis(np.linalg.inv(stacked), (-2, -1), (0, 1))
    except np.linalg.LinAlgError:  # a trial step went to a singular correlation
        inverse = matrix * np.nan
    _, log_determinant = np.linalg.slogdet(stacked)
    return inverse, log_determinant


def summed(array: Array, weights: Array | None) -> Array:
    """The weighted sum `(..., 1)` of an array `(..., rows)`, or without weights the array itself."""
    if weights is None:
        return array
    return (array * weights).sum(axis=-1, keepdims=True)
