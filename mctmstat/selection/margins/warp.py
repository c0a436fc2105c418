"""The warp that suits a response's tails and bounds."""

import numpy as np
from scipy import special

from mctmstat.model.margins.massed import Masses
from mctmstat.model.margins.warps import Warp
from mctmstat.selection.margins.frequencies import Frequencies

NEAR = 0.35  # robust standard deviations, from a bound to the 1% quantile
NEAR_IF_HIDDEN = 3  # where that quantile is a limit, so that the tail reaches further
OFFSET = 0.05  # of the distance from a bound to the 1% quantile: how far beyond it a logarithm has its pole
LIGHT_TAILS = 3  # the factor on asinh's spread that leaves a normal's tails nearly straight
LIGHT_TAIL_ROWS = 200  # with fewer, tails that look light are too often heavy
SCORES = np.linspace(-2.5, 2.5, 21)


def chosen_warp(
    found: Frequencies, rest: Frequencies, masses: Masses, is_hidden_below: bool, is_time: bool
) -> Warp:
    """A logarithm if the values come near a bound, and else whatever makes their normal scores straightest.

    `rest` are the values that are no masses. A logarithm's pole lies a little beyond its bound, so that the
    bound keeps some probability.
    """
    least, low, tenth, lower, median, upper, ninth, high, most = rest.at(
        0, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 1
    )
    spreads = [(upper - lower) / 1.349, (high - low) / 4.653, (most - least) / 6, np.ptp(found.values) / 6]
    spread = next(float(spread) for spread in spreads if spread)
    warps = [Warp("asinh", median, spread)]
    if rest.observations >= LIGHT_TAIL_ROWS:
        warps.append(Warp("asinh", median, LIGHT_TAILS * spread))
    if np.isinf(masses.low):
        return _straightest(warps, found, rest)

    # Where rows lie at a bound the transformation is finite there, and a milder logarithm will do.
    is_held_below, is_held_above = (end in masses.held for end in (masses.low, masses.high))
    below = masses.low - (
        tenth - masses.low if is_held_below else OFFSET * (low - masses.low) or OFFSET * spread
    )
    above = masses.high + (
        masses.high - ninth if is_held_above else OFFSET * (masses.high - high) or OFFSET * spread
    )
    is_near_below = is_time or low - masses.low < (NEAR_IF_HIDDEN if is_hidden_below else NEAR) * spread
    logarithms = [Warp("log", below)]
    if np.isfinite(masses.high):
        logarithms.append(Warp("logit", below, above - below))
        if masses.high - high < NEAR * spread and not is_held_above:
            return logarithms[-1]
    if is_held_below or (not is_near_below and rest.observations >= LIGHT_TAIL_ROWS):
        return _straightest(warps + logarithms, found, rest)
    return _straightest(logarithms if is_near_below else warps, found, rest)


def _straightest(warps: list[Warp], found: Frequencies, rest: Frequencies) -> Warp:
    """The warp whose values correlate best with their normal scores. The first wins a tie."""
    values = np.unique(rest.values[rest.places(special.ndtr(SCORES))])
    if len(values) < 4:
        return warps[0]
    places = np.searchsorted(found.values, values)
    scores = special.ndtri(found.cumulative[places] - found.shares[places] / 2)
    return max(warps, key=lambda warp: round(np.corrcoef(warp(values), scores)[0, 1], 9))
