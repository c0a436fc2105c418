"""The fitted distribution against the rows."""

from typing import Any

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import check_choice
from mctmstat.plots.kaplan_meier import observed_shares
from mctmstat.plots.regions import draw_averaged_regions
from mctmstat.plots.style import BLUE, GREY, band, label, legend, log_scale, name_ticks, several_axes
from mctmstat.plots.view import View, response_places
from mctmstat.prediction.averages import Average
from mctmstat.prediction.row_scores import completed_scores
from mctmstat.prediction.surfaces import values_at
from mctmstat.results.fit import Fit

AVERAGED_ROWS = 400  # a margin's density is averaged over the covariates of so many rows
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
        The rows of the fit, when it no longer has them.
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


def pairs(fit: Fit, responses: list[str] | None = None, *, data: Any = None, ax: Any = None) -> Any:
    """The margins on a diagonal, each pair's contours below it, and their correlations above.

    Parameters
    ----------
    fit : Fit
    responses : list of str, optional
        By default all.
    data : table, optional
        The rows of the fit, when it no longer has them.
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
            draw_averaged_regions(panel, fit, (a, b), view.rows, nodes=50)
            panel.set(xlim=view.limits(a), ylim=view.limits(b))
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
        The rows of the fit, when it no longer has them.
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

    axes = several_axes(ax, len(model.margins), size=(3.2, 3.1))
    for j, panel in enumerate(axes):
        expected, observed, lower, upper = qq_points(z[j], rows.weights)
        band(panel, expected, lower, upper, GREY, alpha=0.3, label="95% band")
        panel.axline((0, 0), slope=1, color=GREY, linewidth=1)
        panel.plot(expected, observed, ".", color=BLUE, markersize=4)
        label(panel, "normal quantile", "normal score", _qq_title(fit.responses, j, kind))
    legend(axes[0])
    return axes


def qq_points(z: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """The expected and the observed quantiles of scores `(rows,)`, and the ends of their 95% band."""
    count = weights.sum() ** 2 / (weights @ weights)  # the effective number of rows
    # The ranks are evenly spaced as scores, so that the tails keep every row.
    reach = -special.ndtri(0.5 / max(count, 2))
    scores = np.linspace(-reach, reach, CURVE_POINTS)
    ranks = np.unique(np.round(special.ndtr(scores) * count + 0.5))
    shares = ((ranks - 0.5) / count).clip(1e-9, 1 - 1e-9)
    # An order statistic of uniform numbers has a beta distribution.
    ranks_from_top = np.maximum(count + 1 - ranks, 0.5)
    lower = special.ndtri(special.betaincinv(ranks, ranks_from_top, 0.025))
    upper = special.ndtri(special.betaincinv(ranks, ranks_from_top, 0.975))
    observed = np.quantile(z, shares, weights=weights, method="inverted_cdf")
    return special.ndtri(shares), observed, lower, upper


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
        remarks.append(f"{_percent(missing_share)} missing, not drawn")
    if response.levels:
        _draw_levels(ax, fit, view, j, y, shares)
    else:
        if response.censoring:
            remark = f"{_percent(shares @ ~exact)} censored"
            if response.censoring == "interval":
                remark += ", at midpoints"
            remarks.append(remark)
        if rows.entries is not None and np.isfinite(rows.entries[j]).any():
            remarks.append("bars allow for late entry")
        shares = observed_shares(response, rows[np.flatnonzero(known)], j)
        masses = np.array(view.design.choices.held(response.name))
        at_masses = np.abs(y - masses[:, None]) <= np.spacing(
            np.abs(masses[:, None])
        )  # an upper bound's are below it
        has_density = ~at_masses.any(axis=0)
        if has_density.any():
            _draw_histogram(ax, fit, view, j, y[has_density], shares[has_density])
        if len(masses):
            _draw_masses(ax, fit, view, j, masses, at_masses @ shares, is_alone=not has_density.any())
    backing = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1}
    text = "\n".join(remarks)
    ax.text(0.97, 0.7, text, ha="right", va="top", transform=ax.transAxes, fontsize="x-small", bbox=backing)
    ax.set_xlim(*view.limits(j))
    height = "density" if response.censoring or rows.exact[j].any() else "probability"
    if view.is_logarithmic(j):
        log_scale(ax.xaxis)
        height = "density of the logarithm"
    label(ax, response.name, height)


def _draw_levels(ax: Any, fit: Fit, view: View, j: int, y: Array, shares: Array) -> None:
    """Draw bars of an ordinal response's codes and shares, both `(rows,)`, and its fitted probabilities."""
    levels = view.design.responses[j].levels
    assert levels is not None
    places = np.arange(len(levels))
    observed = np.bincount(y.astype(int), shares, len(levels))
    fitted = _average_density(fit, view, j, places.astype(float))
    ax.bar(places, observed, color=GREY, alpha=0.6, label="data")
    ax.plot(places, fitted, "o", color=BLUE, label="fit")
    if len(levels) > 3:  # their names would run into each other
        name_ticks(ax.xaxis, levels, rotation=30, ha="right")
    else:
        name_ticks(ax.xaxis, levels)


def _draw_masses(ax: Any, fit: Fit, view: View, j: int, masses: Array, shares: Array, is_alone: bool) -> None:
    """Draw point masses' observed and fitted probabilities, beside a density on a second axis."""
    panel = ax if is_alone else ax.twinx()
    fitted = _average_density(fit, view, j, masses)
    panel.vlines(masses, 0, shares, color=GREY, linewidth=4, label="data")
    panel.plot(masses, fitted, "o", color=BLUE, label="fit")
    panel.set_ylim(0, 1.1 * max(shares.max(), fitted.max()))
    if not is_alone:
        panel.set_ylabel("probability of a point mass")


def _draw_histogram(ax: Any, fit: Fit, view: View, j: int, y: Array, shares: Array) -> None:
    """Draw the histogram of values and their shares, both `(rows,)`, and the fitted density."""
    low, high = view.limits(j)
    margin = view.design.model.margins[j]
    grid = (np.geomspace if view.is_logarithmic(j) else np.linspace)(low, high, CURVE_POINTS)
    grid = grid[~np.isin(grid, margin.mass_values)]
    fitted = _average_density(fit, view, j, values_at(margin, grid))
    if view.is_logarithmic(j):  # areas then stay probabilities
        edges = _log_bin_edges(y, low, high)
        widths = np.diff(np.log(edges))
        fitted *= grid
    else:
        edges = _bin_edges(y, max(low, y.min()) if len(margin.mass_values) else low, high)
        if margin.is_discrete:
            edges = np.arange(low, high + 0.5, np.ceil((high - low) / MOST_BINS))
        widths = np.diff(edges)
    in_bins, _ = np.histogram(y, edges, weights=shares)
    ax.stairs(in_bins / widths, edges, fill=True, color=GREY, alpha=0.6, label="data")
    ax.plot(grid, fitted, color=BLUE, label="fit")


def _n_bins(y: Array) -> int:
    """The number of bins, by Rice's rule."""
    return int(np.clip(2 * np.cbrt(len(y)), 10, MOST_BINS))


def _log_bin_edges(y: Array, low: float, high: float) -> Array:
    """The edges of bins that are about equal on a log axis. On rounded data they lie between its values."""
    edges = np.geomspace(low, high, _n_bins(y) + 1)
    values = np.unique(y[y > 0])
    if not 2 < len(values) < len(y) / 3:
        return edges
    between = (values[1:] + values[:-1]) / 2
    inner = edges[(between[0] < edges) & (edges < between[-1])]
    return np.unique(np.r_[low, between[np.searchsorted(between, inner)], high].clip(low, high))


def _bin_edges(y: Array, low: float, high: float) -> Array:
    """The edges of equal bins from about `low` to `high`.

    On rounded data every bin holds equally many possible values, or the bars would show a false comb.
    """
    width = (high - low) / _n_bins(y)
    values = np.unique(y[(low <= y) & (y <= high)])
    is_rounded = 1 < len(values) < len(y) / 3
    if is_rounded:
        step = np.median(np.diff(values))
        comb_would_show = width / step < 20
        if comb_would_show and (high - low) / step > 2:
            low = values[0] - step / 2
            width = step * max(round(width / step), 1)
    return low + width * np.arange(np.ceil((high - low) / width) + 1)


def _average_density(fit: Fit, view: View, j: int, values: Array) -> Array:
    """The fitted density of response j at values `(points,)`, averaged over the rows' covariates."""
    average = Average.of(fit._design.model, fit._working, view.rows, (j,), AVERAGED_ROWS)
    return average.density(values[None])


def _percent(share: float) -> str:
    return "<1%" if 0 < share < 0.01 else f"{share:.0%}"
