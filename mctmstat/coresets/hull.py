"""Rows that span the convex hull of each margin's derivative basis (the paper's Algorithm 2).

Where a transformation's slope is positive on those rows, it is so on nearly all, which keeps the
likelihood's logarithm in check.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.model import Model

LEAST_GRID, MOST_GRID = 128, 2048
SUBSAMPLE_ROWS = 8_000  # the least size of the subsample in which the hull of very many rows is sought
LOOKED_AT_PER_CELL = 50
LEAST_SAVING = 10
INSIDE = 1e-9  # a point this near the hull, as a share of the points' extent, adds nothing to it


def hull_rows(model: Model, rows: Rows, importance: Array, count: int) -> Array:
    """The places of up to `count` rows, taken from the margins in turn.

    Only an exact response has a slope under the logarithm. Of a sample, only a row that stands for itself
    alone can be taken. Of very many rows only some are looked at, by their `importance` (rows,).
    """
    if not count:
        return np.empty(0, dtype=int)
    grid = int(np.clip(2 * count // len(model.margins), LEAST_GRID, MOST_GRID))
    eligible = rows.exact if rows.draws is None else rows.exact & np.isinf(rows.draws)
    subsample = _systematic_sample(importance / rows.weights, max(SUBSAMPLE_ROWS, LOOKED_AT_PER_CELL * grid))
    turns = []
    for j, is_eligible in enumerate(eligible):
        if np.count_nonzero(is_eligible) > 1:
            places = np.r_[subsample[is_eligible[subsample]], _ends(rows.responses[j], is_eligible)]
            turns.append(_vertices(model, j, rows[places], places, grid))
    chosen: dict[int, None] = {}  # a set that keeps its order
    while turns and len(chosen) < count:
        vertices = turns.pop(0)
        place = next((place for place in vertices if place not in chosen), None)
        if place is not None:
            chosen[place] = None
            turns.append(vertices)
    return np.array(list(chosen), dtype=int)


def _systematic_sample(importance: Array, count: int) -> Array:
    """The places of about so many rows at equal steps of importance, or of all if they are not far more."""
    if len(importance) < LEAST_SAVING * count:
        return np.arange(len(importance))
    steps = np.floor(np.cumsum(importance) * (count / importance.sum()))
    return np.flatnonzero(np.diff(steps, prepend=0))


def _ends(y: Array, eligible: Array) -> Array:
    """The places of the least and the greatest value among those that the mask (rows,) marks."""
    if eligible.all():
        return np.array([y.argmin(), y.argmax()])
    places = np.flatnonzero(eligible)
    return places[[y[places].argmin(), y[places].argmax()]]


def _vertices(model: Model, j: int, rows: Rows, places: Array, grid: int) -> Iterator[int]:
    """The `places` (rows,) of the rows that span margin j's hull."""
    margin = model.margins[j]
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

    It ends when the hull holds them all. Each point has an upper bound on its distance, and is measured
    only while that is the largest.
    """
    chosen = [0, 1]
    yield from chosen
    bounds = np.linalg.norm(points - points[0], axis=1)
    least = INSIDE * bounds.max()
    bounds[chosen] = 0
    is_measured = np.zeros(len(points), dtype=bool)  # against the present hull
    while bounds[place := int(bounds.argmax())] > least:
        if is_measured[place]:
            chosen.append(place)
            bounds[place] = 0
            is_measured[:] = False
            yield place
            continue
        vertices = points[chosen]
        shares = _nearest_shares(vertices - points[place])
        bounds = np.fmin(bounds, _distances_from_face(points, vertices[shares > 0]))
        bounds[place] = np.linalg.norm(shares @ vertices - points[place])
        is_measured[place] = True


def _nearest_shares(vertices: Array) -> Array:
    """The shares of (vertices, dimensions) in the point of their hull that is nearest to the origin.

    Non-negative least squares that also asks for a sum of one gives a multiple of them.
    """
    system = np.vstack([vertices.T, np.ones(len(vertices))])
    target = np.zeros(len(system))
    target[-1] = 1
    multiples, _ = optimize.nnls(system, target, maxiter=50 * len(vertices))
    return np.asarray(multiples / multiples.sum())


def _distances_from_face(points: Array, corners: Array) -> Array:
    """Upper bounds (points,) on the distances from a face with these (corners, dimensions).

    They are exact for the points that lie over it, so one measurement serves a point's neighbours too.
    """
    edges = corners[1:] - corners[0]
    gram = edges @ edges.T
    gram += INSIDE * np.diag(np.diag(gram))  # any shares give a bound, so they need not be exact
    along_edges = (points - corners[0]) @ np.linalg.solve(gram, edges).T
    shares = np.column_stack([1 - along_edges.sum(axis=1), along_edges]).clip(min=0)
    nearest = (shares / shares.sum(axis=1, keepdims=True)) @ corners
    return np.asarray(np.linalg.norm(points - nearest, axis=1))
