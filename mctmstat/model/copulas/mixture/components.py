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


def products_of(x: Array) -> Array:
    """Each row's lower triangle of x x', (..., entries + 1, rows). A component's loss is linear in it."""
    width = x.shape[-2]
    products = np.empty((*x.shape[:-2], width * (width + 1) // 2, x.shape[-1]))
    for j in range(width):
        start = j * (j + 1) // 2
        np.multiply(x[..., j, None, :], x[..., : j + 1, :], out=products[..., start : start + j + 1, :])
    return products


_triangle = cache(np.tril_indices)


@cache
def _triangle_places(width: int) -> Array:
    """For each cell of a symmetric matrix, its place in the lower triangle: (width, width)."""
    later = np.maximum.outer(np.arange(width), np.arange(width))
    earlier = np.minimum.outer(np.arange(width), np.arange(width))
    return later * (later + 1) // 2 + earlier


def moments_of(products: Array, weights: Array) -> Array:
    """The sums of x x', (..., components, size + 1, size + 1), under weights (..., components, rows)."""
    width = int(np.sqrt(2 * products.shape[-2]))
    sums = weights @ products.swapaxes(-1, -2)
    return sums[..., _triangle_places(width)]


def loss_coefficients(matrices: Array) -> Array:
    """Minus each component's log density, as coefficients (..., components, entries + 1) of `products_of`."""
    size = matrices.shape[-1] - 1
    whitening = matrices[..., 1:, :]
    rows, columns = _triangle(size + 1)
    coefficients = (whitening.swapaxes(-1, -2) @ whitening)[..., rows, columns]
    coefficients[..., rows == columns] /= 2
    coefficients[..., 0] += size * np.log(2 * np.pi) / 2 - np.log(diagonals_of(matrices)).sum(axis=-1)
    return coefficients


def log_joints(log_weights: Array, matrices: Array, products: Array) -> Array:
    """log(weight * density), (..., components, rows), from log weights (..., components)."""
    coefficients = -loss_coefficients(matrices)
    coefficients[..., 0] += log_weights
    return coefficients @ products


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


def unscaled_memberships(log_joint: Array) -> tuple[Array, Array, Array]:
    """As `memberships_of`, but in place, and with the probabilities' common divisors (..., rows) apart."""
    largest = log_joint.max(axis=-2)
    log_joint -= largest[..., None, :]
    np.maximum(log_joint, -200, out=log_joint)  # the limit avoids slow, subnormal numbers
    shares = np.exp(log_joint, out=log_joint)
    totals = shares.sum(axis=-2)
    return shares, totals, largest + np.log(totals)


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

    def rescaled(self, centre: Array, spread: Array) -> "Components":
        """The mixture of `(z - centre) / spread`. Both are (..., size)."""
        matrices = self.matrices.copy()
        matrices[..., 0] += (self.matrices[..., 1:] * centre[..., None, None, :]).sum(axis=-1)
        matrices[..., 1:] *= spread[..., None, None, :]
        return replace(self, matrices=matrices)
