"""The plain model's margins, and those that the options name. They need only a response's quantiles."""

import math
from functools import partial

import numpy as np

from mctmstat.core.errors import MctmError, warn
from mctmstat.inputs.design.choices import PLAIN_ORDER, MarginChoice
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.count import Count
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.responses.response import Response
from mctmstat.model.margins.bases import BASES
from mctmstat.model.margins.bases.basis import Basis
from mctmstat.model.margins.bases.bernstein import Bernstein
from mctmstat.model.margins.options import AUTO, MarginOptions, Support
from mctmstat.model.margins.warps import COUNT_WARP, DOMAINS, Warp

LEAST_COUNT_WIDTH = 3  # of a count's default support, as far as the counts go
LEAST_SUPPORT = 0.05  # of the interquartile range. On less, the floors of theta force too steep a curve


def plain_margin(response: Response, bounds: Bounds, profile: Profile, asked: MarginOptions) -> MarginChoice:
    """What was asked, checked against the values, and for the rest polynomials of order 6 after "asinh"."""
    if isinstance(response, Count):
        warp = Warp(COUNT_WARP)
        support = _count_support(response.name, profile, asked.support)
    else:
        kind = "asinh" if asked.warp == AUTO else asked.warp
        _check_domain(response.name, bounds, kind)
        warp = profile.warp(kind)
        support = _support(response.name, profile, asked.support, kind)
    basis = named_basis(response, profile, warp, support, asked.basis, asked.order or PLAIN_ORDER)
    return MarginChoice(warp, support, basis)


def named_basis(
    response: Response, profile: Profile, warp: Warp, support: tuple[float, float], name: str, order: int
) -> Basis:
    """The basis of this name and order. A count's has no more coefficients than its support has values."""
    if isinstance(response, Count):
        least, most = profile.at(0, 1)
        seen = math.floor(min(support[1], most - 1)) - math.ceil(max(support[0], least)) + 1
        order = min(order, max(seen - 1, 1))
    kind = BASES[name] if name != AUTO and order >= BASES[name].least_order else Bernstein
    return kind.for_data(order, partial(response.knots, profile, warp, support))


def _check_domain(name: str, bounds: Bounds, warp: str | None) -> None:
    """An interval may reach past the warp's domain, but not lie outside it."""
    least, most = DOMAINS[warp]
    if np.isinf(least):
        return
    count = np.count_nonzero((bounds.high <= least) | (bounds.low >= most))
    if count:
        outside = "at or below 0" if warp == "log" else "not strictly between 0 and 1"
        raise MctmError(
            f"warp={warp!r} does not suit {name!r}: {count:,} of its values are {outside}. Use the "
            "default warp."
        )


def default_support(profile: Profile) -> tuple[float, float]:
    """From the 1% to the 99% quantile, but on a censored side a tenth of the rows short of the limit.

    The tail beyond the limit has no values of its own, so its slope must come from those rows.
    """
    first, last = profile.uncensored
    below, above = profile.censored_sides
    tenth = (last - first) / 10
    low, high = profile.at(first + tenth if below else 0.01, last - tenth if above else 0.99)
    if low >= high:
        low, high = profile.at(0, 1)
    return low, high


def _support(name: str, profile: Profile, asked: Support, warp: str | None) -> tuple[float, float]:
    if isinstance(asked, tuple):
        _check_support(name, profile, asked, warp)
        return asked
    low, high = default_support(profile) if asked is None else profile.at(0, 1)

    # Rows may be censored on the edge of a warp's domain, where they say nothing.
    least, most = DOMAINS[warp]
    inside = profile.quantiles[(least < profile.quantiles) & (profile.quantiles < most)]
    if low <= least and len(inside):
        low = float(inside[0])
    if high >= most and len(inside):
        high = float(inside[-1])
    return low, high


def _check_support(name: str, profile: Profile, support: tuple[float, float], warp: str | None) -> None:
    low, high = support
    domain = DOMAINS[warp]
    if low <= domain[0] or high >= domain[1]:
        raise MctmError(f"With warp={warp!r} the support of {name!r} must lie inside {domain}.")
    lower, upper = profile.at(0.25, 0.75)
    if lower == upper:  # most rows are tied
        lower, upper = np.quantile(np.unique(profile.quantiles), [0.25, 0.75])
    if domain[0] < lower and upper < domain[1]:
        start, stop, first, third = profile.warp(warp)(np.array([low, high, lower, upper]))
        if stop - start < LEAST_SUPPORT * (third - first):
            raise MctmError(
                f"The support of {name!r}, {low:g} to {high:g}, is tiny beside its values, most of which "
                f"run from {lower:g} to {upper:g}. Give it in the response's units, or leave it out."
            )
    least, most = profile.at(0, 1)
    covered = max(min(most, high) - max(least, low), 0) / (high - low)
    if covered < 1 / 3:
        warn(
            f"The values of {name!r}, {least:g} to {most:g}, cover {covered:.0%} of its support, {low:g} "
            f"to {high:g}. Its margin is stiff and its tails are guesses: narrow the support."
        )


def _count_support(name: str, profile: Profile, asked: Support) -> tuple[float, float]:
    if asked is None:
        least, low, high, most = profile.at(0, 0.01, 0.99, 1)
        high = min(max(math.ceil(high), math.floor(low) + LEAST_COUNT_WIDTH), most)
        return max(min(math.floor(low), high - LEAST_COUNT_WIDTH), least), high
    if isinstance(asked, tuple) and asked[0] < 0:
        raise MctmError(f"The support of the count {name!r} cannot start below 0.")
    return _support(name, profile, asked, warp=None)
