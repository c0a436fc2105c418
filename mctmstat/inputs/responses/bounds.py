"""What the rows say of one response's value, and sums that describe how it was observed."""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array

EXACT, OPEN_BELOW, OPEN_ABOVE, TWO_ENDED = range(4)  # the rows of `Bounds.totals`


class Bounds(NamedTuple):
    """Each row's value lies in (low, high], or equals both. A missing one has infinite ends. All (rows,)."""

    low: Array
    high: Array
    entries: Array | None = None  # as in `Rows`

    @classmethod
    def exactly(cls, values: Array) -> "Bounds":
        return cls(values, values)

    @classmethod
    def open_at_nan(cls, low: Array, high: Array) -> "Bounds":
        return cls(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))

    @property
    def is_exact(self) -> bool:
        """Whether they were built `exactly`: from a response that cannot be censored, and is not missing."""
        return self.low is self.high

    @property
    def is_closed(self) -> Array:
        """A mask of the rows that are exact, or have two ends."""
        return np.isfinite(self.low) & np.isfinite(self.high)

    def finite_ends(self) -> tuple[Array, Array]:
        """Low and high, with NaN for each open end."""
        low = np.where(np.isinf(self.low), np.nan, self.low)
        high = np.where(np.isinf(self.high), np.nan, self.high)
        return low, high

    def midpoints(self) -> Array:
        """The middle of each row's finite ends. NaN where it has none."""
        if self.is_exact:
            return self.low
        low, high = self.finite_ends()
        return (np.fmin(low, high) + np.fmax(low, high)) / 2

    def totals(self, weights: Array) -> Array:
        """For each way of being observed: the weight, and weighted sums of |low| and |high|. (4, 3).

        The totals of a source's parts add up. Fits whose totals differ saw different observations.
        """
        totals = np.zeros((4, 3))
        if self.is_exact:
            size = np.abs(self.low) @ weights
            totals[EXACT] = weights.sum(), size, size
            return totals
        no_low = np.isinf(self.low)
        no_high = np.isinf(self.high)
        is_equal = self.low == self.high
        ways = np.array([is_equal, no_low & ~no_high, no_high & ~no_low, ~no_low & ~no_high & ~is_equal])
        low, high = np.nan_to_num(np.abs(self.finite_ends()))
        return ways @ np.column_stack([weights, weights * low, weights * high])
