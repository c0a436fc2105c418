"""The likelihood of normal scores that are known exactly, to an interval, or not at all.

The likelihood is the density of the exact scores, times the probability of the others' intervals under their
normal law given the exact ones.

A name `by_x` is the derivative of the log-likelihood in x.
"""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI, apply, product
from mctmstat.core.normal.rectangles import log_rectangle


class Observed(NamedTuple):
    """log(density of the exact scores * probability of the intervals given them), and its derivatives."""

    log_likelihood: Array  # (..., rows)
    by_low: Array  # (scores, ..., rows); for an exact score, by that score
    by_high: Array  # (scores, ..., rows); zero for an exact score
    by_covariance: Array  # (scores, scores, ..., rows), symmetric; the last axis is 1 where it was summed


class Regression:
    """The regression of the other variables on the first ones, whose values x are known exactly.

    `covariance` is `(variables, variables, ..., rows or 1)`, and x is `(exact, ..., rows)`.
    """

    def __init__(self, covariance: Array, x: Array) -> None:
        exact = len(x)
        self.precision, self.log_determinant = inverse_and_log_determinant(covariance[:exact, :exact])
        self.precision_x = apply(self.precision, x)
        self.quadratic_form = (x * self.precision_x).sum(axis=0)
        self.coefficients = product(covariance[exact:, :exact], self.precision)
        self.mean = apply(self.coefficients, x)
        self.residual = covariance[exact:, exact:] - product(self.coefficients, covariance[:exact, exact:])

    @property
    def log_density(self) -> Array:
        """That of x under the normal law, `(..., rows)`."""
        return -(self.quadratic_form + self.log_determinant) / 2 - len(self.precision) * LOG_ROOT_TWO_PI

    def chain_rule(
        self, by_form: Array | float, by_mean: Array, by_residual: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        """A log-likelihood's derivatives in x and in the covariance. `weights` are as in `observed`.

        It takes those in `quadratic_form`, `mean` and `residual`. That in `log_determinant` must be -1/2.
        """
        exact = len(self.precision)
        size = exact + len(by_mean)
        if weights is not None:
            by_residual = (by_residual * weights).sum(axis=-1, keepdims=True)
        by_covariance = np.zeros((size, size, *by_residual.shape[2:]))
        # Several terms of `by_covariance` are outer products with `precision_x`. This is their left factor.
        left = -by_form * self.precision_x
        by_x = -2 * left

        if exact < size:
            transposed = self.coefficients.swapaxes(0, 1)
            through_mean = apply(transposed, by_mean)
            by_x += through_mean
            left = np.concatenate([left - through_mean, by_mean])
            through_residual = product(by_residual, self.coefficients)
            by_covariance[exact:, exact:] = by_residual
            by_covariance[exact:, :exact] = -2 * through_residual  # it stands for the opposite block too
            by_covariance[:exact, :exact] = product(transposed, through_residual)

        # The outer products, and the derivative of the log determinant.
        if weights is None:
            by_covariance[:, :exact] += left[:, None] * self.precision_x
            by_covariance[:exact, :exact] -= self.precision / 2
        else:
            by_covariance[:, :exact] += np.einsum("ibn,jbn->ijb", left * weights, self.precision_x)[..., None]
            by_covariance[:exact, :exact] -= self.precision / 2 * weights.sum(axis=-1, keepdims=True)
        return by_x, (by_covariance + by_covariance.swapaxes(0, 1)) / 2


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
    given = Regression(covariance, low[:exact])
    box = log_rectangle(
        low[exact:] - given.mean, high[exact:] - given.mean, given.residual, lattice, tightness
    )
    by_mean = -(box.by_low + box.by_high)  # the mean moves both ends of an interval
    by_exact, by_covariance = given.chain_rule(-0.5, by_mean, box.by_covariance, weights)
    by_low = np.concatenate([by_exact, box.by_low])
    by_high = np.zeros(low.shape)
    by_high[exact:] = box.by_high
    return Observed(given.log_density + box.log_probability, by_low, by_high, by_covariance)


def inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a matrix `(size, size, ...)`, NaN if singular, and its log determinant `(...)`."""
    if len(matrix) <= 1:  # as with two responses, where LAPACK's fixed cost would be most of a row's
        positive = np.where(matrix > 0, matrix, np.nan)
        return 1 / positive, np.log(positive).sum(axis=(0, 1))
    stacked = np.moveaxis(matrix, (0, 1), (-2, -1))
    try:
        inverse = np.moveaxis(np.linalg.inv(stacked), (-2, -1), (0, 1))
    except np.linalg.LinAlgError:  # a trial step went to a singular correlation
        inverse = matrix * np.nan
    _, log_determinant = np.linalg.slogdet(stacked)
    return inverse, log_determinant
