"""What a margin needs to know of its response's values: their quantiles, and their ties."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, warn
from mctmstat.design.options import MarginOptions
from mctmstat.margins.bases import Basis, Bernstein, Spline, Thresholds
from mctmstat.margins.warps import DOMAINS, Warp

PROBABILITIES = np.unique(
    [0, 0.01, 0.25, 0.5, 0.75, 0.99, 1, *special.ndtr(np.linspace(-3, 3, 121)).round(9)]
)
HEAVY_TIES = 0.15
FEW_VALUES = 10


@dataclass(frozen=True, eq=False)
class Profile:
    """The quantiles of all the rows. A coreset keeps them, so that its margins are the full data's."""

    quantiles: Array
    shares: Array | None = None  # of an ordinal response's levels
    open_shares: tuple[float, float] = (0.0, 0.0)  # of rows that are censored from below and from above

    @classmethod
    def of(
        cls,
        name: str,
        y: Array,
        weights: Array,
        levels: list[Any] | None,
        ties_expected: bool,
        rows: int | None = None,
    ) -> "Profile":
        """`rows` is their number, when `y` is only a summary of them."""
        if (weights == weights[0]).all():  # sorting alone is five times faster
            ordered, cumulative = np.sort(y), np.arange(1.0, len(y) + 1)
        else:
            order = np.argsort(y)
            ordered, cumulative = y[order], np.cumsum(weights[order])
        if ordered[0] == ordered[-1]:
            value = repr(levels[0]) if levels else f"{ordered[0]:g}"
            raise MctmError(f"The response {name!r} is constant: every value is {value}. Leave it out.")
        if not (levels or ties_expected):
            _warn_of_ties(name, ordered, cumulative, rows or len(y))
        # The inverse CDF, averaged on its flat steps: a weight of 2 then equals a repeated row.
        targets = PROBABILITIES * cumulative[-1]
        below, above = (
            np.searchsorted(cumulative, targets * nudge).clip(max=len(y) - 1)
            for nudge in (1 - 1e-10, 1 + 1e-10)
        )
        shares = np.bincount(y.astype(int), weights) / weights.sum() if levels else None
        return cls((ordered[below] + ordered[above]) / 2, shares)

    def with_censoring(self, kinds: Array) -> "Profile":
        return replace(self, open_shares=(float(kinds[0] / kinds.sum()), float(kinds[1] / kinds.sum())))

    def at(self, *probabilities: float) -> list[float]:
        return np.interp(probabilities, PROBABILITIES, self.quantiles).tolist()

    def shape(self, name: str, options: MarginOptions) -> tuple[Warp, tuple[float, float], Basis]:
        """A margin's warp, support and basis. An ordinal one has a threshold between each two levels."""
        if self.shares is not None:
            scores = special.ndtri(np.cumsum(self.shares)[:-1].clip(1e-15, 1 - 1e-15))
            return Warp(None), (0.0, 1.0), Thresholds(len(scores) - 1, tuple(scores.tolist()))
        warp, support = self.warp(options.warp), self.support(name, options)
        return warp, support, self.basis(options, warp, support)

    @property
    def censored_sides(self) -> tuple[bool, bool]:
        """Whether enough rows are censored from below, and from above, to hide that tail."""
        below, above = self.open_shares
        return below > 0.01, above > 0.01

    @property
    def _uncensored(self) -> tuple[float, float]:
        """The probabilities between which the quantiles are not piled up at a censoring limit."""
        below, above = self.censored_sides
        first = PROBABILITIES[self.quantiles == self.quantiles[0]][-1] if below else 0.0
        return first, PROBABILITIES[self.quantiles == self.quantiles[-1]][0] if above else 1.0

    def warp(self, kind: str | None) -> Warp:
        if kind in ("log", "logit"):
            return Warp(kind)
        first, last = self._uncensored
        shares = first + (last - first) * np.array([0, 0.01, 0.25, 0.5, 0.75, 0.99, 1])
        least, low, lower, median, upper, high, most = self.at(*shares)
        # Ties can make the inner ranges zero. Each is scaled to estimate a normal's standard deviation.
        return Warp(kind, median, (upper - lower) / 1.349 or (high - low) / 4.653 or (most - least) / 6)

    @property
    def default_support(self) -> tuple[float, float]:
        """On a censored side it stops a tenth of the rows short of the limit.

        The tail beyond the limit has no values of its own, so its slope must come from those rows.
        """
        least, most = self.at(0, 1)
        (first, last), (below, above) = self._uncensored, self.censored_sides
        margin = (last - first) / 10
        low, high = self.at(first + margin if below else 0.01, last - margin if above else 0.99)
        return (low, high) if low < high else (least, most)

    def support(self, name: str, options: MarginOptions) -> tuple[float, float]:
        least, most = self.at(0, 1)
        if options.support in (None, "range"):
            return self.default_support if options.support is None else (least, most)
        low, high = options.support
        domain = DOMAINS[options.warp]
        if low <= domain[0] or high >= domain[1]:
            raise MctmError(f"With warp={options.warp!r} the support of {name!r} must lie inside {domain}.")
        covered = max(min(most, high) - max(least, low), 0) / (high - low)
        if covered < 1 / 3:
            warn(
                f"The values of {name!r}, {least:g} to {most:g}, cover {covered:.0%} of its support, {low:g} "
                f"to {high:g}. Its margin is stiff and its tails are guesses: narrow the support."
            )
        return low, high

    def basis(self, options: MarginOptions, warp: Warp, support: tuple[float, float]) -> Basis:
        """A spline's knots are the quantiles for equally spaced normal scores."""
        if options.basis != "spline":
            return Bernstein(options.order)
        below = np.searchsorted(self.quantiles, support[0])
        above = np.searchsorted(self.quantiles, support[1], side="right") - 1
        ends = special.ndtri(PROBABILITIES[np.clip([below, above], 1, len(PROBABILITIES) - 2)])
        places = self.at(*special.ndtr(np.linspace(ends[0], ends[1], options.order - 1)[1:-1]))
        low, high = warp(np.array(support))
        wanted = (warp(np.array(places)) - low) / (high - low)
        return Spline(options.order, tuple(_spread_out(wanted).tolist()))


def _spread_out(knots: Array) -> Array:
    """Keep knots apart. Ties would stack them, and the density could then grow without bound there."""
    gaps = np.diff(np.sort(knots.clip(0, 1)), prepend=0, append=1)
    gaps = np.maximum(gaps, 0.1 / len(gaps))
    return (np.cumsum(gaps) / gaps.sum())[:-1]


def _warn_of_ties(name: str, ordered: Array, cumulative: Array, rows: int) -> None:
    # A heavy tie spans one of these probes.
    probes = np.searchsorted(cumulative, np.linspace(0, 1, 21)[:-1] * cumulative[-1])
    starts, stops = (np.searchsorted(ordered, ordered[probes], side=side) for side in ("left", "right"))
    shares = (cumulative[stops - 1] - np.where(starts > 0, cumulative[starts - 1], 0)) / cumulative[-1]
    shares[(stops - starts if rows == len(ordered) else shares * rows) < 5] = 0
    worst = shares.argmax()
    few = shares[worst] > 0 and np.count_nonzero(ordered[1:] != ordered[:-1]) < FEW_VALUES
    if shares[worst] >= HEAVY_TIES or few:
        warn(
            f"The response {name!r} has heavy ties: {shares[worst]:.0%} of its values are "
            f"{ordered[probes[worst]]:g}. It is fitted as continuous, which weakens its correlations and "
            f"blurs its density. Make it ordinal with ordered({name}), or censored with Surv() at a limit."
        )
