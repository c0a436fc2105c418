"""The regions of highest density of two responses, over the rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array, spans
from mctmstat.common.errors import MctmError, warn
from mctmstat.distribution.conditional import Conditional
from mctmstat.distribution.density_levels import MANY_POINTS, DensityLevels
from mctmstat.distribution.regions import WORK_POINTS, boundary, grid_nodes
from mctmstat.plots.style import VERMILION, label, one_axes
from mctmstat.plots.sweep import block_columns, caption, checked_at
from mctmstat.plots.view import View, response_places
from mctmstat.results.fit import Fit
from mctmstat.rows.rows import Rows
from mctmstat.tables.table import Table

AVERAGED_ROWS = 60  # over whose covariates a pair's density is averaged
FRAMING_DRAWS = 12_000
UNFRAMED = 5e-4  # the probability of each tail that the grid leaves out
MOST_LOST = 0.03  # of the probability, by the grid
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
    if at and not any(
        design.responses[j].levels for j in (a, b)
    ):  # a few rows take a small part of the range
        _frame(ax, np.vstack([points, *(path.vertices for path in lines.get_paths())]))
    title = f"Data, and the fit's 50%, 80% and 95% regions{caption(at)}{remark}"
    label(ax, fit.responses[a], fit.responses[b], title)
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
    laws = _representative_laws(fit, rows, pair, AVERAGED_ROWS)
    draws = laws.draws(FRAMING_DRAWS // len(laws.rows), np.random.default_rng(0))
    x, y = np.meshgrid(*(_places(view, j, own.ravel(), nodes) for j, own in zip(pair, draws, strict=True)))
    points = np.array([view.values_at(a, x), view.values_at(b, y)]).reshape(2, -1)
    distinct, copies = np.unique(points, axis=1, return_inverse=True)
    density = _mean_density(laws, distinct)[copies]

    # A region takes the densest cells, until it holds its share.
    areas = np.outer(np.gradient(y[:, 0]), np.gradient(x[0])).ravel()
    densest_first = np.argsort(-density)
    masses = np.cumsum((density * areas)[densest_first])
    if any(view.design.model.margins[j].is_discrete for j in pair):  # the cells do not end where its units do
        masses /= masses[-1]
    if not abs(masses[-1] - 1) < MOST_LOST:
        warn(
            f"The fitted density of {fit.responses[a]!r} and {fit.responses[b]!r} is too thin to draw well, "
            "so the lines may not hold their shares. Use contours with every covariate in at=."
        )
    heights = np.interp(SHARES, masses, density[densest_first]).clip(min=1e-300)
    heights *= 1 + 1e-9 * np.array([-3, -2, -1])  # they must rise strictly, even on a flat density
    lines = ax.contour(x, y, density.reshape(x.shape), heights, colors=VERMILION, linewidths=LINE_WIDTH)
    ax.set(xlim=view.limits(a), ylim=view.limits(b))
    return lines


def _places(view: View, j: int, draws: Array, count: int) -> Array:
    """About so many places on the axis of response j, where the law with these draws lies."""
    margin = view.design.model.margins[j]
    if view.design.responses[j].levels:
        return view.grid(j, count)
    low, high = np.quantile(draws[np.isfinite(draws)], [UNFRAMED, 1 - UNFRAMED], method="nearest")
    if margin.is_discrete:
        return np.linspace(low - 0.5, high + 0.5, count)
    return grid_nodes(margin, draws[(low <= draws) & (draws <= high)], count)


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


def average_density(fit: Fit, rows: Rows, targets: tuple[int, ...], points: Array, most_rows: int) -> Array:
    """The fitted density `(points,)` at `(targets, points)`, averaged over some of the rows' covariates."""
    return _mean_density(_representative_laws(fit, rows, targets, most_rows), points)


def _representative_laws(fit: Fit, rows: Rows, targets: tuple[int, ...], most_rows: int) -> Conditional:
    model = fit._design.model
    has_covariates = model.family.covariates or any(model.margins[j].blocks for j in targets)
    known = np.flatnonzero(rows.known[list(targets)].all(axis=0))
    usable = rows[known] if len(known) else rows
    chosen = usable[usable.representative_places(targets[0], most_rows if has_covariates else 1)]
    return Conditional.of(model, fit._working, targets, (), chosen)


def _mean_density(laws: Conditional, points: Array) -> Array:
    total = np.zeros(points.shape[1])
    count = len(laws.rows)
    for span in spans(count, max(WORK_POINTS // points.shape[1], 1)):
        places = np.arange(span.start, span.stop)
        once_per_point = laws[np.repeat(places, points.shape[1])]
        densities = np.exp(once_per_point.log_density(np.tile(points, len(places))))
        total += densities.reshape(len(places), -1).sum(axis=0)
    return total / count
