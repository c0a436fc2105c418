"""Linear algebra on small matrices, of which there is one for each row or replicate.

A matrix has its two own axes first, and a vector its one. Any further axes, written `...`, broadcast.
"""

from functools import cache

import numpy as np

from mctmstat.common.arrays import Array

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@cache
def lower_entries(size: int) -> tuple[Array, Array]:
    """Rows and columns of the entries below the diagonal, by row: (1, 0), (2, 0), (2, 1), ..."""
    rows, columns = np.tril_indices(size, -1)
    return rows, columns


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
