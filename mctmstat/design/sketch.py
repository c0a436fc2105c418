"""A summary of a variable's distribution that can be merged with others."""

from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array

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
    capacity: int
    lost_squares: float = 0.0  # the sum of squares within the groups; zero only while the sketch is exact

    @classmethod
    def of(cls, values: Array, weights: Array, capacity: int) -> "Sketch":
        """The sketch of `values` `(rows,)`, in any order, with `weights` `(rows,)`."""
        if (weights == weights[0]).all():  # equal weights need no reordering, and a plain sort is faster
            return cls._of_sorted(np.sort(values), weights, capacity, lost_squares=0.0)
        order = np.argsort(values)
        return cls._of_sorted(values[order], weights[order], capacity, lost_squares=0.0)

    def __add__(self, other: "Sketch") -> "Sketch":
        """The sketch of both sketches' rows."""
        values = np.concatenate([self.values, other.values])
        weights = np.concatenate([self.weights, other.weights])
        lost_squares = self.lost_squares + other.lost_squares
        order = np.argsort(values, kind="stable")
        return self._of_sorted(values[order], weights[order], self.capacity, lost_squares)

    @classmethod
    def _of_sorted(cls, values: Array, weights: Array, capacity: int, lost_squares: float) -> "Sketch":
        """The sketch of sorted values, which are grouped if there are too many."""
        values, weights = _merge_ties(values, weights)
        n_edges = max(capacity // CAPACITY_PER_EDGE, LEAST_EDGES)
        most_values = capacity
        if lost_squares:
            # With no exactness left to keep, stay near the two values for each edge that grouping leaves.
            most_values = 3 * n_edges
        if len(values) > most_values:
            values, weights, within_groups = _group(values, weights, n_edges)
            lost_squares += max(within_groups, 1e-300)  # never zero, which would mean exact
        return cls(values, weights, capacity, lost_squares)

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


def _merge_ties(values: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct ones among sorted values, and the total weight of each."""
    is_new = np.r_[True, values[1:] != values[:-1]]
    starts = np.flatnonzero(is_new)
    if len(starts) == len(values):
        return values, weights
    return values[starts], np.add.reduceat(weights, starts)


def _group(values: Array, weights: Array, n_edges: int) -> tuple[Array, Array, float]:
    """Group distinct sorted values: each group's mean and weight, and the sum of squares within them all."""
    cumulative = np.cumsum(weights)
    edge_shares = np.sin(np.linspace(0, np.pi / 2, n_edges)) ** 2  # from 0 to 1, densest at both ends
    edges = np.searchsorted(cumulative, cumulative[-1] * edge_shares)
    # A value that straddles an edge stands alone, so no heavy tie is blurred.
    last = len(values) - 1
    starts = np.unique(np.r_[edges, edges + 1, last].clip(max=last))
    sizes = np.diff(starts, append=len(values))
    totals = np.add.reduceat(weights, starts)

    # Offsets from each group's first value keep the sum of squares from cancelling.
    offsets = values - np.repeat(values[starts], sizes)
    mean_offsets = np.add.reduceat(weights * offsets, starts) / totals
    within_groups = weights @ offsets**2 - totals @ mean_offsets**2
    return values[starts] + mean_offsets, totals, within_groups
