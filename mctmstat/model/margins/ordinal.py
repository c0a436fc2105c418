"""The margin of an ordinal response: a threshold between each two levels."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.model.margins.margin import Margin


@dataclass(frozen=True, eq=False)
class OrdinalMargin(Margin):
    """A value is its level's place: 0, 1, 2, ..."""

    kind = "ordinal"
    is_discrete = True

    @property
    def n_levels(self) -> int:
        return self.basis.order + 2

    def position(self, y: Array) -> Array:
        below_all = y < 0
        holds_all = y > self.basis.order  # the top level has no threshold above it
        return np.where(below_all, -np.inf, np.where(holds_all, np.inf, y))

    def can_be(self, y: Array) -> Array:
        return np.ones(y.shape, dtype=bool)  # any other label has been refused

    def log_position_slope(self, t: Array) -> Array:
        return np.zeros_like(t)

    def starting_positions(self, y: Array, shares: Array) -> tuple[Array, float]:
        cumulative = np.r_[0, special.ndtr(self.basis.abscissae), 1]
        middle_scores = special.ndtri((cumulative[:-1] + cumulative[1:]) / 2)
        scores = np.nan_to_num(middle_scores[y.astype(int)], posinf=1, neginf=0)
        within_levels = max(1 - shares @ scores**2, 0)
        return scores, within_levels

    def _invert(self, theta: Array, target: Array) -> Array:
        thresholds = theta.cumsum(axis=0)
        return (thresholds < target).sum(axis=0).astype(float)
