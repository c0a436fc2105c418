"""The chance that a row stays in view, and rows that are hidden on purpose to show the model's error.

A hidden outcome is imputed, and so inherits any error of the model. The rows that stayed in view longer
show that error: hide them at the same time, and compare their values with their imputations. Weighted by the
inverse chance of staying, this is the doubly robust estimator of Robins and Rotnitzky (1992).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.model import Model
from mctmstat.prediction.imputation import known_values
from mctmstat.prediction.patterns import places_by_number

LEAST_CHANCE = 0.1  # of staying. Beyond, too few rows are left to correct the model
COPIES = 3  # for each row that dropped out, so many are hidden on purpose
SELDOM = 0.05  # a response that no more of the dropouts show is hidden with theirs
EARLIEST = -1e300  # a time just after that of a missing value


class Copies(NamedTuple):
    """Rows that are hidden on purpose. One may come several times."""

    places: Array  # (copies,)
    rows: Rows
    factors: Array  # (copies,): with which each counts, beside its row's weight


@dataclass(frozen=True, eq=False)
class Dropout:
    """Of one response, which is censored on the right at some time, or else missing: at minus infinity."""

    model: Model
    response: int
    companions: Array  # the responses that are missing when it is, as a patient's later visits are
    times: dict[int, Array]  # for each slot that has dropouts: when, in rising order
    odds: dict[int, Array]  # likewise: of having dropped out by then, from Kaplan and Meier's estimate
    least_copies: float  # that a row gets on average

    @classmethod
    def of(
        cls, model: Model, responses: tuple[int, ...], sample: Rows, slots: Array, share: float
    ) -> "Dropout | None":
        """Of that response which drops out most. The `sample` is this `share` of all the rows."""
        if sample.bounds is None:
            return None
        all_times, has_left = _times(model, sample)
        j = max(responses, key=lambda own: has_left[own] @ sample.weights)
        if not has_left[j].any():
            return None
        is_missing = ~sample.known[j]
        companions = np.flatnonzero(sample.known[:, is_missing].sum(axis=1) <= SELDOM * is_missing.sum())

        times, odds = {}, {}
        for slot, places in enumerate(places_by_number(slots + 1)[1:]):
            distinct, numbers = np.unique(all_times[j, places], return_inverse=True)
            weights = sample.weights[places]
            leaving = np.bincount(numbers, weights * has_left[j, places], len(distinct))
            staying = weights.sum() - np.bincount(numbers, weights, len(distinct)).cumsum()
            when = np.flatnonzero(leaving)
            if len(when):
                chances = np.cumprod(staying[when] / (staying + leaving)[when])
                times[slot], odds[slot] = distinct[when], 1 / chances.clip(LEAST_CHANCE) - 1
        return cls(model, j, companions, times, odds, share)

    def copies(self, rows: Rows, slots: Array, rng: np.random.Generator) -> Copies:
        """A row's factors add up to its odds of having dropped out earlier. `slots` (rows,) may be -1."""
        own_times = _times(self.model, rows)[0][self.response]
        odds = np.zeros(len(rows))
        for slot, times in self.times.items():
            odds[slots == slot] = np.r_[0, self.odds[slot]][np.searchsorted(times, own_times[slots == slot])]
        expected = np.maximum(COPIES * odds, self.least_copies) * (odds > 0)
        expected = np.where(expected > 1, np.ceil(expected), expected)
        counts = np.where(expected > 1, expected, rng.random(len(rows)) < expected).astype(int)
        places = np.repeat(np.arange(len(rows)), counts)

        # A row's copies spread evenly over the odds that it has outlasted.
        numbers = np.arange(len(places)) - (counts.cumsum() - counts)[places]
        reached = odds[places] * (numbers + rng.random(len(places))) / counts[places]
        ends = np.empty(len(places))
        for slot, times in self.times.items():
            is_own = slots[places] == slot
            ends[is_own] = times[np.searchsorted(self.odds[slot], reached[is_own])]
        return Copies(places, self._censored(rows[places], ends), odds[places] / expected[places])

    def _censored(self, rows: Rows, ends: Array) -> Rows:
        bounds = np.array([rows.responses] * 2) if rows.bounds is None else rows.bounds.copy()
        bounds[0, self.response], bounds[1, self.response] = ends, np.inf
        lost = np.ix_(self.companions, np.isinf(ends))
        bounds[0][lost], bounds[1][lost] = -np.inf, np.inf
        return replace(rows, bounds=bounds)


def _times(model: Model, rows: Rows) -> tuple[Array, Array]:
    """How far each response stayed in view, and whether it then dropped out. Both are (responses, rows)."""
    values = known_values(model, rows)
    if rows.bounds is None:
        return values, np.zeros(values.shape, dtype=bool)
    low, high = rows.bounds
    times = np.where(np.isnan(values), low, values).clip(EARLIEST)
    return np.where(rows.known, times, -np.inf), np.isnan(values) & np.isinf(high)
