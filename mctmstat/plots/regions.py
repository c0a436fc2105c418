"""The regions of highest density of two responses, over the rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.distribution.conditional import Conditional
from mctmstat.distribution.density_levels import MANY_POINTS, DensityLevels
from mctmstat.distribution.regions import boundary
from mctmstat.formulas.expressions import columns_of
from mctmstat.plots.style import VERMILION, label, one_axes
from mctmstat.plots.sweep import caption, checked_at, matching_rows
from mctmstat.plots.view import View, response_places
from mctmstat.results.fit import Fit
from mctmstat.rows.rows import Rows
from mctmstat.tables.table import Table

AVERAGED_ROWS = 60  # over whose covariates a pair's density is averaged
SHARES = [0.95, 0.8, 0.5]
LINE_WIDTH = 1.2


def contours(
    fit: Fit,
    x: str | None = None,
    y: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """Two responses, with the regions that hold 50%, 80% and 95% of their fitted density.

    Parameters
    ----------
    fit : Fit
    x, y : str, optional
        The responses. By default the first two.
    at : dict, optional
        Values of covariates. Only the matching rows are drawn: those of a factor's level, and those nearest
        to a number. The density is averaged over those rows' other covariates. If it names all, the lines
        are those of `Distribution.region`.
    data : table, optional
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    view = View.of(fit, data)
    design = view.design
    a, b = response_places(design, x, y)
    blocks = design.model.margins[a].blocks | design.model.margins[b].blocks
    if design.model.family.covariates:
        blocks.add(design.model.family.covariates.block)
    every_block = range(len(design.blocks))
    at = checked_at(at, columns_of(design.expressions_in(every_block).values()))

    shown = held = view.rows
    remark = ""
    if at:
        table, rows = view.paired([])
        places, remark = matching_rows(design, table, at)
        if not len(places):
            raise MctmError(
                f"No row of the fit has those levels{caption(at)}. Use fit.region for its numbers."
            )
        shown = rows[places]
        moved, usable = design.encode(Table(table.iloc[places].assign(**at)), [], every_block)
        if not usable.all():
            raise MctmError(f"The model has no value{caption(at)}.")
        held = replace(shown, covariates=moved.covariates)

    ax = one_axes(ax)
    view.scatter(ax, a, b, rows=shown)
    is_one_law = set(columns_of(design.expressions_in(blocks).values())) <= set(at)
    if is_one_law and not any(design.model.margins[j].is_discrete for j in (a, b)):
        _draw_regions(ax, fit, view, (a, b), held[:1])
    else:
        draw_averaged_regions(ax, fit, view, (a, b), held, nodes=120)
    if at and not any(design.responses[j].levels for j in (a, b)):
        _frame_lines_and_rows(ax)
    title = f"Data, and the fit's 50%, 80% and 95% regions{caption(at)}{remark}"
    label(ax, fit.responses[a], fit.responses[b], title)
    return ax


def _draw_regions(ax: Any, fit: Fit, view: View, pair: tuple[int, int], row: Rows) -> None:
    """Draw those of the law on one row."""
    from matplotlib.contour import ContourSet

    law = Conditional.of(fit._design.model, fit._working, pair, (), row)
    spread = DensityLevels.of(law, MANY_POINTS)
    rings = [boundary(law, spread, share) for share in SHARES]
    ContourSet(
        ax, np.exp([spread.height(share) for share in SHARES]), rings, colors=VERMILION, linewidths=LINE_WIDTH
    )
    ax.set(xlim=view.limits(pair[0]), ylim=view.limits(pair[1]))


def draw_averaged_regions(
    ax: Any, fit: Fit, view: View, pair: tuple[int, int], rows: Rows, nodes: int
) -> None:
    """Draw those of the density averaged over the rows' covariates, from so many nodes on each side."""
    a, b = pair
    x, y = np.meshgrid(view.grid(a, nodes), view.grid(b, nodes))
    points = np.array([view.values_at(a, x), view.values_at(b, y)]).reshape(2, -1)
    distinct, copies = np.unique(points, axis=1, return_inverse=True)
    density = average_density(fit, rows, pair, distinct, AVERAGED_ROWS)[copies]

    # A region takes the densest cells, until it holds its share.
    areas = np.outer(np.gradient(y[:, 0]), np.gradient(x[0])).ravel()
    densest_first = np.argsort(-density)
    masses = np.cumsum((density * areas)[densest_first])
    heights = np.interp(SHARES, masses, density[densest_first])
    heights *= 1 + 1e-9 * np.array([-3, -2, -1])  # they must rise strictly, even on a flat density
    ax.set(xlim=view.limits(a), ylim=view.limits(b))
    if heights[0] > 0:
        ax.contour(x, y, density.reshape(x.shape), heights, colors=VERMILION, linewidths=LINE_WIDTH)


def _frame_lines_and_rows(ax: Any) -> None:
    """Narrow the axes to what is drawn, which for a few rows is a small part of all the rows' range."""
    dots, *lines = ax.collections[-2:]
    paths = [path.vertices for own in lines for path in own.get_paths()]
    points = np.vstack([np.asarray(dots.get_offsets()), *paths])
    if len(points) < 2 or not lines:
        return
    for axis, values, set_limits in zip(
        (ax.xaxis, ax.yaxis), points.T, (ax.set_xlim, ax.set_ylim), strict=True
    ):
        if axis.get_scale() == "log":
            values = values[values > 0]
        scale = axis.get_transform()
        low, high = scale.transform([np.nanmin(values), np.nanmax(values)])
        if low < high:
            set_limits(scale.inverted().transform([low - (high - low) / 20, high + (high - low) / 20]))


def average_density(fit: Fit, rows: Rows, targets: tuple[int, ...], points: Array, most_rows: int) -> Array:
    """The fitted density `(points,)` at `(targets, points)`, averaged over some of the rows' covariates."""
    model = fit._design.model
    has_covariates = model.family.covariates or any(model.margins[j].blocks for j in targets)
    count = most_rows if has_covariates else 1
    usable = rows[np.flatnonzero(rows.known[list(targets)].all(axis=0))]
    chosen = usable[usable.representative_places(targets[0], count)]
    conditional = Conditional.of(model, fit._working, targets, (), chosen)
    once_per_point = conditional[np.repeat(np.arange(count), points.shape[1])]
    densities = np.exp(once_per_point.log_density(np.tile(points, count)))
    return densities.reshape(count, -1).mean(axis=0)
