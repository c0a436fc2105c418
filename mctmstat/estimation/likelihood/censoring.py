"""What each row says of each response: its value, an interval, or nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.normal.rectangles import MOST_DIMENSIONS, log_interval
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.mass import Pattern, patterns_of
from mctmstat.model.model import Model

# An interval below this share of the support has its midpoint's density times its width as probability,
# to nine digits. The difference of two CDFs would have fewer.
NARROW = 3e-5


@dataclass(frozen=True, eq=False)
class Censoring:
    """The ends of each value's interval, as positions on its margin's support.

    An open end is infinite, and an exact value has equal ends. Every array is `(responses, rows)`.
    """

    low: Array
    high: Array
    widths: Array  # of narrow intervals, which count as exact; zero elsewhere
    tightness: Array  # a guess at each interval's log probability that needs no parameters
    slight: Array  # a mask of the intervals that are small point masses

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "Censoring":
        assert rows.bounds is not None
        low = np.array([margin.position(y) for margin, y in zip(model.margins, rows.bounds[0], strict=True)])
        high = low.copy()
        tightness = np.full(low.shape, -np.inf)
        for j, (margin, is_exact) in enumerate(zip(model.margins, rows.exact, strict=True)):
            places = np.flatnonzero(~is_exact)
            if len(places):
                high[j, places] = margin.position(rows.bounds[1, j, places])
                ends = map(margin.basis.rough_scores, (low[j, places], high[j, places]))
                tightness[j, places] = log_interval(*ends)

        narrow = high - low < NARROW
        widths = np.where(narrow, high - low, 0)
        low[narrow] += widths[narrow] / 2  # both ends move to the midpoint
        high[narrow] = low[narrow]
        return cls(low, high, widths, tightness, model.at_slight_masses(rows) & ~narrow)

    @cached_property
    def exact(self) -> Array:
        return self.low == self.high

    @cached_property
    def two_ended(self) -> Array:
        """A mask of the intervals that are open on neither side."""
        return np.isfinite(self.high - self.low) & ~self.exact

    @property
    def missing(self) -> Array:
        return np.isinf(self.low) & np.isinf(self.high)

    @cached_property
    def anchor(self) -> Array:
        """The first finite end. For a missing response, a position that is never used."""
        without_low = np.where(np.isfinite(self.high), self.high, 0.5)
        return np.where(np.isfinite(self.low), self.low, without_low)

    def log_jacobians(self, log_position_slopes: Array) -> Array:
        """The log of the factor that takes a density in the position to the value's likelihood.

        That is the given log dt/dy for an exact value, the log width for a narrow interval, and else zero.
        """
        narrow = self.widths > 0
        log_widths = np.log(np.where(narrow, self.widths, 1))
        return np.where(narrow, log_widths, log_position_slopes * self.exact)

    @cached_property
    def patterns(self) -> list[Pattern]:
        """The rows, grouped by which responses are exact, which are intervals, and which are missing."""
        patterns = patterns_of(self.exact, self.missing)
        most = max(len(pattern.responses) - pattern.exact for pattern in patterns)
        if most > MOST_DIMENSIONS:
            raise MctmError(
                f"A row has {most} censored or ordinal responses, and the limit is {MOST_DIMENSIONS}."
            )
        return patterns
