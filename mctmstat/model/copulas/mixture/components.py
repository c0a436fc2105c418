"""The components of a Gaussian mixture, as the solver and the likelihood see them.

Write x = (1, z) for the scores with a one in front. A component is a lower triangular matrix A, whose first
row is (1, 0, ..., 0), such that A x is a one followed by standard normal noise. Its "entries" are those of
the other rows. A component's "numbers" are the coefficients of its log weight, and then its entries.

Unlike elsewhere, a matrix has its own axes last, as NumPy's linear algebra wants. `...` is a batch.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array

LEAST_LOG_SHARE = -80  # of a component in a row. Beyond it lie slow, subnormal numbers


class Entries(NamedTuple):
    """Where a component's entries stand in its matrix. Each array is (entries,)."""

    rows: Array
    columns: Array
    is_diagonal: Array


@cache
def entries_for(size: int) -> Entries:
    """The places of a component's entries, for so many responses."""
    rows, columns = np.tril_indices(size + 1)
    return Entries(rows[1:], columns[1:], rows[1:] == columns[1:])


def matrices_of(entries: Array, size: int) -> Array:
    """The matrices (..., size + 1, size + 1) with these entries (..., entries)."""
    places = entries_for(size)
    matrices = np.zeros((*entries.shape[:-1], size + 1, size + 1))
    matrices[..., 0, 0] = 1
    matrices[..., places.rows, places.columns] = entries
    return matrices


def entries_of(matrices: Array) -> Array:
    """The entries (..., entries) of matrices (..., size + 1, size + 1)."""
    places = entries_for(matrices.shape[-1] - 1)
    return matrices[..., places.rows, places.columns]


def inverse_of(matrices: Array) -> Array:
    """The inverses of lower triangular matrices, by forward substitution. A singular one gives no error."""
    inverse = np.zeros_like(matrices)
    for j in range(matrices.shape[-1]):
        inverse[..., j, :j] = -(matrices[..., j, None, :j] @ inverse[..., :j, :j])[..., 0, :]
        inverse[..., j, j] = 1
        inverse[..., j, :] /= matrices[..., j, j, None]
    return inverse


def diagonals_of(matrices: Array) -> Array:
    """The diagonals without their first entry, (..., size)."""
    return np.einsum("...ii->...i", matrices)[..., 1:]


def with_ones(z: Array) -> Array:
    """x, (..., size + 1, rows), from the scores (size, ..., rows)."""
    return np.moveaxis(np.concatenate([np.ones_like(z[:1]), z]), 0, -2)


def products_of(z: Array) -> Array:
    """Each row's lower triangle of x x', (..., entries + 1, rows), from the scores (size, ..., rows).

    A component's loss is linear in it.
    """
    products = np.empty(((len(z) + 1) * (len(z) + 2) // 2, *z.shape[1:]))
    products[0] = 1
    for j, scores in enumerate(z, start=1):
        start = j * (j + 1) // 2
        products[start] = scores
        np.multiply(scores, z[:j], out=products[start + 1 : start + j + 1])
    return products.swapaxes(0, -2)


_triangle = cache(np.tril_indices)


@cache
def _triangle_places(width: int) -> Array:
    """For each cell of a symmetric matrix, its place in the lower triangle: (width, width)."""
    later = np.maximum.outer(np.arange(width), np.arange(width))
    earlier = np.minimum.outer(np.arange(width), np.arange(width))
    return later * (later + 1) // 2 + earlier


def moments_of(products: Array, weights: Array) -> Array:
    """The sums of x x', (..., components, size + 1, size + 1), under weights (..., components, rows)."""
    return as_moments(weights @ products.mT)


def as_moments(sums: Array) -> Array:
    """The matrices (..., size + 1, size + 1) of some sums of `products_of`, (..., entries + 1)."""
    return sums[..., _triangle_places(int(np.sqrt(2 * sums.shape[-1])))]


def loss_coefficients(matrices: Array) -> Array:
    """Minus each component's log density, as coefficients (..., components, entries + 1) of `products_of`."""
    size = matrices.shape[-1] - 1
    whitening = matrices[..., 1:, :]
    rows, columns = _triangle(size + 1)
    coefficients = (whitening.swapaxes(-1, -2) @ whitening)[..., rows, columns]
    coefficients[..., rows == columns] /= 2
    coefficients[..., 0] += size * np.log(2 * np.pi) / 2 - np.log(diagonals_of(matrices)).sum(axis=-1)
    return coefficients


def joint_coefficients(log_weights: Array, matrices: Array) -> Array:
    """Those of log(weight * density), like `loss_coefficients`, from log weights (..., components)."""
    coefficients = -loss_coefficients(matrices)
    coefficients[..., 0] += log_weights
    return coefficients


def entry_gradients(matrices: Array, moments: Array, counts: Array) -> Array:
    """The loss's gradients in the entries, from the rows' sums of x x' and weights (..., components)."""
    is_diagonal = entries_for(matrices.shape[-1] - 1).is_diagonal
    gradients = entries_of(matrices @ moments)
    gradients[..., is_diagonal] -= counts[..., None] / diagonals_of(matrices)
    return gradients


def entry_hessian(matrix: Array, moments: Array, count: float) -> Array:
    """The loss's Hessian in one component's entries, (entries, entries)."""
    rows, columns, is_diagonal = entries_for(len(matrix) - 1)
    hessian = (rows[:, None] == rows) * moments[np.ix_(columns, columns)]
    hessian[is_diagonal, is_diagonal] += count / diagonals_of(matrix) ** 2
    return hessian


def memberships_of(log_joint: Array) -> tuple[Array, Array]:
    """The posterior probabilities and the log density, from log(weight * density) by component.

    The argument and the probabilities are (..., components, rows).
    """
    shares, totals, log_densities = unscaled_memberships(log_joint.copy())
    shares /= totals[..., None, :]
    return shares, log_densities


def unscaled_memberships(log_joint: Array, is_rough: bool = False) -> tuple[Array, Array, Array]:
    """As `memberships_of`, but in place, and with the probabilities' common divisors (..., rows) apart.

    Rough ones have seven digits and take half the time. They serve a fit that stops far short of that.
    """
    largest = log_joint.max(axis=-2, keepdims=True)
    log_joint -= largest
    shares = log_joint.astype(np.float32) if is_rough else log_joint
    np.maximum(shares, np.full_like(largest, LEAST_LOG_SHARE, shares.dtype), out=shares)
    np.exp(shares, out=shares)
    if is_rough:
        log_joint[...] = shares
    totals = log_joint.sum(axis=-2)
    return log_joint, totals, largest[..., 0, :] + np.log(totals)


@dataclass(frozen=True, eq=False)
class Components:
    """The components' weights are the softmax of `logits @ terms`. Without covariates the one term is 1."""

    logits: Array  # (..., components, terms)
    matrices: Array  # (..., components, size + 1, size + 1)
    average: Array  # (terms,): their mean over the rows

    @property
    def size(self) -> int:
        """The number of responses."""
        return int(self.matrices.shape[-1] - 1)

    @property
    def numbers(self) -> Array:
        """Each component's logits and then its entries, (..., components, terms + entries)."""
        return np.concatenate([self.logits, entries_of(self.matrices)], axis=-1)

    def heaviest_first(self) -> "Components":
        """The same mixture, in falling order of weight. Not for a batch."""
        order = np.argsort(-self.weights, kind="stable")
        return replace(self, logits=self.logits[order], matrices=self.matrices[order])

    def log_weights(self, terms: Array) -> Array:
        """The log weights (..., components, rows) at terms (terms, rows)."""
        logits = self.logits @ terms
        return logits - memberships_of(logits)[1][..., None, :]

    @cached_property
    def weights(self) -> Array:
        """The weights at the average terms, (..., components)."""
        logits = self.logits @ self.average
        odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=-1, keepdims=True))

    @cached_property
    def _coefficients(self) -> Array:
        return joint_coefficients(np.log(self.weights), self.matrices)

    def log_joints(self, products: Array) -> Array:
        """log(weight * density) at the average terms, (..., components, rows), from `products_of`."""
        return self._coefficients @ products

    @cached_property
    def gradients_by_product(self) -> Array:
        """The map from `products_of` to minus the slopes of `log_joints`: (components, numbers, products).

        It leaves out the weights' normalizer, which all components share. Not for a batch, or covariates.
        """
        units = as_moments(np.eye(self._coefficients.shape[-1]))
        counts = units[:, 0, 0]
        by_entry = entry_gradients(self.matrices[:, None], units, counts)
        by_logit = np.broadcast_to(-counts[:, None], (len(by_entry), len(units), 1))
        return np.concatenate([by_logit, by_entry], axis=-1).mT

    @cached_property
    def inverses(self) -> Array:
        """The matrices' inverses, with the mean in the first column and the Cholesky factor beside it."""
        return inverse_of(self.matrices)

    @cached_property
    def moments(self) -> Array:
        """Each component's mean of x x', in the shape of `matrices`."""
        return self.inverses @ self.inverses.swapaxes(-1, -2)

    @property
    def means(self) -> Array:
        """The scores' means, (..., components, size)."""
        return self.inverses[..., 1:, 0]

    @property
    def factors(self) -> Array:
        """The Cholesky factors of the covariances, (..., components, size, size)."""
        return self.inverses[..., 1:, 1:]

    @cached_property
    def covariances(self) -> Array:
        """The scores' covariances, (..., components, size, size)."""
        return self.factors @ self.factors.swapaxes(-1, -2)

    @cached_property
    def deviations(self) -> Array:
        """The scores' standard deviations, (..., components, size)."""
        return np.linalg.norm(self.factors, axis=-1)

    def marginal(self, responses: Array) -> "Components":
        """The mixture of these responses alone. It is NaN if a trial step has made one degenerate."""
        kept = np.append(0, responses + 1)
        try:
            factors = np.linalg.cholesky(self.moments[..., kept[:, None], kept])
        except np.linalg.LinAlgError:
            factors = np.full((*self.weights.shape, len(kept), len(kept)), np.nan)
        return replace(self, matrices=inverse_of(factors))

    def rescaled(self, centre: Array, spread: Array) -> "Components":
        """The mixture of `(z - centre) / spread`. Both are (..., size)."""
        matrices = self.matrices.copy()
        matrices[..., 0] += (self.matrices[..., 1:] * centre[..., None, None, :]).sum(axis=-1)
        matrices[..., 1:] *= spread[..., None, None, :]
        return replace(self, matrices=matrices)
