"""The fitted distribution against the rows."""

from typing import Any

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array
from mctmstat.common.errors import check_choice
from mctmstat.distribution.conditional import Conditional
from mctmstat.distribution.row_scores import completed_scores
from mctmstat.plots.style import (
    BLUE,
    GREY,
    VERMILION,
    label,
    legend,
    name_ticks,
    one_axes,
    several_axes,
)
from mctmstat.plots.view import View, response_places
from mctmstat.results.fit import Fit

AVERAGED_ROWS = 400  # over whose covariates a margin's density is averaged
CONTOUR_SHARES = (0.95, 0.8, 0.5)


def margins(fit: Fit, responses: list[str] | None = None, *, data: Any = None, ax: Any = None) -> Any:
    """Each response's histogram, and its fitted density averaged over the rows' covariates.

    For a right- or left-censored response the histogram is Kaplan and Meier's.

    Parameters
    ----------
    fit : Fit
    responses : list of str, optional
        By default all.
    data : table, optional
    ax : Axes or array of Axes, optional
        One for each response.

    Returns
    -------
    numpy.ndarray of Axes
    """
    view = View.of(fit, data)
    places = response_places(
        view.design, *np.atleast_1d(fit.responses if responses is None else responses).tolist()
    )
    axes = several_axes(ax, len(places))
    for own, j in zip(axes, places, strict=True):
        _margin(own, fit, view, j)
    legend(axes[0])
    return axes


def contours(
    fit: Fit, x: str | None = None, y: str | None = None, *, data: Any = None, ax: Any = None
) -> Any:
    """Two responses, with the regions that hold 50%, 80% and 95% of their fitted density.

    The density is averaged over the rows' covariates.

    Parameters
    ----------
    fit : Fit
    x, y : str, optional
        The responses. By default the first two.
    data : table, optional
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    view = View.of(fit, data)
    a, b = response_places(view.design, x, y)
    ax = one_axes(ax)
    view.scatter(ax, a, b)
    _contours(ax, fit, view, a, b, 90)
    label(ax, fit.responses[a], fit.responses[b], "Data, and the fit's 50%, 80% and 95% regions")
    return ax


def pairs(fit: Fit, responses: list[str] | None = None, *, data: Any = None, ax: Any = None) -> Any:
    """The margins on a diagonal, each pair's contours below it, and their correlations above.

    Parameters
    ----------
    fit : Fit
    responses : list of str, optional
        By default all.
    data : table, optional
    ax : array of Axes, optional
        A square grid.

    Returns
    -------
    numpy.ndarray of Axes
        The square grid.
    """
    view, model = View.of(fit, data), fit._design.model
    places = response_places(
        view.design, *np.atleast_1d(fit.responses if responses is None else responses).tolist()
    )
    count, side = len(places), max(7 / len(places), 1.7)
    grid = several_axes(ax, count**2, count, (side, side)).reshape(count, count)
    correlations = model.correlation(fit._working, model.average_row).reshape(len(model.margins), -1)
    conditional = model.family.covariates or any(margin.blocks for margin in model.margins)
    caption = "correlation" + "\ngiven covariates" * bool(conditional)
    for (row, column), own in np.ndenumerate(grid):
        a, b = places[column], places[row]
        if row == column:
            _margin(own, fit, view, a)
            own.set_yticks([])
        elif row > column:
            view.scatter(own, a, b, 1500)
            _contours(own, fit, view, a, b, 50)
        else:
            own.text(
                0.5,
                0.5,
                f"{caption}\n{correlations[a, b]:.2f}",
                ha="center",
                va="center",
                transform=own.transAxes,
            )
            own.set_axis_off()
        label(own, fit.responses[a] * (row == count - 1), fit.responses[b] * (column == 0))
        own.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize="small")
    return grid


def qq(fit: Fit, kind: str = "conditional", *, data: Any = None, ax: Any = None) -> Any:
    """The rows' normal scores against the normal distribution, with a pointwise 95% band.

    Censored, ordinal and missing values are filled in from the model.

    Parameters
    ----------
    fit : Fit
    kind : {"conditional", "marginal"}
        The scores of `Fit.normal_scores`, each given the earlier responses, which check the copula too;
        or each margin's own.
    data : table, optional
    ax : Axes or array of Axes, optional
        One for each response.

    Returns
    -------
    numpy.ndarray of Axes
    """
    check_choice("kind", kind, ("conditional", "marginal"))
    rows, model = View.of(fit, data).rows, fit._design.model
    z, size = completed_scores(model, fit._working, rows), len(model.margins)
    if kind == "conditional":
        z = model.family.innovations(fit._working[model.family_slice], z, rows)
    effective = rows.weight**2 / (rows.weights @ rows.weights)
    reach = -special.ndtri(0.5 / max(effective, 2))
    ranks = np.unique(np.round(special.ndtr(np.linspace(-reach, reach, 300)) * effective + 0.5))
    shares = ((ranks - 0.5) / effective).clip(1e-9, 1 - 1e-9)
    band = special.ndtri(
        [special.betaincinv(ranks, np.maximum(effective + 1 - ranks, 0.5), p) for p in (0.025, 0.975)]
    )
    axes, expected = several_axes(ax, size, size=(3.2, 3.1)), special.ndtri(shares)
    for j, (own, name) in enumerate(zip(axes, fit.responses, strict=True)):
        own.fill_between(expected, *band, color=GREY, alpha=0.3, linewidth=0, label="95% band")
        own.axline((0, 0), slope=1, color=GREY, linewidth=1)
        own.plot(
            expected,
            np.quantile(z[j], shares, weights=rows.weights, method="inverted_cdf"),
            ".",
            color=BLUE,
            markersize=4,
        )
        given = (
            ""
            if kind == "marginal" or not j
            else f" given {fit.responses[0] if j == 1 else 'the earlier ones'}"
        )
        label(own, "normal quantile", "normal score", name + given)
    legend(axes[0])
    return axes


def _density(fit: Fit, view: View, targets: tuple[int, ...], points: Array, most_rows: int) -> Array:
    model, rows = fit._design.model, view.rows
    has_covariates = model.family.covariates or any(model.margins[j].blocks for j in targets)
    usable = np.flatnonzero(np.logical_and.reduce([view.rows.known[j] for j in targets]))
    # Rows at equal steps of weight through the order of a response cover its covariates' effects evenly.
    usable = usable[np.argsort(rows.responses[targets[0], usable], kind="stable")]
    count, cumulative = most_rows if has_covariates else 1, np.cumsum(rows.weights[usable])
    chosen = usable[np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])]
    conditional = Conditional.of(model, fit._working, targets, (), rows[chosen])[
        np.repeat(np.arange(count), points.shape[1])
    ]
    return np.exp(conditional.log_density(np.tile(points, count))).reshape(count, -1).mean(axis=0)


def _margin(ax: Any, fit: Fit, view: View, j: int) -> None:
    response, known, limits = view.design.responses[j], view.rows.known[j], view.limits(j)
    y, weights = view.rows.responses[j, known], view.rows.weights[known] / view.rows.weights[known].sum()
    remarks = (
        [] if known.all() else [f"{view.rows.weights @ ~known / view.rows.weight:.0%} missing, not drawn"]
    )
    if levels := response.levels:
        places = np.arange(len(levels))
        ax.bar(places, np.bincount(y.astype(int), weights, len(levels)), color=GREY, alpha=0.6, label="data")
        ax.plot(
            places, _density(fit, view, (j,), places[None] * 1.0, AVERAGED_ROWS), "o", color=BLUE, label="fit"
        )
        name_ticks(ax.xaxis, levels, **({"rotation": 30, "ha": "right"} if len(levels) > 3 else {}))
    else:
        exact = view.rows.exact[j, known]
        if response.censoring:
            midpoints = ", at midpoints" * (response.censoring == "interval")
            remarks.append(f"{weights @ ~exact:.0%} censored{midpoints}")
        if response.censoring in ("right", "left"):
            weights = _kaplan_meier(y if response.censoring == "right" else -y, exact, weights)
        edges, grid = _bin_edges(y, *limits), np.linspace(*limits, 300)
        ax.stairs(
            np.histogram(y, edges, weights=weights)[0] / np.diff(edges),
            edges,
            fill=True,
            color=GREY,
            alpha=0.6,
            label="data",
        )
        ax.plot(grid, _density(fit, view, (j,), grid[None], AVERAGED_ROWS), color=BLUE, label="fit")
    ax.text(0.97, 0.7, "\n".join(remarks), ha="right", va="top", transform=ax.transAxes, fontsize="x-small")
    ax.set_xlim(*limits)
    label(ax, response.name, "probability" if levels else "density")


def _bin_edges(y: Array, low: float, high: float) -> Array:
    """On rounded data every bin holds equally many possible values, or the bars would show a false comb."""
    width = (high - low) / np.clip(2 * np.cbrt(len(y)), 10, 70)
    values = np.unique(y[(low <= y) & (y <= high)])
    step = np.median(np.diff(values)) if 1 < len(values) < len(y) / 3 else 0
    if step and width / step < 20 and (high - low) / step > 2:
        low, width = values[0] - step / 2, step * max(round(width / step), 1)
    return low + width * np.arange(np.ceil((high - low) / width) + 1)


def _kaplan_meier(times: Array, exact: Array, weights: Array) -> Array:
    """Each row's mass, once the censored rows have passed theirs on to the later ones."""
    order = np.lexsort([~exact, times])
    hazards = (weights * exact)[order] / np.cumsum(weights[order][::-1])[::-1]
    return (hazards * np.r_[1, np.cumprod(1 - hazards)[:-1]])[np.argsort(order)]


def _contours(ax: Any, fit: Fit, view: View, a: int, b: int, nodes: int) -> None:
    """An ordinal level's probability is spread evenly over its unit of the axis."""
    grids = np.meshgrid(*(np.linspace(*view.limits(j), nodes) for j in (a, b)))
    points = np.array(
        [
            (g * 0.9999).round() if view.design.responses[j].levels else g
            for g, j in zip(grids, (a, b), strict=True)
        ]
    )
    distinct, copies = np.unique(points.reshape(2, -1), axis=1, return_inverse=True)
    density = _density(fit, view, (a, b), distinct, 60)[copies].reshape(nodes, nodes)
    ordered = np.sort(density, axis=None)[::-1]
    masses = np.cumsum(ordered) * np.ptp(grids[0]) * np.ptp(grids[1]) / (nodes - 1) ** 2
    levels = np.interp(CONTOUR_SHARES, masses, ordered) * (1 + 1e-9 * np.array([-3, -2, -1]))
    ax.set(xlim=view.limits(a), ylim=view.limits(b))
    if levels[0] > 0:
        ax.contour(*grids, density, levels, colors=VERMILION, linewidths=1.2)
