"""Sums of products of a wide block of columns, of which most may be a factor's indicators."""

import numpy as np
from scipy import sparse

from mctmstat.core.arrays import Array, weighted_gram

WIDE_BLOCK = 100  # columns, from which it pays to look for zeros
SPARSE_SHARE = 0.05  # of a column's values that are not zero


def centred_map(linear: Array, matrix: Array, centre: Array) -> Array:
    """`linear @ (matrix - centre)`, for a matrix (columns, rows) and its columns' centre."""
    is_sparse = np.zeros(len(matrix), dtype=bool)
    if min(matrix.shape) >= WIDE_BLOCK:
        is_nonzero = matrix != 0
        is_sparse = np.count_nonzero(is_nonzero, axis=1) < SPARSE_SHARE * matrix.shape[1]
    if 2 * is_sparse.sum() <= len(matrix):
        return linear @ (matrix - centre[:, None])
    is_nonzero[~is_sparse] = False
    places, rows = np.divmod(np.flatnonzero(is_nonzero), matrix.shape[1])
    indicators = sparse.csr_array((matrix[places, rows], (rows, places)), matrix.shape[::-1])
    mapped = (indicators @ linear.T).T - (linear @ (centre * is_sparse))[:, None]
    if not is_sparse.all():
        mapped += linear[:, ~is_sparse] @ (matrix[~is_sparse] - centre[~is_sparse, None])
    return np.asarray(mapped)


def centred_products(matrix: Array, centre: Array, others: Array, weights: Array) -> Array:
    """The weighted Gram matrix of `others` (columns, rows) stacked on `matrix - centre` (columns, rows)."""
    is_nonzero = matrix != 0
    is_sparse = np.count_nonzero(is_nonzero, axis=1) < SPARSE_SHARE * len(weights)
    is_nonzero[~is_sparse] = False
    places, rows = np.divmod(np.flatnonzero(is_nonzero), len(weights))
    indicators = sparse.csr_array(
        (matrix[places, rows], (places + len(others), rows)), (len(others) + len(matrix), len(weights))
    )

    # A dense column is centred first, since its mean may dwarf its spread. A sparse one's cannot.
    dense_places = np.r_[np.arange(len(others)), len(others) + np.flatnonzero(~is_sparse)]
    dense = np.vstack([others, matrix[~is_sparse] - centre[~is_sparse, None]])
    weighted = indicators * weights
    gram = (weighted @ indicators.T).toarray()
    crossed = weighted @ dense.T
    gram[:, dense_places] += crossed
    gram[dense_places] += crossed.T
    gram[np.ix_(dense_places, dense_places)] = weighted_gram(dense, weights)

    sums = indicators @ weights
    sums[dense_places] = dense @ weights
    uncentred = np.r_[np.zeros(len(others)), centre * is_sparse]
    half = np.outer(uncentred, sums - uncentred * weights.sum() / 2)
    gram -= half
    gram -= half.T
    return np.asarray(gram)
