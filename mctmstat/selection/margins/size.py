"""The size of a margin's basis. A rule sets the least, and the values' distribution may ask for more.

A fixed basis has a fixed error, which intervals shrink past. So the order grows as the fifth root of the
rows. A criterion alone would leave a bias as large as the standard error.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.inputs.design.choices import PLAIN_ORDER
from mctmstat.model.margins.bases.spline import DEGREE, Spline
from mctmstat.model.margins.options import MAX_ORDER
from mctmstat.model.margins.warps import Warp
from mctmstat.selection.margins.frequencies import Frequencies

GROWTH = 2.2  # the order, over the fifth root of the observations
# Beyond a spline's support at each end. With fewer, intervals for the outermost quantiles are too narrow.
ROWS_OUTSIDE, MOST_OUTSIDE = 15, 0.05
ROWS_BEYOND_EDGE = 2  # likewise where the values end abruptly, which a straight continuation would miss
ABRUPT = 0.5  # the last 5% of the warped values then span less than this share of the 20% before them
POLYNOMIAL_OUTSIDE = 0.01
VALUES_PER_KNOT, ROWS_PER_KNOT = 3, 6  # the fewest, so that a spline cannot follow the rounding or the noise
LEAST_SPACING = 1e-7  # of the support, for the arithmetic
LADDER = 1.3  # from one order that is tried to the next
OUTLINE = 256  # points of the distribution function, between which knots are placed


def least_order(observations: float) -> int:
    return int(np.clip(round(GROWTH * observations**0.2), 1, MAX_ORDER))


def polynomial_order(rest: Frequencies, observations: float) -> int:
    return max(min(least_order(observations), PLAIN_ORDER, len(rest) // 2), 1)


def shares_outside(rest: Frequencies, warp: Warp, observations: float) -> list[float]:
    """Of a spline's support, below and above. They fall with the rows, since the curve is straight there."""
    shares = []
    for levels in ((0, 0.05, 0.25), (1, 0.95, 0.75)):
        end, near_end, quartile = warp(np.array(rest.at(*levels)))
        is_abrupt = abs(end - near_end) < (ABRUPT - 1e-9) * abs(near_end - quartile)
        shares.append(min((ROWS_BEYOND_EDGE if is_abrupt else ROWS_OUTSIDE) / observations, MOST_OUTSIDE))
    return shares


def splines(
    rest: Frequencies, warp: Warp, support: tuple[float, float], least: int, most: int
) -> Iterator[Spline]:
    """Ever larger ones, as far as the values can carry them."""
    first, last = np.searchsorted(rest.values, support).clip(max=len(rest) - 1)
    middles = rest.cumulative - rest.shares / rest.shares.sum() / 2
    even_scores = np.linspace(special.ndtri(middles[first]), special.ndtri(middles[last]), OUTLINE)
    places = np.unique(np.r_[first, rest.places(special.ndtr(even_scores)).clip(first, last), last])
    if len(places) < 2 * VALUES_PER_KNOT:
        return
    origin, end = warp(np.array(support))
    positions = (warp(rest.values[places]) - origin) / (end - origin)
    scores = special.ndtri(middles[places])

    # Even steps in the score put knots where the rows are, and even steps in the position into the valleys.
    progress = positions + 2 * (scores - scores[0]) / (scores[-1] - scores[0])
    order = least
    while order <= most:
        steps = np.linspace(progress[0], progress[-1], order - DEGREE + 2)
        knots = np.interp(steps, progress, positions)
        n_values = np.interp(steps, progress, places)
        n_rows = np.interp(steps, progress, middles[places]) * rest.observations
        kept = _supported(n_values / VALUES_PER_KNOT, n_rows / ROWS_PER_KNOT, knots / LEAST_SPACING)
        yield Spline(len(kept) + DEGREE, tuple(knots[kept].tolist()))
        order = most + 1 if order == most else min(round(LADDER * order + 0.5), most)


def _supported(*supplies: Array) -> list[int]:
    """The places of the inner knots that stay. Each supply, (knots,) with both ends, must rise by 1 a knot.

    One interval may be empty, as in a valley, if the one before it makes up for that.
    """
    kept = [0]
    for place in range(1, len(supplies[0]) - 1):
        since = kept[-2:]
        has_enough = all(supply[place] - supply[since[0]] >= len(since) - 1e-6 for supply in supplies)
        if has_enough and all(supply[-1] - supply[place] >= 1 - 1e-6 for supply in supplies):
            kept.append(place)
    return kept[1:]
