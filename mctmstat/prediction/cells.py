"""A few rows that stand for many, because their covariates predict nearly the same.

A row is known by its `predictors` (predictors, rows), such as its shifts. What depends on those is that of
the nearest centre, plus a quadratic trend across the centres for the way from there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.model import Model

NEGLIGIBLE = 1e-6  # of a score's standard deviation, by which predictors may differ
MOST_AXES, CURVED_AXES = 12, 4
DEPENDENCE_UNIT = 0.2  # a guess at how far a covariate of the dependence moves an outcome
CENTRES_PER_TREND = 4


def predictors(model: Model, params: Array, rows: Rows, responses: tuple[int, ...]) -> Array:
    """All that the covariates do to these responses, roughly in the units of their scores."""
    found = [np.zeros(len(rows))]
    for j in responses:
        margin = model.margins[j]
        own = params[model.slices[j]]
        for part, coefficients in ((margin.shift, own[margin.beta]), (margin.scale, own[margin.gamma])):
            if part:
                found.append(part.predictor(coefficients, rows))
        found += [column for part in (margin.strata, margin.offset) if part for column in part(rows)]
    if model.groups and (used := np.isin(model.groups.responses, responses)).any():
        means, covariances = model.groups.effects(params, rows)
        found += [*means.T[used], *np.einsum("nee->en", covariances)[used] / 2]
    if model.family.covariates and model.family.moves_margins(responses):
        found += list(DEPENDENCE_UNIT * model.family.covariates(rows))
    return np.array(found)


def distinct_columns(matrix: Array) -> tuple[Array, Array]:
    """The first place of each distinct column (distinct,), and each one's number (columns,)."""
    hashes = np.zeros(matrix.shape[1], np.uint64)
    for row in matrix:
        hashes = pd.util.hash_array(hashes ^ np.ascontiguousarray(row, dtype=float).view(np.uint64))
    numbers, _ = pd.factorize(hashes)
    return np.unique(numbers, return_index=True)[1], numbers


@dataclass(frozen=True, eq=False)
class Cells:
    """Each holds the rows that are nearest to its centre."""

    places: Array  # (cells,): of the centres, among the rows that they were chosen from
    origin: Array  # (predictors,)
    axes: Array  # (axes, predictors): the directions in which those vary
    centres: Array  # (axes, cells)
    sizes: Array  # (cells,): their shares of those rows

    @classmethod
    def of(cls, sample: Array, weights: Array, most: int) -> "Cells":
        """At most so many, from the predictors of a sample. The order of its rows does not matter."""
        shares = weights / weights.sum()
        origin = sample @ shares
        centred = sample - origin[:, None]
        variances, axes = np.linalg.eigh((centred * shares) @ centred.T)
        axes = axes.T[variances > NEGLIGIBLE**2][::-1][:MOST_AXES]
        points = np.round(axes @ centred / NEGLIGIBLE) * NEGLIGIBLE + 0.0

        places, _ = distinct_columns(points)
        places = places[np.lexsort(np.round(centred[:, places] / NEGLIGIBLE))]
        if len(places) > most:
            places = places[_spread_out(points[:, places], most)]
        unsized = cls(places, origin, axes, points[:, places], np.empty(0))
        nearest, _ = unsized.locate(sample)
        return cls(places, origin, axes, unsized.centres, np.bincount(nearest, shares, len(places)))

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres.T)

    def _trends(self, points: Array) -> Array:
        """Linear and quadratic functions (trends, points), as many as the centres can determine."""
        first, second = np.triu_indices(min(len(points), CURVED_AXES))
        return np.vstack([points, points[first] * points[second]])[: len(self) // CENTRES_PER_TREND]

    def locate(self, rows: Array) -> tuple[Array, Array]:
        """From rows' predictors: each one's cell (rows,), and its trends less its centre's (trends, rows)."""
        points = self.axes @ (rows - self.origin[:, None])
        nearest = np.zeros(points.shape[1], dtype=int)
        if len(points):
            firsts, numbers = distinct_columns(points)
            nearest = self._tree.query(points[:, firsts].T)[1][numbers]
        return nearest, self._trends(points) - self._trends(self.centres)[:, nearest]

    @cached_property
    def regression(self) -> Array:
        """From the centres' values to their slopes in the trends, (trends, cells)."""
        trends = self._trends(self.centres)
        centred = (trends - (trends @ self.sizes)[:, None]) * np.sqrt(self.sizes)
        return np.linalg.pinv(centred.T, 1e-6) * np.sqrt(self.sizes)

    def weights(self, totals: Array, gaps: Array) -> Array:
        """The centres' weights (..., cells) for rows with these sums by cell, and of what `locate` gives."""
        return totals + gaps @ self.regression


def _spread_out(points: Array, count: int) -> Array:
    """The places of so many points (axes, points), each likelier the farther from the earlier ones."""
    rng = np.random.default_rng(0)
    distances = np.full(points.shape[1], np.inf)
    chosen = [int((points**2).sum(axis=0).argmax())]
    while len(chosen) < count:
        np.minimum(distances, ((points - points[:, chosen[-1:]]) ** 2).sum(axis=0), out=distances)
        cumulative = distances.cumsum()
        chosen.append(int(np.searchsorted(cumulative, rng.random() * cumulative[-1], "right")))
    return np.array(chosen)
