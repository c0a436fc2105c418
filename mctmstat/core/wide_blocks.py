"""Linear maps of a wide block of centred columns, of which most may be a factor's indicators.

A block is (columns, rows), and its centre (columns,). Centring would fill the zeros, so it is a term apart.
"""

import numpy as np
from scipy import sparse

from mctmstat.core.arrays import Array
from mctmstat.core.factored import Factored, Piece

WIDE_BLOCK = 100  # columns, from which it pays to look for zeros


def centred_map(linear: Array, block: Array, centre: Array, is_small: Array) -> Factored:
    """`linear @ (block - centre)`. A column whose centre `is_small` loses no digits if it is centred late."""
    is_nonzero = block != 0
    is_nonzero[~is_small] = False
    columns, rows = np.divmod(np.flatnonzero(is_nonzero), block.shape[1])
    uncentred = sparse.csc_array((block[columns, rows], (columns, rows)), block.shape)

    centred = np.vstack([block[~is_small] - centre[~is_small, None], np.ones(block.shape[1])])
    of_centred = np.column_stack([linear[:, ~is_small], linear @ (-centre * is_small)])
    return Factored((Piece(uncentred, linear), Piece(centred, of_centred)))
