"""A response's distinct values, and how many observations each is worth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.responses.profile import SortedValues

MANY_ROWS, LARGE_WEIGHT = (
    50,
    10,
)  # so many untied rows that all weigh this much are a survey's, and no repeats
SLACK = 1e-9  # of a share, so that rounding in sums of weights decides nothing


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Arrays are (values,). They do not depend on the rows' order, and a frequency of 2 equals a repeat."""

    values: Array  # rising
    shares: Array  # of the weight of all the values, also where some have been left out
    repeats: Array  # how many rows have each
    size: float  # the number of independent observations that all the values are worth
    is_grouped: bool

    @classmethod
    def of(cls, variable: SortedValues, counts: Counts, are_frequencies: bool) -> "Frequencies":
        """`counts` are of all the rows, of which `variable` may lack some."""
        values, cumulative, rows_behind, is_grouped = variable
        lasts = np.flatnonzero(np.r_[values[1:] != values[:-1], True])
        weights = np.diff(cumulative[lasts], prepend=0)
        rows = np.diff(lasts + 1 if rows_behind is None else np.cumsum(rows_behind)[lasts], prepend=0)
        is_survey = (
            len(rows) >= max(MANY_ROWS, rows.sum() / 2) and LARGE_WEIGHT <= weights.min() < weights.max()
        )
        total = float(cumulative[-1])
        if are_frequencies and counts.are_whole and not is_survey:
            return cls(values[lasts], weights / total, np.round(weights), total, is_grouped)
        size = total * counts.weight / counts.squared_weight  # as Kish's effective sample size
        return cls(values[lasts], weights / total, rows.astype(float), size, is_grouped)

    def __len__(self) -> int:
        return len(self.values)

    def without(self, values: Array) -> "Frequencies":
        kept = ~np.isin(self.values, values)
        return replace(self, values=self.values[kept], shares=self.shares[kept], repeats=self.repeats[kept])

    @cached_property
    def cumulative(self) -> Array:
        """The share of these values up to and including each."""
        cumulative = np.cumsum(self.shares)
        return cumulative / cumulative[-1]

    @cached_property
    def observations(self) -> float:
        """How many these values are worth."""
        return round(self.size * float(self.shares.sum()), 6)

    def places(self, probabilities: Array) -> Array:
        """Those of the quantiles."""
        return np.searchsorted(self.cumulative, probabilities - SLACK).clip(max=len(self) - 1)

    def at(self, *probabilities: float) -> list[float]:
        """The quantiles."""
        return self.values[self.places(np.array(probabilities))].tolist()
