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
from mctmstat.plots.averages import average_surface
from mctmstat.plots.style import VERMILION, label, one_axes
from mctmstat.plots.sweep import aside, block_columns, caption, checked_at
from mctmstat.plots.view import View, explain_censored, response_places
from mctmstat.results.fit import Fit
from mctmstat.rows.rows import Rows
from mctmstat.tables.table import Table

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
        The rows of the fit, when it no longer has them.
    ax : Axes, optional
        Where to draw. By default on a new figure.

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
    every_block = set(range(len(design.blocks)))
    at = checked_at(at, block_columns(design, every_block))

    shown = held = view.rows
    remark = ""
    if at:
        table, shown, remark = view.matching(at)
        if table.empty:
            raise MctmError(
                f"No row of the fit has those levels{caption(at)}. Use fit.region for its numbers."
            )
        moved, usable = design.encode(Table(table.assign(**at)), [], every_block)
        if not usable.all():
            raise MctmError(f"The model has no value{caption(at)}.")
        held = replace(shown, covariates=moved.covariates)

    ax = one_axes(ax)
    points = view.scatter(ax, a, b, rows=shown)
    is_one_law = set(block_columns(design, blocks)) <= set(at)
    if is_one_law and not any(design.model.margins[j].is_discrete for j in (a, b)):
        lines = _draw_regions(ax, fit, view, (a, b), held[:1])
    else:
        lines = draw_averaged_regions(ax, fit, view, (a, b), held, nodes=140)
    has_levels = any(design.responses[j].levels for j in (a, b))
    if at and not has_levels:  # a few rows take a small part of the range
        _frame(ax, np.vstack([points, *(path.vertices for path in lines.get_paths())]))
    title = f"Data, and the fit's 50%, 80% and 95% regions{caption(at)}{aside(remark)}"
    label(ax, fit.responses[a], fit.responses[b], title)
    explain_censored(ax)
    return ax


def _draw_regions(ax: Any, fit: Fit, view: View, pair: tuple[int, int], row: Rows) -> Any:
    """Draw those of the law on one row, and return matplotlib's lines."""
    from matplotlib.contour import ContourSet

    law = Conditional.of(fit._design.model, fit._working, pair, (), row)
    spread = DensityLevels.of(law, MANY_POINTS)
    rings = [boundary(law, spread, share) for share in SHARES]
    heights = np.exp([spread.height(share) for share in SHARES])
    lines = ContourSet(ax, heights, rings, colors=VERMILION, linewidths=LINE_WIDTH)
    ax.set(xlim=view.limits(pair[0]), ylim=view.limits(pair[1]))
    return lines


def draw_averaged_regions(
    ax: Any, fit: Fit, view: View, pair: tuple[int, int], rows: Rows, nodes: int
) -> Any:
    """Likewise for the density averaged over the rows' covariates, from so many nodes on each side."""
    a, b = pair
    surface = average_surface(fit, view, pair, rows, SHARES, nodes)
    lines = ax.contour(*surface, colors=VERMILION, linewidths=LINE_WIDTH)
    ax.set(xlim=view.limits(a), ylim=view.limits(b))
    return lines


def _frame(ax: Any, points: Array) -> None:
    """Fit the axes around some points (points, 2)."""
    for axis, values in zip((ax.xaxis, ax.yaxis), points.T, strict=True):
        if axis.get_scale() == "log":
            values = values[values > 0]
        scale = axis.get_transform()
        low, high = scale.transform([np.nanmin(values), np.nanmax(values)])
        if low < high:
            room = (high - low) / 20
            ax.set(**{f"{axis.axis_name}lim": scale.inverted().transform([low - room, high + room])})
