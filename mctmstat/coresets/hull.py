"""Rows that span the convex hull of each margin's derivative basis (the paper's Algorithm 2).

Where a transformation's slope is positive on those rows, it is so on nearly all, which keeps the
likelihood's logarithm in check.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from scipy import optimize

from mctmstat.common.arrays import Array
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows

LEAST_GRID, MOST_GRID = 128, 2048
INSIDE = 1e-9  # a point this near the hull, as a share of the points' extent, adds nothing to it


def hull_rows(model: Model, rows: Rows, count: int) -> Array:
    """The places of up to `count` rows, taken from the margins in turn.

    Only an exact response has a slope under the logarithm. Of a sample, only a row that stands for itself
    alone can be taken.
    """
    if not count:
        return np.empty(0, dtype=int)
    grid = int(np.clip(2 * count // len(model.margins), LEAST_GRID, MOST_GRID))
    eligible = rows.exact if rows.draws is None else rows.exact & np.isinf(rows.draws)
    turns = [_vertices(model, j, rows, own, grid) for j, own in enumerate(eligible) if own.sum() > 1]
    chosen: dict[int, None] = {}  # a set that keeps its order
    while turns and len(chosen) < count:
        vertices = turns.pop(0)
        place = next((place for place in vertices if place not in chosen), None)
        if place is not None:
            chosen[place] = None
            turns.append(vertices)
    return np.array(list(chosen), dtype=int)


def _vertices(model: Model, j: int, rows: Rows, eligible: Array, grid: int) -> Iterator[int]:
    """The places of the rows that span margin j's hull, among those that the mask (rows,) marks."""
    margin = model.margins[j]
    places = np.flatnonzero(eligible)
    if not eligible.all():
        rows = rows[places]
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

    slopes = margin.basis.slopes(margin.position(y[candidates]))
    points = margin.stratified(slopes, rows[candidates]).T
    return (int(places[candidates[place]]) for place in farthest_first(points))


def farthest_first(points: Array) -> Iterator[int]:
    """The first two of some points (points, dimensions), and then always the farthest from the hull so far.

    It ends when the hull holds them all. Distances only shrink as the hull grows, so a point is measured
    again only while its last distance is the largest.
    """
    chosen = [0, 1]
    yield from chosen
    distances = np.linalg.norm(points - points[0], axis=1)
    least = INSIDE * distances.max()
    queue = [(-distances[place], place) for place in range(2, len(points))]
    heapq.heapify(queue)
    while queue:
        _, place = heapq.heappop(queue)
        distance = _distance_from_hull(points[chosen] - points[place])
        if distance <= least:
            continue
        if queue and distance < -queue[0][0]:
            heapq.heappush(queue, (-distance, place))
        else:
            chosen.append(place)
            yield place


def _distance_from_hull(vertices: Array) -> float:
    """Of the origin, from the hull of (vertices, dimensions).

    Non-negative least squares that also asks for a sum of one gives a multiple of the nearest point's shares.
    """
    system = np.vstack([vertices.T, np.ones(len(vertices))])
    target = np.zeros(len(system))
    target[-1] = 1
    multiples, _ = optimize.nnls(system, target, maxiter=50 * len(vertices))
    return float(np.linalg.norm(multiples @ vertices) / multiples.sum())
