"""A summary of a variable's distribution that can be merged with others."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.inputs.responses.profile import SortedValues

MOST_REPEATED = 2**21  # a stand-in repeats every value up to this many rows
GRID = 2**18  # past that, it has the quantiles at this many equal steps
CAPACITY_PER_EDGE = 16
LEAST_EDGES = 1024  # between groups


@dataclass(frozen=True, eq=False)
class Sketch:
    """Sorted values with weights. It is exact up to `capacity` distinct values.

    Past that it keeps the means of narrow groups, narrowest in the tails as in a t-digest. The least and
    greatest value, heavy ties, the mean and the variance stay exact.
    """

    values: Array  # (values,), increasing
    weights: Array  # (values,)
    counts: Array  # of the rows behind each value, (values,)
    capacity: int
    lost_squares: float = 0.0  # the sum of squares within the groups; zero only while the sketch is exact

    @classmethod
    def of(cls, values: Array, weights: Array, capacity: int) -> "Sketch":
        """The sketch of `values` `(rows,)`, in any order, with `weights` `(rows,)`."""
        counts = np.ones(len(values), dtype=int)
        if (weights == weights[0]).all():  # equal weights need no reordering, and a plain sort is faster
            return cls(np.sort(values), weights, counts, capacity)._compacted()
        order = np.argsort(values)
        return cls(values[order], weights[order], counts, capacity)._compacted()

    def __add__(self, other: "Sketch") -> "Sketch":
        """The sketch of both sketches' rows."""
        values = np.concatenate([self.values, other.values])
        order = np.argsort(values, kind="stable")
        weights = np.concatenate([self.weights, other.weights])[order]
        counts = np.concatenate([self.counts, other.counts])[order]
        lost_squares = self.lost_squares + other.lost_squares
        return Sketch(values[order], weights, counts, self.capacity, lost_squares)._compacted()

    @property
    def sorted_values(self) -> SortedValues:
        return SortedValues(self.values, np.cumsum(self.weights), self.counts, self.lost_squares > 0)

    def _compacted(self) -> "Sketch":
        """The sketch with its ties merged, and its values grouped if there are too many."""
        sketch = self._without_ties()
        n_edges = max(self.capacity // CAPACITY_PER_EDGE, LEAST_EDGES)
        most_values = self.capacity
        if self.lost_squares:
            # With no exactness left to keep, stay near the two values for each edge that grouping leaves.
            most_values = 3 * n_edges
        return sketch._grouped(n_edges) if len(sketch.values) > most_values else sketch

    def _without_ties(self) -> "Sketch":
        is_new = np.r_[True, self.values[1:] != self.values[:-1]]
        if is_new.all():
            return self
        starts = np.flatnonzero(is_new)
        weights = np.add.reduceat(self.weights, starts)
        counts = np.add.reduceat(self.counts, starts)
        return replace(self, values=self.values[starts], weights=weights, counts=counts)

    def _grouped(self, n_edges: int) -> "Sketch":
        """The sketch of the means of groups of its values, which are distinct."""
        values = self.values
        cumulative = np.cumsum(self.weights)
        edges = np.searchsorted(cumulative, cumulative[-1] * _edge_shares(n_edges))
        # A value that straddles an edge stands alone, so no heavy tie is blurred.
        is_start = np.zeros(len(values) + 2, dtype=bool)
        is_start[edges] = is_start[edges + 1] = is_start[len(values) - 1] = True
        starts = np.flatnonzero(is_start[: len(values)])
        sizes = np.diff(starts, append=len(values))
        totals = np.add.reduceat(self.weights, starts)
        counts = np.add.reduceat(self.counts, starts)

        # Offsets from each group's first value keep the sum of squares from cancelling.
        offsets = values - np.repeat(values[starts], sizes)
        mean_offsets = np.add.reduceat(self.weights * offsets, starts) / totals
        within_groups = self.weights @ offsets**2 - totals @ mean_offsets**2
        lost_squares = self.lost_squares + max(within_groups, 1e-300)  # never zero, which would mean exact
        return Sketch(values[starts] + mean_offsets, totals, counts, self.capacity, lost_squares)

    def stand_in(self, same_moments: bool) -> Array:
        """Unweighted values that give a transform the state that all the rows would.

        The weights must be counts. The result is the rows' own sorted values if the sketch is exact and they
        are few enough, and otherwise `GRID + 1` quantiles. `same_moments` shifts and scales those quantiles
        to the rows' mean and variance.
        """
        count = self.weights.sum()
        if not self.lost_squares and count <= MOST_REPEATED:
            return np.repeat(self.values, self.weights.astype(int))
        ranks = np.linspace(0, count - 1, GRID + 1)
        places = np.searchsorted(np.cumsum(self.weights), ranks, side="right")
        quantiles = self.values[places]
        if not same_moments:
            return quantiles

        mean = self.values @ self.weights / count
        between_groups = self.weights @ (self.values - mean) ** 2
        variance = (between_groups + self.lost_squares) / (count - 1)
        quantile_deviation = quantiles.std(ddof=1)
        if quantile_deviation == 0:
            quantile_deviation = 1
        return mean + (quantiles - quantiles.mean()) * np.sqrt(variance) / quantile_deviation


@cache
def _edge_shares(count: int) -> Array:
    """Shares of the weight from 0 to 1, densest at both ends."""
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2
