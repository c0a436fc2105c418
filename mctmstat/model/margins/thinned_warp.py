"""A warp that all but stands still beside the point masses of rounded data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.margins.warps import Warp

THINNING = 0.002  # of the density in a gap. With none at all, a later value there would be impossible


@dataclass(frozen=True)
class ThinnedWarp(Warp):
    """A mass at 40 hours stands for all that rounds to 40, so the density must leave that gap free."""

    gaps: tuple[tuple[float, float], ...] = ()  # each one's ends in the response's units, rising

    @property
    def breaks(self) -> Array:
        return np.ravel(self.gaps)

    @cached_property
    def _plain(self) -> Warp:
        return Warp(self.kind, self.centre, self.spread)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The gaps' ends after the plain warp, and how much is taken out up to each. Both are (2 * gaps,)."""
        ends = self._plain(np.array(self.gaps))
        taken = (1 - THINNING) * np.cumsum(ends[:, 1] - ends[:, 0])
        return ends.ravel(), np.column_stack([np.r_[0, taken[:-1]], taken]).ravel()

    def __call__(self, y: Array) -> Array:
        u = self._plain(y)
        return u - np.interp(u, *self._ends)

    def _restored(self, u: Array) -> Array:
        """The plain warp's value where this one has u."""
        ends, taken = self._ends
        return u + np.interp(u, ends - taken, taken)

    def inverse(self, u: Array) -> Array:
        return self._plain.inverse(self._restored(u))

    def log_slope(self, u: Array) -> Array:
        ends, taken = self._ends
        is_in_gap = np.searchsorted(ends - taken, u) % 2
        return self._plain.log_slope(self._restored(u)) + np.log(THINNING) * is_in_gap

    def total_log_slope(self, y: Array, weights: Array) -> float:
        return float(self.log_slope(self(y)) @ weights)
