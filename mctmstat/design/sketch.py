"""A summary of a variable's distribution that can be merged with others."""

from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array

MOST_REPEATED = 2**21
GRID = 2**18


@dataclass(frozen=True, eq=False)
class Sketch:
    """Sorted values with weights. It is exact up to `capacity` distinct values.

    Past that it keeps the means of narrow groups, narrowest in the tails as in a t-digest. The least and
    greatest value, heavy ties, the mean and the variance stay exact.
    """

    values: Array
    weights: Array
    capacity: int
    lost_squares: float = 0.0  # the sum of squares within the groups

    @classmethod
    def of(cls, values: Array, weights: Array, capacity: int) -> "Sketch":
        if (weights == weights[0]).all():
            return cls._of_sorted(np.sort(values), weights, capacity, 0.0)
        order = np.argsort(values)
        return cls._of_sorted(values[order], weights[order], capacity, 0.0)

    def __add__(self, other: "Sketch") -> "Sketch":
        values, weights = (
            np.concatenate([self.values, other.values]),
            np.concatenate([self.weights, other.weights]),
        )
        order = np.argsort(values, kind="stable")
        return self._of_sorted(
            values[order], weights[order], self.capacity, self.lost_squares + other.lost_squares
        )

    @classmethod
    def _of_sorted(cls, values: Array, weights: Array, capacity: int, lost_squares: float) -> "Sketch":
        starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
        if len(starts) < len(values):
            values, weights = values[starts], np.add.reduceat(weights, starts)
        groups = max(capacity // 16, 1024)
        if len(values) <= (3 * groups if lost_squares else capacity):
            return cls(values, weights, capacity, lost_squares)
        cumulative = np.cumsum(weights)
        edges = np.searchsorted(cumulative, cumulative[-1] * np.sin(np.linspace(0, np.pi / 2, groups)) ** 2)
        # A value that straddles an edge stands alone, so no heavy tie is blurred.
        starts = np.unique(np.r_[edges, edges + 1, len(values) - 1].clip(max=len(values) - 1))
        sizes, totals = np.diff(starts, append=len(values)), np.add.reduceat(weights, starts)
        offsets = values - np.repeat(values[starts], sizes)
        means = np.add.reduceat(weights * offsets, starts) / totals
        lost_squares += max(weights @ offsets**2 - totals @ means**2, 1e-300)
        return cls(values[starts] + means, totals, capacity, lost_squares)

    def stand_in(self, same_moments: bool) -> Array:
        """Unweighted values that give a transform the state that all the rows would.

        The weights are counts.
        """
        count = self.weights.sum()
        if not self.lost_squares and count <= MOST_REPEATED:
            return np.repeat(self.values, self.weights.astype(int))
        ranks = np.linspace(0, count - 1, GRID + 1)
        values = self.values[np.searchsorted(np.cumsum(self.weights), ranks, side="right")]
        if same_moments:
            mean = self.values @ self.weights / count
            variance = (self.weights @ (self.values - mean) ** 2 + self.lost_squares) / (count - 1)
            values = mean + (values - values.mean()) * np.sqrt(variance) / (values.std(ddof=1) or 1)
        return values
