"""What a fit knows of the levels that it has seen: a normal law for the intercepts of each.

That law's spread is an error too, which an interval must include. So a parameter vector may be followed by
up to `PROBES` standard normal numbers, which move all the levels as a draw from their law would.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy import sparse

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError

PROBES, DIRECTIONS = 256, 2**13


@dataclass(frozen=True, eq=False)
class LevelErrors:
    """It would show the groups' rows, so a file lacks it. Each list has an item for each grouping."""

    slopes: list[Array]  # of the levels' means, (levels, effects, params)
    root: tuple[sparse.csr_array, sparse.csr_array, Array]  # as from `Elimination.root`
    spans: list[slice]  # of its levels' v, among the coordinates
    loadings: list[Array]  # L

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return max(span.stop for span in self.spans)

    def moves(self, noise: Array) -> list[Array]:
        """A draw's distances (levels, effects) from the means, from standard normal noise (coordinates,)."""
        of_first, regression, of_rest = self.root
        rest = of_rest @ noise[of_first.shape[0] :]
        moves = np.r_[of_first @ noise[: of_first.shape[0]] - regression @ rest, rest]
        pairs = zip(self.spans, self.loadings, strict=True)
        return [moves[span].reshape(-1, own.shape[1]) @ own.T for span, own in pairs]


@dataclass(frozen=True, eq=False)
class Levels:
    """Each tuple has an array for each grouping."""

    params: Array  # the estimate
    means: tuple[Array, ...]  # (levels, effects)
    covariances: tuple[Array, ...]  # (levels, effects, effects)
    # For each pair of groupings, what they add to a row's covariance together: by the level of the one with
    # more levels, on average over that level's cells.
    crossed: tuple[Array, ...]
    between: tuple[Array, ...]  # the part of the margins' Hessian that compares its levels
    errors: LevelErrors | None = None

    def effects(self, params: Array, codes: Array, noise: Array | None = None) -> tuple[Array, Array]:
        """As `Groups.effects`, of the seen levels alone. `codes` are (groupings, rows).

        With `noise`, as in `LevelErrors.moves`, the means are a draw.
        """
        is_seen = codes >= 0
        means = np.zeros((codes.shape[1], self.means[0].shape[1]))
        covariances = np.zeros((*means.shape, means.shape[1]))
        if not is_seen.any():
            return means, covariances
        for grouping, (seen, of_levels) in enumerate(
            zip(is_seen, self._means_at(params, noise), strict=True)
        ):
            means[seen] += of_levels[codes[grouping, seen]]
            covariances[seen] += self.covariances[grouping][codes[grouping, seen]]
        for pair, crossed in zip(combinations(range(len(codes)), 2), self.crossed, strict=True):
            seen = is_seen[list(pair)].all(axis=0)
            covariances[seen] += crossed[codes[self.finer(pair), seen]]
        return means, covariances

    @property
    def n_probes(self) -> int:
        return PROBES if self.errors is None else min(self.errors.size, PROBES)

    def finer(self, pair: tuple[int, int]) -> int:
        return max(pair, key=lambda grouping: len(self.means[grouping]))

    def _means_at(self, params: Array, noise: Array | None) -> list[Array]:
        if noise is None and np.array_equal(params, self.params):
            return list(self.means)
        if self.errors is None:
            raise MctmError("An interval for a level of the fit needs the fit's rows. Pass them as data=.")
        params, probes = np.split(params, [len(self.params)])
        if noise is None:
            noise = np.resize(_directions()[: self.errors.size, : len(probes)] @ probes, self.errors.size)
        parts = zip(self.means, self.errors.slopes, self.errors.moves(noise), strict=True)
        return [means + slopes @ (params - self.params) + moves for means, slopes, moves in parts]


@cache
def _directions() -> Array:
    """For each coordinate, a unit vector among the probes: the first orthogonal, the others nearly."""
    directions = np.random.default_rng(0).standard_normal((DIRECTIONS, PROBES))
    directions[:PROBES] = np.eye(PROBES)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def roots_of(covariances: Array) -> Array:
    """Symmetric square roots, of matrices (..., size, size) that may be singular."""
    variances, axes = np.linalg.eigh(covariances)
    return (axes * np.sqrt(variances.clip(0))[..., None, :]) @ axes.swapaxes(-1, -2)
