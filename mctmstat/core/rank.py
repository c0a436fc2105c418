"""Which columns of a matrix are linear functions of others, from its Gram matrix."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array


def determined_columns(gram: Array, tolerance: float) -> Iterator[int]:
    """The columns of which the earlier ones leave at most the share `tolerance` unexplained, in order.

    This is a Cholesky factorization of `gram` (columns, columns) that skips each such column. A squared
    pivot is the part of a column's sum of squares that is left unexplained.
    """
    least_pivots = tolerance * np.diag(gram)

    # LAPACK is much faster, and gets as far as the first such column.
    factor, failed_at = linalg.lapack.dpotrf(gram, lower=True)
    is_weak = np.diag(factor) ** 2 <= least_pivots
    if failed_at:
        is_weak[failed_at - 1] = True
    if not is_weak.any():
        return
    first = int(is_weak.argmax())
    factor[first:] = 0
    solved = linalg.solve_triangular(factor[:first, :first], gram[:first], lower=True, check_finite=False)
    factor[first:, :first] = solved.T[first:]

    for j in range(first, len(gram)):
        unexplained = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if unexplained[0] > least_pivots[j]:
            factor[j:, j] = unexplained / np.sqrt(unexplained[0])
        else:
            yield j
