"""What a margin needs to know of its response's values, and the warp and knots that follow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.model.margins.warps import Warp

_EVEN_SCORES = special.ndtr(np.linspace(-3, 3, 121)).round(9)
PROBABILITIES = np.unique([0, 0.01, 0.25, 0.5, 0.75, 0.99, 1, *_EVEN_SCORES])
HIDDEN_TAIL = 0.01  # the share of censored rows from which a tail counts as hidden


class SortedValues(NamedTuple):
    """A variable's values in rising order. Each is a row, or stands for several equal or near ones."""

    values: Array
    cumulative: Array  # the weight up to and including each
    counts: Array | None = None  # of the rows behind each; None if that is always one
    is_grouped: bool = False  # whether a value may be the mean of near ones

    @classmethod
    def of(cls, values: Array, weights: Array) -> "SortedValues":
        if (weights == weights[0]).all():  # sorting alone is five times faster
            return cls(np.sort(values), np.arange(1.0, len(values) + 1))
        order = np.argsort(values)
        return cls(values[order], np.cumsum(weights[order]))

    def quantiles(self) -> Array:
        """At `PROBABILITIES`: the inverse CDF, averaged on its flat steps. A weight of 2 equals a repeat."""
        targets = PROBABILITIES * self.cumulative[-1]
        last = len(self.values) - 1
        below = np.searchsorted(self.cumulative, targets * (1 - 1e-10)).clip(max=last)
        above = np.searchsorted(self.cumulative, targets * (1 + 1e-10)).clip(max=last)
        return (self.values[below] + self.values[above]) / 2


@dataclass(frozen=True, eq=False)
class Profile:
    """A response over all the rows. A coreset keeps it, so that its margins are the full data's."""

    quantiles: Array  # at `PROBABILITIES`
    shares: Array | None = None  # of an ordinal response's levels
    open_shares: tuple[float, float] = (0.0, 0.0)  # of rows that are censored from below and from above
    totals: Array | None = None  # as `Bounds.totals`; None for an ordinal response, and in files of format 1

    def at(self, *probabilities: float) -> list[float]:
        """The quantiles at any probabilities."""
        return np.interp(probabilities, PROBABILITIES, self.quantiles).tolist()

    @property
    def censored_sides(self) -> tuple[bool, bool]:
        """Whether enough rows are censored from below, and from above, to hide that tail."""
        below, above = self.open_shares
        return below > HIDDEN_TAIL, above > HIDDEN_TAIL

    def distances_beyond(self, values: Array) -> Array:
        """How far values lie outside the data's range, in widths of that range. Negative inside it."""
        least, most = self.at(0, 1)
        return np.maximum(least - values, values - most) / (most - least)

    @property
    def uncensored(self) -> tuple[float, float]:
        """The probabilities between which the quantiles are not piled up at a censoring limit."""
        below, above = self.censored_sides
        first = PROBABILITIES[self.quantiles == self.quantiles[0]][-1] if below else 0.0
        last = PROBABILITIES[self.quantiles == self.quantiles[-1]][0] if above else 1.0
        return first, last

    def warp(self, kind: str | None) -> Warp:
        """The warp of this kind, centred at the median and scaled by a robust spread where it takes those."""
        if kind not in ("asinh", None):
            return Warp(kind)
        first, last = self.uncensored
        shares = first + (last - first) * np.array([0, 0.01, 0.25, 0.5, 0.75, 0.99, 1])
        least, low, lower, median, upper, high, most = self.at(*shares)
        # Ties can make the inner ranges zero. Each is scaled to estimate a normal's standard deviation.
        spreads = [(upper - lower) / 1.349, (high - low) / 4.653, (most - least) / 6]
        return Warp(kind, median, next((spread for spread in spreads if spread), 0.0))

    def knots(self, warp: Warp, support: tuple[float, float], count: int) -> Array:
        """Positions within the support: the quantiles for equally spaced normal scores."""
        first = np.searchsorted(self.quantiles, support[0])
        last = np.searchsorted(self.quantiles, support[1], side="right") - 1
        first_score, last_score = special.ndtri(
            PROBABILITIES[np.clip([first, last], 1, len(PROBABILITIES) - 2)]
        )
        scores = np.linspace(first_score, last_score, count + 2)[1:-1]
        knots = np.array(self.at(*special.ndtr(scores)))
        low, high = warp(np.array(support))
        return (warp(knots) - low) / (high - low)
