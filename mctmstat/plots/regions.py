"""The regions of highest density of two responses, over the rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.inputs.tables.table import Table
from mctmstat.plots.style import VERMILION, label, one_axes, padded_range, show_range
from mctmstat.plots.sweep import aside, caption, checked_at
from mctmstat.plots.view import View, explain_censored, response_places
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.density_levels import MANY_POINTS, DensityLevels
from mctmstat.prediction.new_rows import block_columns
from mctmstat.prediction.regions import boundary
from mctmstat.prediction.surfaces import average_surface
from mctmstat.results.fit import Fit

SHARES = [0.95, 0.8, 0.5]
LINE_WIDTH = 1.2
LOG_REACH = 4  # the factor by which a logarithmic axis may reach below the data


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
    is_one_law = set(block_columns(design, design.model.blocks_for((a, b)))) <= set(at)
    if is_one_law and not any(design.model.margins[j].is_discrete for j in (a, b)):
        lines = _draw_regions(ax, fit, (a, b), held[:1])
    else:
        lines = draw_averaged_regions(ax, fit, (a, b), held, nodes=140)
    drawn = np.vstack([points, *(path.vertices for path in lines.get_paths())])
    for axis, j, values in zip((ax.xaxis, ax.yaxis), (a, b), drawn.T, strict=True):
        limits = _zoomed_limits(axis, view, j, values) if at else view.limits(j)
        show_range(axis, *limits)
    title = f"Data, and the fit's 50%, 80% and 95% regions{caption(at)}{aside(remark)}"
    label(ax, fit.responses[a], fit.responses[b], title)
    explain_censored(ax)
    return ax


def _zoomed_limits(axis: Any, view: View, j: int, values: Array) -> tuple[float, float]:
    """An axis's limits around the drawn values of response j, which may take little of its range."""
    least, most = view.limits(j)
    if view.design.responses[j].levels:
        return least, most
    if view.is_logarithmic(j):  # a skewed response's lines can reach far below all the data
        values = values.clip(min=least / LOG_REACH)
    return padded_range(axis, values)


def _draw_regions(ax: Any, fit: Fit, pair: tuple[int, int], row: Rows) -> Any:
    """Draw the regions of the law on one row, and return matplotlib's lines."""
    from matplotlib.contour import ContourSet

    law = Conditional.of(fit._design.model, fit._working, pair, (), row)
    densities = DensityLevels.of(law, MANY_POINTS)
    rings = [boundary(law, densities, share) for share in SHARES]
    heights = np.exp([densities.height(share) for share in SHARES])
    return ContourSet(ax, heights, rings, colors=VERMILION, linewidths=LINE_WIDTH)


def draw_averaged_regions(ax: Any, fit: Fit, pair: tuple[int, int], rows: Rows, nodes: int) -> Any:
    """Draw the regions of the density averaged over the rows, on a grid of so many nodes a side."""
    surface = average_surface(fit._design.model, fit._working, pair, rows, SHARES, nodes)
    return ax.contour(*surface, colors=VERMILION, linewidths=LINE_WIDTH)
