"""The Gaussian dependence between the margins' normal scores, and its derivatives in Lambda.

Matrices have their two own axes first. Any further axes hold a matrix for each row or each replicate,
and are written `...`. The "entries" are those of Lambda below its diagonal, by row: one for each pair.
"""

from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI, apply, diagonal, lower_entries, product


def rank_correlation(latent: Array, kind: str) -> Array:
    """Spearman's rho, Kendall's tau, or the tail dependence, which is none. Other kinds stay as they are."""
    if kind == "tail":
        return np.where(np.isnan(latent), np.nan, 0.0)
    if kind == "spearman":
        return 6 / np.pi * np.arcsin(latent / 2)
    if kind == "kendall":
        return 2 / np.pi * np.arcsin(latent)
    return latent


def entries_in_row(j: int) -> slice:
    """The places among the entries of Lambda[j, 0], ..., Lambda[j, j - 1]."""
    return slice(j * (j - 1) // 2, j * (j + 1) // 2)


class Lambda:
    """The law of scores z for which Omega z is standard normal, where Omega = Lambda diag(scales).

    In the marginal parametrization the scales give each score unit variance; in the conditional
    one they are 1. The loss of a row is |Omega z|^2 / 2 - log det Omega.

    It is built from `(entries, ...)`. Its matrices are `(size, size, ...)`, and its vectors `(size, ...)`.
    """

    def __init__(self, entries: Array, size: int, marginal: bool) -> None:
        self.size = size
        self.marginal = marginal
        self.rows, self.columns = lower_entries(size)  # of each entry
        self.lambda_matrix = np.zeros((size, size, *entries.shape[1:]))
        self.lambda_matrix[self.rows, self.columns] = entries
        diagonal(self.lambda_matrix)[...] = 1

    @cached_property
    def _inverse(self) -> Array:
        """The inverse of Lambda, by forward substitution."""
        inverse = np.zeros_like(self.lambda_matrix)
        diagonal(inverse)[...] = 1
        for j in range(1, self.size):
            inverse[j, :j] = -np.einsum("k...,kl...->l...", self.lambda_matrix[j, :j], inverse[:j, :j])
        return inverse

    @cached_property
    def _covariance(self) -> Array:
        """The covariance of the scores in the conditional parametrization."""
        return product(self._inverse, self._inverse.swapaxes(0, 1))

    @cached_property
    def conditional_deviations(self) -> Array:
        """The standard deviations of the scores in the conditional parametrization."""
        return np.sqrt(np.einsum("ij...,ij...->i...", self._inverse, self._inverse))

    @cached_property
    def scales(self) -> Array:
        if self.marginal:
            return self.conditional_deviations
        return np.ones_like(self.lambda_matrix[0])

    @property
    def deviations(self) -> Array:
        """The standard deviations of the scores."""
        return self.conditional_deviations / self.scales

    @cached_property
    def omega(self) -> Array:
        return self.lambda_matrix * self.scales

    @cached_property
    def precision(self) -> Array:
        """The inverse of `score_covariance`."""
        return product(self.omega.swapaxes(0, 1), self.omega)

    @cached_property
    def log_constant(self) -> Array:
        """The log density of the scores at zero."""
        return np.log(self.scales).sum(axis=0) - self.size * LOG_ROOT_TWO_PI

    @property
    def factor(self) -> Array:
        """The lower Cholesky factor of the correlation matrix."""
        return self._inverse / self.conditional_deviations[:, None]

    @cached_property
    def score_covariance(self) -> Array:
        return self._covariance / (self.scales * self.scales[:, None])

    def by_entries(self, by_covariance: Array) -> Array:
        """Derivatives `(entries, ...)` in Lambda, from a symmetric matrix of those in `score_covariance`."""
        if self.marginal:  # first undo the scaling to a unit diagonal
            through_scales = (by_covariance * self.score_covariance).sum(axis=1)
            by_covariance = by_covariance / (self.scales * self.scales[:, None])
            diagonal(by_covariance)[...] -= through_scales / self.scales**2
        inverse_transposed = self._inverse.swapaxes(0, 1)
        by_matrix = product(product(inverse_transposed, by_covariance), self._covariance)
        return -2 * by_matrix[self.rows, self.columns]

    def correlation(self, kind: str = "latent") -> Array:
        """The matrix of correlations of any kind."""
        matrix = -self.precision if kind == "partial" else self._covariance
        deviations = np.sqrt(np.abs(diagonal(matrix)))
        scaled = (matrix / (deviations * deviations[:, None])).clip(-1, 1)
        result = rank_correlation(scaled, kind)
        diagonal(result)[...] = 1
        return result

    def correlation_jacobian(self, partial: bool = False) -> Array:
        """The derivatives of the latent or partial correlations in Lambda, `(pairs, entries, ...)`."""
        # Either kind is a matrix scaled to a unit diagonal. That matrix's derivative in entry e is
        # left[:, e] right[:, e]' plus its transpose.
        if partial:
            transposed = self.lambda_matrix.swapaxes(0, 1)
            matrix = product(transposed, self.lambda_matrix)
            further_axes = [1] * (matrix.ndim - 2)
            identity = np.eye(self.size).reshape(self.size, self.size, *further_axes)
            left = identity[:, self.columns]
            right = transposed[:, self.rows]
            sign = -1
        else:
            matrix = self._covariance
            left = -self._inverse[:, self.rows]
            right = matrix[:, self.columns]
            sign = 1

        # Then comes the scaling, for each pair (j, k).
        j = self.rows
        k = self.columns
        variances = diagonal(matrix)
        log_slopes = left * right / variances[:, None]  # of the deviations
        slopes = left[j] * right[k] + left[k] * right[j]
        slopes = slopes - matrix[j, k][:, None] * (log_slopes[j] + log_slopes[k])
        return sign * slopes / np.sqrt(variances[j] * variances[k])[:, None]

    @cached_property
    def _log_scale_slopes(self) -> Array:
        """The derivatives of the marginal parametrization's log scales, `(entries, size, ...)`."""
        inverse_transposed = self._inverse.swapaxes(0, 1)
        covariance = self._covariance
        return -inverse_transposed[self.rows] * covariance[self.columns] / diagonal(covariance)

    def row_gradients(self, z: Array) -> Array:
        """The derivatives `(entries, rows)` of each row's loss, for scores `(size, rows)`."""
        scales = self.scales
        if scales.ndim == 1:  # one Lambda for all rows
            scales = scales[:, None]
        residuals = apply(self.omega, z)
        scaled = z * scales
        gradients = np.empty((len(self.rows), *z.shape[1:]))
        for j in range(1, self.size):
            np.multiply(residuals[j], scaled[:j], out=gradients[entries_in_row(j)])
        if self.marginal:
            by_log_scale = z * apply(self.precision, z) - 1
            gradients += apply(self._log_scale_slopes, by_log_scale)
        return gradients

    def gradient(self, moments: Array, weight: Array | float) -> Array:
        """The derivatives `(entries, ...)` of the loss, summed over rows.

        `moments` is the rows' weighted sum of z z', `(size, size, ...)`, and `weight` their total weight.
        """
        omega_moments = product(self.omega, moments)
        gradient = (omega_moments * self.scales)[self.rows, self.columns]
        if self.marginal:
            by_log_scale = (self.omega * omega_moments).sum(axis=0) - weight
            gradient += apply(self._log_scale_slopes, by_log_scale)
        return gradient

    def hessian(self, moments: Array, weight: Array | float) -> Array:
        """The second derivatives `(entries, entries, ...)` of the loss, with the arguments of `gradient`."""
        n_entries = len(self.rows)
        scaled_moments = moments * self.scales * self.scales[:, None]
        # At fixed scales, each row of Lambda is a least squares problem of its own.
        hessian = np.zeros((n_entries, n_entries, *scaled_moments.shape[2:]))
        for j in range(1, self.size):
            entries = entries_in_row(j)
            hessian[entries, entries] = scaled_moments[:j, :j]
        if self.marginal:
            self._add_through_scales(hessian, moments, scaled_moments, weight)
        return hessian

    def _add_through_scales(
        self, hessian: Array, moments: Array, scaled_moments: Array, weight: Array | float
    ) -> None:
        """Add, in place, the Hessian's terms that pass through the log scales, which depend on Lambda."""
        rows = self.rows
        columns = self.columns

        # The loss's derivatives in the log scales: the first, the second, and those mixed with the entries.
        lambda_moments = product(self.lambda_matrix, scaled_moments)
        first = (self.lambda_matrix * lambda_moments).sum(axis=0) - weight
        second = self.precision * moments
        diagonal(second)[...] += weight - first  # this includes a term of the log scales' own curvature
        mixed = self.lambda_matrix[rows] * scaled_moments[columns]
        mixed[np.arange(len(rows)), columns] += lambda_moments[rows, columns]

        # The chain rule. `half` collects the terms that come together with their transposes.
        slopes = self._log_scale_slopes
        half = product(mixed + product(slopes, second) / 2, slopes.swapaxes(0, 1))

        # The rest of the log scales' own curvature, times the first derivatives.
        inverse = self._inverse
        covariance = self._covariance
        weighted = inverse.swapaxes(0, 1) * (first / diagonal(covariance))
        half += product(weighted, covariance)[rows][:, columns] * inverse[columns][:, rows]
        hessian += product(weighted, inverse)[rows][:, rows] * covariance[columns][:, columns]
        hessian += half
        hessian += half.swapaxes(0, 1)

    def mixed_derivatives(self, j: int, z: Array) -> Array:
        """The loss's second derivatives in the entries and z[j], `(entries, rows)`, for z `(size, rows)`.

        They are linear in z, so sums may stand for rows.
        """
        lambda_column = self.lambda_matrix[:, j]
        precision_row = self.precision[j]
        scales = self.scales
        if scales.ndim == 1:  # one Lambda for all rows
            lambda_column = lambda_column[:, None]
            precision_row = precision_row[:, None]
            scales = scales[:, None]
        mixed = lambda_column[self.rows] * (scales * z)[self.columns]
        mixed[self.columns == j] += apply(self.omega, z)[j + 1 :]
        mixed *= scales[j]
        if self.marginal:
            by_log_scale = precision_row * z
            by_log_scale[j] += by_log_scale.sum(axis=0)
            mixed += apply(self._log_scale_slopes, by_log_scale)
        return mixed
