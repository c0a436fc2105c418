"""Linear algebra on small matrices, of which there is one for each row or replicate.

A matrix has its two own axes first, and a vector its one. Any further axes, written `...`, broadcast.
"""

from functools import cache

import numpy as np

from mctmstat.core.arrays import Array

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@cache
def lower_entries(size: int) -> tuple[Array, Array]:
    """Rows and columns of the entries below the diagonal, by row: (1, 0), (2, 0), (2, 1), ..."""
    rows, columns = np.tril_indices(size, -1)
    return rows, columns


def correlation_matrix(pairs: Array, size: int) -> Array:
    """Correlation matrices `(size, size, ...)` from their entries below the diagonal, `(pairs, ...)`."""
    later, earlier = lower_entries(size)
    matrix = np.ones((size, size, *pairs.shape[1:]))
    matrix[later, earlier] = pairs
    matrix[earlier, later] = pairs
    return matrix


def product(left: Array, right: Array) -> Array:
    """The matrix product of `(i, j, ...)` and `(j, k, ...)`, of shape `(i, k, ...)`."""
    if left.ndim == right.ndim == 2:
        return left @ right
    return np.einsum("ij...,jk...->ik...", left, right)


def apply(matrix: Array, vectors: Array) -> Array:
    """The product of a matrix `(i, j, ...)` and vectors `(j, ...)`, of shape `(i, ...)`."""
    if matrix.ndim == 2:
        return matrix @ vectors
    return np.einsum("ij...,j...->i...", matrix, vectors)


def diagonal(matrix: Array) -> Array:
    """The diagonal of a matrix `(i, i, ...)`, as a view `(i, ...)` that can be written to."""
    return np.einsum("ii...->i...", matrix)


def take_rows(array: Array, rows: Array) -> Array:
    """These rows of an array `(..., rows)`, or all of an array `(..., 1)` that the rows share."""
    return array if array.shape[-1] == 1 else array[..., rows]
