"""What each row says of each response: its value, an interval, or nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.dependence.family import Pattern
from mctmstat.model.model import Model
from mctmstat.normal.rectangles import MOST_DIMENSIONS, log_interval
from mctmstat.rows.rows import Rows

# An interval below this share of the support has its midpoint's density times its width as probability,
# to nine digits. The difference of two CDFs would have fewer.
NARROW = 3e-5


@dataclass(frozen=True, eq=False)
class Censoring:
    """Positions on the supports, indexed [response, row]."""

    low: Array
    high: Array
    widths: Array  # of narrow intervals, which count as exact; zero elsewhere
    tightness: Array  # a guess at each interval's log probability that needs no parameters

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "Censoring":
        assert rows.bounds is not None
        low, high = (
            np.array([margin.position(y) for margin, y in zip(model.margins, ends, strict=True)])
            for ends in rows.bounds
        )
        widths = np.where(narrow := high - low < NARROW, high - low, 0)
        low[narrow] = high[narrow] = low[narrow] + widths[narrow] / 2
        guesses = [
            log_interval(*map(m.basis.rough_scores, ends))
            for m, *ends in zip(model.margins, low, high, strict=True)
        ]
        return cls(low, high, widths, np.array(guesses))

    @cached_property
    def exact(self) -> Array:
        return self.low == self.high

    @cached_property
    def two_ended(self) -> Array:
        return np.isfinite(self.high - self.low) & ~self.exact

    @property
    def missing(self) -> Array:
        return np.isinf(self.low) & np.isinf(self.high)

    @cached_property
    def anchor(self) -> Array:
        """The first finite end. For a missing response, a position that is never used."""
        return np.where(np.isfinite(self.low), self.low, np.where(np.isfinite(self.high), self.high, 0.5))

    def log_jacobians(self, log_position_slopes: Array) -> Array:
        narrow = self.widths > 0
        return np.where(narrow, np.log(np.where(narrow, self.widths, 1)), log_position_slopes * self.exact)

    @cached_property
    def patterns(self) -> list[Pattern]:
        kinds = np.ascontiguousarray(np.where(self.exact, 0, 1 + self.missing).T, dtype=np.int8)
        _, groups, counts = np.unique(
            kinds.view(f"V{len(self.low)}")[:, 0], return_inverse=True, return_counts=True
        )
        patterns = []
        for rows in np.split(np.argsort(groups, kind="stable"), np.cumsum(counts)[:-1]):
            exact, intervals = (np.flatnonzero(kinds[rows[0]] == kind) for kind in (0, 1))
            if len(intervals) > MOST_DIMENSIONS:
                raise MctmError(
                    f"A row has {len(intervals)} censored or ordinal responses, and the limit is "
                    f"{MOST_DIMENSIONS}."
                )
            patterns.append(Pattern(rows, np.r_[exact, intervals], len(exact)))
        return patterns
