"""The independent units of rows in groups."""

import numpy as np
from scipy import sparse

from mctmstat.core.arrays import Array


def connected_rows(codes: Array) -> Array:
    """A number (rows,) that rows share if a chain of shared levels joins them. `codes` are (groupings, rows).

    For nested groupings that is the outermost one's level. Crossed ones usually join all the rows.
    """
    codes = codes.astype(int)
    starts = np.r_[0, (codes.max(axis=1) + 1).cumsum()]
    places = np.tile(codes[0], len(codes)), (codes + starts[:-1, None]).ravel()
    links = sparse.csr_array((np.ones(codes.size), places), (starts[-1], starts[-1]))
    return sparse.csgraph.connected_components(links, directed=False)[1][codes[0]]
