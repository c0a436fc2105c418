"""The fitted distribution against the rows."""

from typing import Any

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array
from mctmstat.common.errors import check_choice
from mctmstat.distribution.conditional import Conditional
from mctmstat.distribution.row_scores import completed_scores
from mctmstat.plots.kaplan_meier import observed_shares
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
AVERAGED_CONTOUR_ROWS = 60  # likewise for a pair's density, which has many more points
CONTOUR_SHARES = (0.95, 0.8, 0.5)
MOST_BINS = 70
CURVE_POINTS = 300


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
    places = _chosen_places(fit, responses)
    axes = several_axes(ax, len(places))
    for panel, j in zip(axes, places, strict=True):
        _draw_margin(panel, fit, view, j)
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
    _draw_contours(ax, fit, view, a, b, nodes=90)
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
    view = View.of(fit, data)
    model = fit._design.model
    places = _chosen_places(fit, responses)
    count = len(places)
    side = max(7 / count, 1.7)  # of a panel, in inches
    grid = several_axes(ax, count**2, count, (side, side)).reshape(count, count)
    correlations = model.correlation(fit._working, model.average_row).reshape(len(model.margins), -1)
    caption = "correlation"
    if model.family.covariates or any(margin.blocks for margin in model.margins):
        caption += "\ngiven covariates"

    for (row, column), panel in np.ndenumerate(grid):
        a = places[column]
        b = places[row]
        if row == column:
            _draw_margin(panel, fit, view, a)
            panel.set_yticks([])
        elif row > column:
            view.scatter(panel, a, b, most=1500)
            _draw_contours(panel, fit, view, a, b, nodes=50)
        else:
            text = f"{caption}\n{correlations[a, b]:.2f}"
            panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes)
            panel.set_axis_off()
        # Only the outer panels have labels.
        at_bottom = row == count - 1
        at_left = column == 0
        x_label = fit.responses[a] if at_bottom else ""
        y_label = fit.responses[b] if at_left else ""
        label(panel, x_label, y_label)
        panel.tick_params(labelbottom=at_bottom, labelleft=at_left, labelsize="small")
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
    rows = View.of(fit, data).rows
    model = fit._design.model
    z = completed_scores(model, fit._working, rows)
    if kind == "conditional":
        z = model.family.innovations(fit._working[model.family_slice], z, rows)
    effective_rows = rows.weight**2 / (rows.weights @ rows.weights)
    shares, lower, upper = qq_band(effective_rows)
    expected = special.ndtri(shares)

    axes = several_axes(ax, len(model.margins), size=(3.2, 3.1))
    for j, panel in enumerate(axes):
        observed = np.quantile(z[j], shares, weights=rows.weights, method="inverted_cdf")
        panel.fill_between(expected, lower, upper, color=GREY, alpha=0.3, linewidth=0, label="95% band")
        panel.axline((0, 0), slope=1, color=GREY, linewidth=1)
        panel.plot(expected, observed, ".", color=BLUE, markersize=4)
        label(panel, "normal quantile", "normal score", _qq_title(fit.responses, j, kind))
    legend(axes[0])
    return axes


def qq_band(count: float) -> tuple[Array, Array, Array]:
    """For some ranks among `count` normal scores: their probabilities, and the ends of their 95% band."""
    # The ranks are evenly spaced as scores, so that the tails keep every row.
    reach = -special.ndtri(0.5 / max(count, 2))
    scores = np.linspace(-reach, reach, CURVE_POINTS)
    ranks = np.unique(np.round(special.ndtr(scores) * count + 0.5))
    shares = ((ranks - 0.5) / count).clip(1e-9, 1 - 1e-9)
    # An order statistic of uniform numbers has a beta distribution.
    ranks_from_top = np.maximum(count + 1 - ranks, 0.5)
    lower = special.ndtri(special.betaincinv(ranks, ranks_from_top, 0.025))
    upper = special.ndtri(special.betaincinv(ranks, ranks_from_top, 0.975))
    return shares, lower, upper


def _qq_title(responses: list[str], j: int, kind: str) -> str:
    if kind == "marginal" or j == 0:
        return responses[j]
    if j == 1:
        return f"{responses[j]} given {responses[0]}"
    return f"{responses[j]} given the earlier ones"


def _chosen_places(fit: Fit, responses: list[str] | None) -> list[int]:
    """The places of a list of responses, of a single one, or by default of all."""
    if responses is None:
        responses = fit.responses
    return response_places(fit._design, *np.atleast_1d(responses).tolist())


def _average_density(fit: Fit, view: View, targets: tuple[int, ...], points: Array, most_rows: int) -> Array:
    """The fitted density `(points,)` at `(targets, points)`, averaged over some rows' covariates."""
    model = fit._design.model
    has_covariates = model.family.covariates or any(model.margins[j].blocks for j in targets)
    count = most_rows if has_covariates else 1
    usable = view.rows[np.flatnonzero(view.rows.known[list(targets)].all(axis=0))]
    rows = usable[usable.representative_places(targets[0], count)]
    conditional = Conditional.of(model, fit._working, targets, (), rows)
    once_per_point = conditional[np.repeat(np.arange(count), points.shape[1])]
    densities = np.exp(once_per_point.log_density(np.tile(points, count)))
    return densities.reshape(count, -1).mean(axis=0)


def _draw_margin(ax: Any, fit: Fit, view: View, j: int) -> None:
    """Draw the data and the fit of response j, with remarks on its missing and censored values."""
    response = view.design.responses[j]
    rows = view.rows
    known = rows.known[j]
    y = rows.responses[j, known]
    exact = rows.exact[j, known]
    shares = rows.weights[known] / rows.weights[known].sum()

    remarks = []
    if not known.all():
        missing_share = rows.weights @ ~known / rows.weight
        remarks.append(f"{missing_share:.0%} missing, not drawn")
    if response.levels:
        _draw_levels(ax, fit, view, j, y, shares)
    else:
        if response.censoring:
            remark = f"{shares @ ~exact:.0%} censored"
            if response.censoring == "interval":
                remark += ", at midpoints"
            remarks.append(remark)
        if rows.entries is not None and np.isfinite(rows.entries[j]).any():
            remarks.append("bars allow for late entry")
        _draw_histogram(ax, fit, view, j, y, observed_shares(response, rows[np.flatnonzero(known)], j))
    ax.text(0.97, 0.7, "\n".join(remarks), ha="right", va="top", transform=ax.transAxes, fontsize="x-small")
    ax.set_xlim(*view.limits(j))
    label(ax, response.name, "probability" if view.design.model.margins[j].is_discrete else "density")


def _draw_levels(ax: Any, fit: Fit, view: View, j: int, y: Array, shares: Array) -> None:
    """Draw bars of an ordinal response's codes and shares, both `(rows,)`, and its fitted probabilities."""
    levels = view.design.responses[j].levels
    assert levels is not None
    places = np.arange(len(levels))
    observed = np.bincount(y.astype(int), shares, len(levels))
    fitted = _average_density(fit, view, (j,), places[None].astype(float), AVERAGED_ROWS)
    ax.bar(places, observed, color=GREY, alpha=0.6, label="data")
    ax.plot(places, fitted, "o", color=BLUE, label="fit")
    if len(levels) > 3:  # their names would run into each other
        name_ticks(ax.xaxis, levels, rotation=30, ha="right")
    else:
        name_ticks(ax.xaxis, levels)


def _draw_histogram(ax: Any, fit: Fit, view: View, j: int, y: Array, shares: Array) -> None:
    """Draw the histogram of values and their shares, both `(rows,)`, and the fitted density."""
    low, high = view.limits(j)
    edges = _bin_edges(y, low, high)
    if view.design.model.margins[j].is_discrete:
        edges = np.arange(low, high + 0.5, np.ceil((high - low) / MOST_BINS))
    masses, _ = np.histogram(y, edges, weights=shares)
    ax.stairs(masses / np.diff(edges), edges, fill=True, color=GREY, alpha=0.6, label="data")
    grid = np.linspace(low, high, CURVE_POINTS)
    fitted = _average_density(fit, view, (j,), _values_at(view, j, grid)[None], AVERAGED_ROWS)
    ax.plot(grid, fitted, color=BLUE, label="fit")


def _bin_edges(y: Array, low: float, high: float) -> Array:
    """The edges of equal bins from about `low` to `high`.

    On rounded data every bin holds equally many possible values, or the bars would show a false comb.
    """
    n_bins = np.clip(2 * np.cbrt(len(y)), 10, MOST_BINS)  # Rice's rule
    width = (high - low) / n_bins
    values = np.unique(y[(low <= y) & (y <= high)])
    is_rounded = 1 < len(values) < len(y) / 3
    if is_rounded:
        step = np.median(np.diff(values))
        comb_would_show = width / step < 20
        if comb_would_show and (high - low) / step > 2:
            low = values[0] - step / 2
            width = step * max(round(width / step), 1)
    return low + width * np.arange(np.ceil((high - low) / width) + 1)


def _draw_contours(ax: Any, fit: Fit, view: View, a: int, b: int, nodes: int) -> None:
    """Draw the fitted regions of responses a and b, from a grid with so many nodes on each side."""
    x, y = np.meshgrid(np.linspace(*view.limits(a), nodes), np.linspace(*view.limits(b), nodes))
    points = np.array([_values_at(view, a, x), _values_at(view, b, y)]).reshape(2, -1)
    distinct, copies = np.unique(points, axis=1, return_inverse=True)
    density = _average_density(fit, view, (a, b), distinct, AVERAGED_CONTOUR_ROWS)
    density = density[copies].reshape(nodes, nodes)

    # A region takes the densest cells, until it holds its share.
    densest_first = np.sort(density, axis=None)[::-1]
    masses = np.cumsum(densest_first) * np.ptp(x) * np.ptp(y) / (nodes - 1) ** 2
    heights = np.interp(CONTOUR_SHARES, masses, densest_first)
    heights *= 1 + 1e-9 * np.array([-3, -2, -1])  # they must rise strictly, even on a flat density
    ax.set(xlim=view.limits(a), ylim=view.limits(b))
    if heights[0] > 0:
        ax.contour(x, y, density, heights, colors=VERMILION, linewidths=1.2)


def _values_at(view: View, j: int, places: Array) -> Array:
    """The values of response j at places on its axis. A discrete one spreads evenly over its unit."""
    if view.design.model.margins[j].is_discrete:
        return places.clip(
            places.min() + 1e-4, places.max() - 1e-4
        ).round()  # the axis ends halfway to the next
    return places
