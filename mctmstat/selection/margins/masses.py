"""A response's bounds and point masses. They depend on its values alone, so that its models compare."""

from itertools import pairwise

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import BadRows, MctmError, listing
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.responses.response import Response
from mctmstat.model.margins.massed import Masses
from mctmstat.model.margins.options import MarginOptions
from mctmstat.model.margins.warps import DOMAINS
from mctmstat.selection.margins.frequencies import SLACK, Frequencies

LEAST_ROWS, LEAST_SHARE = 10, 0.02  # of a pile
NEIGHBOURS = 3  # on each side, that a pile must stand out from
FEW_VALUES = 8  # up to which a response is discrete
COARSE_COUNTS, COARSE_ROUNDING = 0.1, 0.3  # the share of one value from which counts, and any values, are too
LEAST_DISCRETE_ROWS = 5
LEAST_BOUND_ROWS = 25  # or half of all, before a pile at the least or largest value rules out any beyond


def natural_bounds(response: Response, profile: Profile, asked: MarginOptions) -> tuple[float, float]:
    """Those that were asked for; or else 0 if no value is negative, and 1 too for shares."""
    if not isinstance(asked.bounds, str):
        low, high = asked.bounds
    else:
        least, most = profile.at(0, 1)
        is_share = least >= 0 and most <= 1 and response.censoring in (None, "left")
        low = 0.0 if least >= 0 else -np.inf
        high = 1.0 if is_share else np.inf
    lowest, highest = DOMAINS.get(asked.warp, (-np.inf, np.inf))  # a warp's own bound needs no other
    return (low if low > lowest else -np.inf), (high if high < highest else np.inf)


def check_within(name: str, bounds: Bounds, low: float, high: float) -> None:
    """Refuse rows that lie outside the bounds that were asked for."""
    is_outside = (bounds.high < low) | (bounds.low > high) | ((bounds.low == high) & (bounds.high > high))
    if is_outside.any():
        ends = ", ".join(f"{end:g}" if np.isfinite(end) else "None" for end in (low, high))
        remedy = "Widen the bounds, or drop those rows."
        raise BadRows(f"{name!r} lies outside its bounds ({ends})", is_outside, remedy)


def check_held(name: str, masses: tuple[float, ...], found: Frequencies | None) -> None:
    """Refuse masses that were asked for, and that no row has."""
    unseen = [value for value in masses if found is None or value not in found.values]
    if unseen:
        raise MctmError(
            f"masses names {listing(unseen)}, which no row of {name!r} has exactly. Leave that out, or give "
            "each response its own masses in a dict."
        )


def piles(found: Frequencies) -> Array:
    """The values that far more rows have than their neighbours. Evenly rounded data has none."""
    is_pile = _is_frequent(found, LEAST_ROWS)
    ends = [0, -1]
    is_pile[ends] &= (found.repeats[ends] >= LEAST_BOUND_ROWS) | (found.shares[ends] >= 0.5)
    for place in np.flatnonzero(is_pile):
        below = found.repeats[max(place - NEIGHBOURS, 0) : place]
        above = found.repeats[place + 1 : place + 1 + NEIGHBOURS]
        usual = max(np.median(np.r_[below, above]), np.r_[below[-1:], above[:1]].min())
        is_pile[place] = found.repeats[place] > 2 * usual + 3 * np.sqrt(2 * usual)
    return found.values[is_pile]


def is_discrete(found: Frequencies, masses: Array) -> bool:
    """Whether the values beside these masses are too coarse for a density, as ratings are."""
    rest = found.without(masses)
    if not len(rest) or len(found) <= FEW_VALUES:
        return True
    is_count = 0 <= found.values[0] <= np.diff(found.values).min() * (1 + SLACK)
    return bool(rest.shares.max() >= (COARSE_COUNTS if is_count else COARSE_ROUNDING) - SLACK)


def frequent_values(found: Frequencies) -> Array:
    """Those that are masses in a discrete response. The rare ones are left to a density."""
    return found.values[_is_frequent(found, LEAST_DISCRETE_ROWS)]


def tie_behind(found: Frequencies, place: int, gap: float, masses: Array) -> float | None:
    """A value near this place that so many rows have that it may cause this gap, and that is no mass yet."""
    near = np.arange(max(place - 1, 0), min(place + 3, len(found)))
    near = near[~np.isin(found.values[near], masses) & (found.repeats[near] >= LEAST_ROWS)]
    if not len(near) or found.is_grouped:
        return None
    largest = near[np.argmax(found.shares[near].round(12))]
    return float(found.values[largest]) if found.shares[largest] >= gap / 2 else None


def _is_frequent(found: Frequencies, least_rows: int) -> Array:
    return (found.repeats >= least_rows) & (found.shares >= LEAST_SHARE - SLACK)


def with_bounds(
    values: Array,
    bounds: tuple[float, float],
    found: Frequencies | None,
    profile: Profile,
    are_named: bool = False,
) -> Masses | None:
    """The masses at these values. One that no row lies beyond is a bound itself, unless those are named."""
    low, high = bounds
    least, most = profile.at(0, 1)
    is_hidden_below, is_hidden_above = (share > 0 for share in profile.open_shares)
    if least in values and not (is_hidden_below or are_named):
        low = least
    if most in values and not (is_hidden_above or are_named):
        high = most
    inner = tuple(value for value in values.tolist() if low < value < high)
    candidates = Masses(low, high, inner).values
    if not len(candidates):
        return None
    if found is None:
        return Masses(low, high, inner)
    held = candidates[found.values.take(np.searchsorted(found.values, candidates), mode="clip") == candidates]
    places = np.searchsorted(found.values, held)
    cumulative = np.r_[0, found.cumulative]
    spans = tuple(zip(cumulative[places].tolist(), cumulative[places + 1].tolist(), strict=True))
    return Masses(low, high, inner, tuple(held.tolist()), len(held) == len(found), spans)


def rounding_gaps(found: Frequencies, masses: Masses) -> tuple[tuple[float, float], ...]:
    """The stretches that round to a mass: to halfway to each neighbouring value, if that is tied too."""
    if found.is_grouped or masses.hold_all:
        return ()
    places = np.searchsorted(found.values, masses.held)
    is_tied = found.repeats > 1
    halves = []
    for place in places.tolist():
        value = float(found.values[place])
        for neighbour in (place - 1, place + 1):
            if 0 <= neighbour < len(found) and is_tied[neighbour]:
                halfway = (value + float(found.values[neighbour])) / 2
                halves.append((min(value, halfway), max(value, halfway)))
    gaps = halves[:1]
    for (_, end), (start, next_end) in pairwise(halves):
        if start == end:
            gaps[-1] = (gaps[-1][0], next_end)
        else:
            gaps.append((start, next_end))
    return tuple(gaps)
