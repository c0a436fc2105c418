"""The boundary of the smallest region of two responses that has a given probability.

It is the contour of the density at the height that `DensityLevels` gives.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError, listing, warn
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import CACHE_BUDGET, rows_at_a_time
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.density_levels import MANY_POINTS, ROUNDING, DensityLevels
from mctmstat.prediction.new_rows import NewRows

NODES = (250, 750, 2250)  # on each side of the grid, tried in turn
MOST_MISPLACED = 0.004  # the probability that a boundary may leave on the wrong side
SPECK = 12  # a ring of at most so many points is a thin tip that the grid has cut off
FRAME = 2.0  # the grid spans all points whose log density is at most this far below the height
PADDING = 0.05  # and this share of their range more


def check_has_regions(model: Model, targets: tuple[int, ...]) -> None:
    """Refuse responses that have no density in a plane."""
    names = [model.responses[j] for j in targets]
    if len(names) != 2:
        advice = f"Use .marginal({names[0]!r}, {names[1]!r}).region(...)" if names[1:] else "Use quantile"
        raise MctmError(f"region is for two responses. {advice}, or region_level for any number.")
    discrete = [model.responses[j] for j in targets if model.margins[j].is_discrete]
    if discrete:
        raise MctmError(
            f"A region has no boundary in the whole numbers or levels of {listing(discrete)}. Use "
            "region_level on each combination: those below a level make up its region."
        )


def region_table(
    law_on: Callable[[Rows], Conditional], names: list[str], level: float, new: NewRows
) -> pd.DataFrame:
    """The boundaries on all rows, indexed by (row, ring, point). An unusable row has one point of NaN."""
    rings_by_row: list[list[Array]] = [[np.full((1, 2), np.nan)]] * len(new.usable)
    for place, row in enumerate(np.flatnonzero(new.usable).tolist()):
        law = law_on(new.rows[place : place + 1])
        rings_by_row[row] = boundary(law, DensityLevels.of(law, MANY_POINTS), level)

    points = [np.empty((0, 2))]
    places = [np.empty((3, 0), dtype=int)]
    for row, rings in enumerate(rings_by_row):
        for number, ring in enumerate(rings):
            points.append(ring)
            places.append(np.array(np.broadcast_arrays(row, number, np.arange(len(ring)))))
    rows, ring_numbers, point_numbers = np.hstack(places)
    index = pd.MultiIndex.from_arrays(
        [new.index.to_flat_index()[rows], ring_numbers, point_numbers],
        names=[new.index.name or "row", "ring", "point"],
    )
    return pd.DataFrame(np.vstack(points), index, names)


def is_boundary(result: object) -> bool:
    """Whether this is a `region_table`, or a column of one."""
    return isinstance(result, pd.DataFrame | pd.Series) and result.index.names[-2:] == ["ring", "point"]


def boundary(row: Conditional, densities: DensityLevels, level: float) -> list[Array]:
    """Closed rings `(points, 2)`, the largest first, from the first grid that is fine enough."""
    import contourpy

    height = densities.height(level)
    has_density = ~row.at_masses(densities.points).any(axis=0)
    is_framed = densities.log_densities >= height - FRAME
    along_masses = _stretches(row, densities.points[:, is_framed], height)
    if not (has_density & (densities.log_densities > height)).any():
        return along_masses or [np.full((1, 2), np.nan)]
    framed = densities.points[:, is_framed & has_density]
    for count in NODES:
        x, y = (grid_nodes(margin, values, count) for margin, values in zip(row.margins, framed, strict=True))
        excess = _log_densities(row, x, y) - height
        excess = np.nan_to_num(excess, nan=-np.inf).clip(-1e3, 1e3)
        excess[[0, -1]] = excess[:, [0, -1]] = -1e3  # closes a ring that reaches the edge of what can occur
        rings = contourpy.contour_generator(x, y, excess, line_type="Separate").lines(0.0)
        is_inside = interpolated(x, y, excess, densities.points) > 0
        misplaced = densities.weights @ (has_density & (is_inside != (densities.log_densities > height)))
        whole = [np.asarray(ring) for ring in rings if len(ring) > SPECK]
        if misplaced < MOST_MISPLACED and 0 < len(whole) == len(rings):
            break
    if misplaced >= MOST_MISPLACED:
        warn(
            f"The {100 * level:g}% region is too thin to trace well: its boundary leaves {misplaced:.1%} of "
            "the probability on the wrong side. region_level tells for any point whether it lies inside."
        )
    return sorted(whole, key=_area, reverse=True) + along_masses or [np.full((1, 2), np.nan)]


def _stretches(row: Conditional, framed: Array, height: float) -> list[Array]:
    """The parts of the region that lie on point masses, each as a ring `(3, 2)` without area."""
    rings = []
    for side, margin in enumerate(row.margins):
        other = row.margins[1 - side]
        for value in np.intersect1d(margin.mass_values, framed[side]):
            along = framed[1 - side, framed[side] == value]
            corners = np.intersect1d(other.mass_values, along) if side == 0 else np.empty(0)
            along = along[~other.is_mass(along)]
            lines = list(corners[:, None]) + ([grid_nodes(other, along, NODES[1])] if len(along) else [])
            for nodes in lines:
                points = np.insert(nodes[None], side, value, axis=0)
                is_inside = row[np.zeros(len(nodes), dtype=int)].log_height(points) >= height - ROUNDING
                starts, stops = (
                    np.flatnonzero(np.diff(is_inside, prepend=False, append=False)).reshape(-1, 2).T
                )
                rings += [
                    points.T[[start, stop - 1, start]] for start, stop in zip(starts, stops, strict=True)
                ]
    return rings


def grid_nodes(margin: Margin, values: Array, count: int) -> Array:
    """Rising values of one response: half follow its probability, and half are even after the warp."""
    quantiles = np.quantile(values, np.linspace(0, 1, count // 2))
    nodes = np.unique(np.r_[even_nodes(margin, values, count // 2), quantiles[np.isfinite(quantiles)]])
    return nodes[~margin.is_mass(nodes)]


def even_nodes(margin: Margin, values: Array, count: int) -> Array:
    """Rising values of one response that are even after the warp, and reach a little beyond these."""
    assert isinstance(margin, ContinuousMargin)
    low, high = margin.smooth.position(np.array([values.min(), values.max()]))
    padding = PADDING * (high - low)
    nodes = margin.smooth.response_at(np.linspace(low - padding, high + padding, count))
    nodes = nodes.clip(*margin.open_range)
    return np.unique(nodes[np.isfinite(nodes)])


def _log_densities(row: Conditional, x: Array, y: Array) -> Array:
    """The log density on the grid, (y's nodes, x's nodes). Each margin is evaluated once for each node."""
    scores = []
    log_slopes = []
    for j, nodes in zip(row.targets, (x, y), strict=True):
        rows = row.rows[np.zeros(len(nodes), dtype=int)]
        z, log_slope = row.model.margins[j].normal_score(row.params[row.model.slices[j]], nodes, rows)
        scores.append(z)
        log_slopes.append(log_slope)

    logs = log_slopes[0] + log_slopes[1][:, None]
    for span in spans(len(y), rows_at_a_time(len(x), CACHE_BUDGET)):
        z = np.array(np.meshgrid(scores[0], scores[1][span])).reshape(2, -1)
        law = row.law[np.zeros(z.shape[1], dtype=int)]
        with np.errstate(all="ignore"):
            logs[span] += law.log_mass(z, z, np.ones(2, dtype=bool)).reshape(-1, len(x))
    return logs


def interpolated(x: Array, y: Array, values: Array, points: Array) -> Array:
    """The grid's `values` (y's nodes, x's nodes) at `points` (2, points). Outside it they are zero."""
    from scipy.interpolate import interpn

    return np.asarray(interpn((y, x), values, points[::-1].T, bounds_error=False, fill_value=0))


def _area(ring: Array) -> float:
    x, y = (ring - ring[0]).T
    return abs(float(x[:-1] @ y[1:] - x[1:] @ y[:-1])) / 2
