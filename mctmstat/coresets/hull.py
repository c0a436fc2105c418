"""Rows that span the convex hull of each margin's derivative basis (the paper's Algorithm 2).

Where a transformation's slope is positive on those rows, it is so on nearly all, which keeps the
likelihood's logarithm in check.
"""

from collections.abc import Iterator

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows

LEAST_GRID, MOST_GRID = 128, 2048
PROJECTION_STEPS = 8  # after each new vertex; each projection starts from the previous one


def hull_rows(model: Model, rows: Rows, count: int) -> Array:
    """The positions of up to `count` rows, taken from the margins in turn."""
    grid = int(np.clip(2 * count // len(model.margins), LEAST_GRID, MOST_GRID))
    exact = rows.exact
    margins = [_vertices(model, j, rows, exact[j], grid) for j in range(len(exact)) if exact[j].sum() > 1]
    chosen: dict[int, None] = {}
    while margins and len(chosen) < count:
        vertices = margins.pop(0)
        position = next((position for position in vertices if position not in chosen), None)
        if position is not None:
            chosen[position] = None
            margins.append(vertices)
    return np.array(list(chosen), dtype=int)


def _vertices(model: Model, j: int, rows: Rows, exact: Array, grid: int) -> Iterator[int]:
    """Only an exact response has a slope under the logarithm."""
    places = np.flatnonzero(exact)
    margin, rows = model.margins[j], rows if exact.all() else rows[places]
    y = rows.responses[j]
    # The derivatives lie on a curve, so one row from each cell of a fine grid can stand for the rest.
    cells = (margin.position(y).clip(0, 1) * grid).astype(np.intp)
    if margin.strata:
        cells += (grid + 1) * rows.covariates[margin.strata.block].argmax(axis=0)
    holders = np.full((grid + 1) * margin.n_strata, -1)
    holders[cells] = np.arange(len(y))
    ends = np.array([y.argmin(), y.argmax()])
    holders[cells[ends]] = -1
    candidates = np.r_[ends, holders[holders >= 0]]
    points = margin.stratified(margin.basis.slopes(margin.position(y[candidates])), rows[candidates])
    return (int(places[candidates[place]]) for place in farthest_first(points.T))


def farthest_first(points: Array) -> Iterator[int]:
    """After the first two points, again and again the one farthest from the hull of those so far."""
    chosen, nearest = [0], np.tile(points[0], (len(points), 1))
    yield 0
    newest = 1
    while True:
        yield newest
        chosen.append(newest)
        if len(chosen) == len(points):
            return
        nearest = _towards(nearest, points[newest], points)
        vertices = points[chosen]
        for _ in range(PROJECTION_STEPS):
            extremal = ((points - nearest) @ vertices.T).argmax(axis=1)
            nearest = _towards(nearest, vertices[extremal], points)
        distances = ((points - nearest) ** 2).sum(axis=1)
        distances[chosen] = -1
        newest = int(distances.argmax())


def _towards(start: Array, end: Array, queries: Array) -> Array:
    """The point of each segment that is nearest to its query."""
    along = end - start
    share = np.einsum("nk,nk->n", queries - start, along) / (np.einsum("nk,nk->n", along, along) + 1e-300)
    return start + share.clip(0, 1)[:, None] * along
