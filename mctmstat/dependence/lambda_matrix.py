"""The Gaussian dependence between the margins' normal scores, and its derivatives in Lambda.

Matrices have their two own axes first. Any further axes hold a matrix for each row or each replicate.
"""

from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.normal.matrices import LOG_ROOT_TWO_PI, apply, diagonal, lower_entries, product


def rank_correlation(latent: Array, kind: str) -> Array:
    """Spearman's rho or Kendall's tau. Other kinds are left as they are."""
    if kind == "spearman":
        return 6 / np.pi * np.arcsin(latent / 2)
    return 2 / np.pi * np.arcsin(latent) if kind == "kendall" else latent


class Lambda:
    """Scores z for which Omega z is standard normal, where Omega = Lambda diag(scales).

    In the marginal parametrization the scales give each score unit variance; in the conditional
    one they are 1. The loss of a row is |Omega z|^2 / 2 - log det Omega.
    """

    def __init__(self, entries: Array, size: int, marginal: bool) -> None:
        self.size, self.marginal = size, marginal
        self.rows, self.columns = lower_entries(size)
        self.lambda_matrix = np.zeros((size, size, *entries.shape[1:]))
        self.lambda_matrix[self.rows, self.columns] = entries
        diagonal(self.lambda_matrix)[...] = 1

    @cached_property
    def _inverse(self) -> Array:
        inverse = np.zeros_like(self.lambda_matrix)
        diagonal(inverse)[...] = 1
        for j in range(1, self.size):
            inverse[j, :j] = -np.einsum("k...,kl...->l...", self.lambda_matrix[j, :j], inverse[:j, :j])
        return inverse

    @cached_property
    def _covariance(self) -> Array:
        return product(self._inverse, self._inverse.swapaxes(0, 1))

    @cached_property
    def conditional_deviations(self) -> Array:
        """The standard deviations of the scores in the conditional parametrization."""
        return np.sqrt(np.einsum("ij...,ij...->i...", self._inverse, self._inverse))

    @cached_property
    def scales(self) -> Array:
        return self.conditional_deviations if self.marginal else np.ones_like(self.lambda_matrix[0])

    @property
    def deviations(self) -> Array:
        """The standard deviations of the scores."""
        return self.conditional_deviations / self.scales

    @cached_property
    def omega(self) -> Array:
        return self.lambda_matrix * self.scales

    @cached_property
    def precision(self) -> Array:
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
        """Derivatives in the entries of Lambda, from symmetric ones in `score_covariance`."""
        if self.marginal:
            own = (by_covariance * self.score_covariance).sum(axis=1)
            by_covariance = by_covariance / (self.scales * self.scales[:, None])
            diagonal(by_covariance)[...] -= own / self.scales**2
        return (
            -2
            * product(product(self._inverse.swapaxes(0, 1), by_covariance), self._covariance)[
                self.rows, self.columns
            ]
        )

    def correlation(self, kind: str = "latent") -> Array:
        matrix = -self.precision if kind == "partial" else self._covariance
        deviations = np.sqrt(np.abs(diagonal(matrix)))
        result = rank_correlation((matrix / (deviations * deviations[:, None])).clip(-1, 1), kind)
        diagonal(result)[...] = 1
        return result

    def correlation_jacobian(self, partial: bool = False) -> Array:
        """d latent or partial correlation[pair] / d entry, indexed [pair, entry]."""
        j, k = a, b = self.rows, self.columns
        if partial:
            matrix = product(self.lambda_matrix.swapaxes(0, 1), self.lambda_matrix)
            identity = np.eye(self.size).reshape(self.size, self.size, *[1] * (matrix.ndim - 2))
            left, right, sign = identity[:, b], self.lambda_matrix.swapaxes(0, 1)[:, a], -1
        else:
            matrix = self._covariance
            left, right, sign = -self._inverse[:, a], matrix[:, b], 1
        # The matrix's derivative is left right' + right left'; then comes its scaling to a unit diagonal.
        variances = diagonal(matrix)
        log_slopes = left * right / variances[:, None]
        slopes = (
            left[j] * right[k] + left[k] * right[j] - matrix[j, k][:, None] * (log_slopes[j] + log_slopes[k])
        )
        return sign * slopes / np.sqrt(variances[j] * variances[k])[:, None]

    @cached_property
    def _log_scale_slopes(self) -> Array:
        """d log scales[j] / d entry[e], indexed [e, j]."""
        inverse, covariance = self._inverse.swapaxes(0, 1), self._covariance
        return -inverse[self.rows] * covariance[self.columns] / diagonal(covariance)

    def row_gradients(self, z: Array) -> Array:
        """The derivatives of each row's loss in the entries of Lambda."""
        residuals = apply(self.omega, z)
        scaled = z * (self.scales[:, None] if self.scales.ndim == 1 else self.scales)
        gradients = np.empty((len(self.rows), *z.shape[1:]))
        for j in range(1, self.size):
            np.multiply(residuals[j], scaled[:j], out=gradients[j * (j - 1) // 2 :][:j])
        if self.marginal:
            gradients += apply(self._log_scale_slopes, z * apply(self.precision, z) - 1)
        return gradients

    def gradient(self, moments: Array, weight: Array | float) -> Array:
        """The sum of those derivatives over rows with the given second moments and total weight."""
        pulled = product(self.omega, moments)
        gradient = (pulled * self.scales)[self.rows, self.columns]
        if self.marginal:
            gradient += apply(self._log_scale_slopes, (self.omega * pulled).sum(axis=0) - weight)
        return gradient

    def hessian(self, moments: Array, weight: Array | float) -> Array:
        """The second derivatives in the entries of Lambda, summed over such rows."""
        a, b = self.rows, self.columns
        scaled = moments * self.scales * self.scales[:, None]
        hessian = np.zeros((len(a), len(a), *scaled.shape[2:]))
        for j in range(1, self.size):
            entries = slice(j * (j - 1) // 2, j * (j + 1) // 2)
            hessian[entries, entries] = scaled[:j, :j]
        if not self.marginal:
            return hessian

        # The chain rule through the log scales, which are functions of Lambda.
        slopes, inverse, covariance = self._log_scale_slopes, self._inverse, self._covariance
        pulled = product(self.lambda_matrix, scaled)
        first = (self.lambda_matrix * pulled).sum(axis=0) - weight
        second = self.precision * moments
        diagonal(second)[...] += weight - first
        mixed = self.lambda_matrix[a] * scaled[b]
        mixed[np.arange(len(a)), b] += pulled[a, b]
        half = product(mixed + product(slopes, second) / 2, slopes.swapaxes(0, 1))
        weighted = inverse.swapaxes(0, 1) * (first / diagonal(covariance))
        half += product(weighted, covariance)[a][:, b] * inverse[b][:, a]
        hessian += product(weighted, inverse)[a][:, a] * covariance[b][:, b]
        hessian += half
        hessian += half.swapaxes(0, 1)
        return hessian

    def mixed_derivatives(self, j: int, z: Array) -> Array:
        """d^2 loss / d entries d z[j] for each column of z. It is linear in z, so sums may stand for rows."""
        a, b = self.rows, self.columns
        lambda_column, scales, pull = self.lambda_matrix[:, j], self.scales, self.precision[j]
        if scales.ndim == 1:
            lambda_column, scales, pull = lambda_column[:, None], scales[:, None], pull[:, None]
        mixed = lambda_column[a] * (scales * z)[b]
        mixed[b == j] += apply(self.omega, z)[j + 1 :]
        mixed *= scales[j]
        if self.marginal:
            by_log_scale = pull * z
            by_log_scale[j] += by_log_scale.sum(axis=0)
            mixed += apply(self._log_scale_slopes, by_log_scale)
        return mixed
