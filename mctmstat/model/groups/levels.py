"""What a fit knows of the levels that it has seen: a normal law for the intercepts of each.

That law's spread is an error too, which an interval must include. So a parameter vector may be followed by
`PROBES` standard normal numbers, which move every level at once, each in a direction of its own.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError

PROBES, DIRECTIONS = 128, 2**14
STRIDE = 7919  # by which the groupings' codes are joined


@dataclass(frozen=True, eq=False)
class Levels:
    """Each tuple has an array for each grouping."""

    params: Array  # the estimate
    means: tuple[Array, ...]  # (levels, effects)
    covariances: tuple[Array, ...]  # (levels, effects, effects)
    # For each pair of groupings, what they add to a row's covariance together: by the level of the one with
    # more levels, on average over that level's rows.
    crossed: tuple[Array, ...]
    between: tuple[Array, ...]  # the part of the margins' Hessian that compares its levels
    slopes: tuple[Array, ...] | None = None  # of the means, (levels, effects, params). A file lacks them

    def effects(self, params: Array, codes: Array) -> tuple[Array, Array]:
        """As `Groups.effects`, of the seen levels alone. `codes` are (groupings, rows)."""
        move = params[: len(self.params)] - self.params
        is_seen = codes >= 0
        means = np.zeros((codes.shape[1], self.means[0].shape[1]))
        covariances = np.zeros((*means.shape, means.shape[1]))
        for grouping in np.flatnonzero(is_seen.any(axis=1)).tolist():
            seen = is_seen[grouping]
            means[seen] += self._means_at(grouping, move)[codes[grouping, seen]]
            covariances[seen] += self.covariances[grouping][codes[grouping, seen]]
        for pair, crossed in zip(combinations(range(len(codes)), 2), self.crossed, strict=True):
            seen = is_seen[list(pair)].all(axis=0)
            covariances[seen] += crossed[codes[self.finer(pair), seen]]
        if len(params) > len(self.params):
            noise = probed_noise(params[len(self.params) :], codes, means.shape[1])
            means += np.einsum("nef,nf->ne", roots_of(covariances), noise)
        return means, covariances

    def finer(self, pair: tuple[int, int]) -> int:
        return max(pair, key=lambda grouping: len(self.means[grouping]))

    def _means_at(self, grouping: int, move: Array) -> Array:
        if not move.any():
            return self.means[grouping]
        if self.slopes is None:
            raise MctmError("An interval for a level of the fit needs the fit's rows. Pass them as data=.")
        return self.means[grouping] + self.slopes[grouping] @ move


@cache
def _directions() -> Array:
    directions = np.random.default_rng(0).standard_normal((DIRECTIONS, PROBES), np.float32)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def probed_noise(probes: Array, codes: Array, n_effects: int) -> Array:
    """Noise (rows, effects), which rows with the same levels share."""
    cells = STRIDE ** np.arange(len(codes)) @ codes
    places = (cells[:, None] * n_effects + np.arange(n_effects)) % DIRECTIONS
    distinct, numbers = np.unique(places, return_inverse=True)
    return (_directions()[distinct] @ probes)[numbers].reshape(places.shape)


def roots_of(covariances: Array) -> Array:
    """Symmetric square roots, of matrices (..., size, size) that may be singular."""
    variances, axes = np.linalg.eigh(covariances)
    return (axes * np.sqrt(variances.clip(0))[..., None, :]) @ axes.swapaxes(-1, -2)
