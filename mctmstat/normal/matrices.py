"""Small matrices, one for each row or replicate.

A matrix has its two own axes first, and a vector its one. Any further axes broadcast.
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
    return left @ right if left.ndim == right.ndim == 2 else np.einsum("ij...,jk...->ik...", left, right)


def apply(matrix: Array, vectors: Array) -> Array:
    return matrix @ vectors if matrix.ndim == 2 else np.einsum("ij...,j...->i...", matrix, vectors)


def diagonal(matrix: Array) -> Array:
    return np.einsum("ii...->i...", matrix)
