"""Coresets: where their rows lie, and how their error falls with k."""

from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_choice
from mctmstat.core.rows import Rows
from mctmstat.inputs.sources.reading import read_same
from mctmstat.plots.style import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, band, label, legend, one_axes
from mctmstat.plots.view import View, mark_axis, response_places
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit

STYLES = {  # each method's colour and marker
    "l2hull": (BLUE, "o"),
    "l2": (SKY, "s"),
    "uniform": (VERMILION, "D"),
    "ridge": (ORANGE, "^"),
    "rootl2": (PURPLE, "v"),
    "calibrated": (GREEN, "*"),
}
OTHER_STYLE = ("black", "x")
METRICS = {
    "excess_per_row": "excess negative log-likelihood per row",
    "likelihood_ratio": "likelihood ratio",
    "theta_distance": "distance of theta",
    "lambda_distance": "distance of Lambda",
    "sampling_seconds": "seconds to build",
    "fitting_seconds": "seconds to fit",
}
NOT_ERRORS = ("likelihood_ratio", "sampling_seconds", "fitting_seconds")  # metrics that never fall to zero
NOISE = 1e-6  # errors below this are drawn at it, or rounding would stretch the axis over many decades


def coreset(
    fit: Fit | Coreset, x: str | None = None, y: str | None = None, *, data: Any = None, ax: Any = None
) -> Any:
    """A coreset's rows over the data, with areas in proportion to their weights and the hull's rows marked.

    Parameters
    ----------
    fit : Fit or Coreset
        A bare `Coreset` is drawn over the data only if that is given.
    x, y : str, optional
        The responses. By default the first two.
    data : table, optional
        The rows to draw under the coreset. By default those of the fit.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes
    """
    chosen = fit.coreset if isinstance(fit, Fit) else fit
    if not isinstance(chosen, Coreset):
        raise MctmError("This plot takes a Coreset, or a Fit that was made with coreset=.")
    record = chosen._record
    a, b = response_places(record.design, x, y)
    view = None
    if isinstance(fit, Fit):
        view = View.of(fit, data)
    elif data is not None:
        dataset = read_same(record.design, data, record.fingerprint, "data is not the coreset's table.")
        view = View(record.design, dataset)

    ax = one_axes(ax)
    if view is not None:
        view.scatter(ax, a, b)
    _draw_coreset_rows(ax, record.rows, record.hull, a, b)
    mark_axis(ax.xaxis, record.design, a)
    mark_axis(ax.yaxis, record.design, b)
    title = f"{chosen.method}: {len(record.rows):,} of {record.counts.used:,} rows"
    names = record.design.model.responses
    label(ax, names[a], names[b], title)
    legend(ax)
    return ax


def _draw_coreset_rows(ax: Any, rows: Rows, hull: Array, a: int, b: int) -> None:
    """Draw response b against a: crosses for the rows in the mask `hull`, and rings for the others."""
    known = rows.known[a] & rows.known[b]
    x, y = np.where(known, rows.responses[[a, b]], np.nan)
    mean_area = min(60, 9000 / len(rows))  # in square points; many rings must be small
    areas = np.maximum(rows.weights / rows.weights.mean() * mean_area, 3)
    rings = {"facecolors": "none", "edgecolors": BLUE, "linewidths": 0.9}
    ax.scatter(x[~hull], y[~hull], s=areas[~hull], label="coreset (area: weight)", **rings)
    if hull.any():
        ax.scatter(x[hull], y[hull], s=26, marker="x", color=VERMILION, linewidths=1.2, label="hull")


def error_against_k(comparison: pd.DataFrame, metric: str = "excess_per_row", *, ax: Any = None) -> Any:
    """Each method's median error against k, with a band between the quartiles of the repeats.

    Parameters
    ----------
    comparison : pandas.DataFrame
        From `compare_coresets`.
    metric : str
        One of its columns: "excess_per_row", "likelihood_ratio", "theta_distance", "lambda_distance",
        "sampling_seconds" or "fitting_seconds".
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes
        With logarithmic scales. Errors below 1e-6, as a calibrated coreset's are, are drawn along the
        lower edge.
    """
    check_choice("metric", metric, METRICS)
    needed = {"method", "k", "excess_per_row", metric}
    if not isinstance(comparison, pd.DataFrame) or not needed <= set(comparison.columns):
        raise MctmError("This plot takes the table that compare_coresets returns.")
    table = comparison.dropna(subset=metric)
    if table.empty:
        raise MctmError(f"No coreset in the comparison has a {metric}. See its column `note`.")

    ax = one_axes(ax)
    floor = _floor(table, metric)
    for method, repeats in table.groupby("method", sort=False):
        _draw_method(ax, method, repeats, metric, floor)
    sizes = sorted(set(comparison["k"]))
    ax.set(xscale="log", yscale="log")
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    label(ax, "k", METRICS[metric])
    legend(ax, ncols=2)
    return ax


def _floor(table: pd.DataFrame, metric: str) -> float:
    """The height to which smaller values are raised: for an error, a little below all measurable ones."""
    if metric in NOT_ERRORS:
        return 0
    measurable = table.loc[table["excess_per_row"] > NOISE, metric]
    if measurable.empty:
        return NOISE
    return measurable.min() / 2


def _draw_method(ax: Any, method: str, repeats: pd.DataFrame, metric: str, floor: float) -> None:
    """Draw one method's median and quartiles against k. Its line is dotted if it has no error to show."""
    by_size = repeats.groupby("k")[metric]
    low, median, high = (by_size.quantile(share).clip(floor) for share in (0.25, 0.5, 0.75))
    colour, marker = STYLES.get(method, OTHER_STYLE)
    band(ax, median.index, low, high, colour, alpha=0.13)
    is_exact = metric not in NOT_ERRORS and (repeats["excess_per_row"] <= NOISE).all()
    if is_exact:
        ax.plot(median, color=colour, marker=marker, linestyle=":", label=f"{method} (zero)")
    else:
        ax.plot(median, color=colour, marker=marker, linestyle="-", label=method)
