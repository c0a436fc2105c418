"""Coresets: where their rows lie, and how their error falls with k."""

from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.errors import MctmError, check_choice
from mctmstat.plots.style import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    label,
    legend,
    name_ticks,
    one_axes,
)
from mctmstat.plots.view import View, response_places
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit
from mctmstat.sources.reading import read_same

STYLES = {  # a colour and a marker; any other method is black
    "l2hull": (BLUE, "o"),
    "l2": (SKY, "s"),
    "uniform": (VERMILION, "D"),
    "ridge": (ORANGE, "^"),
    "rootl2": (PURPLE, "v"),
    "calibrated": (GREEN, "*"),
}
METRICS = {
    "excess_per_row": "excess negative log-likelihood per row",
    "likelihood_ratio": "likelihood ratio",
    "theta_distance": "distance of theta",
    "lambda_distance": "distance of Lambda",
    "sampling_seconds": "seconds to build",
    "fitting_seconds": "seconds to fit",
}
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
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    chosen = fit.coreset if isinstance(fit, Fit) else fit
    if not isinstance(chosen, Coreset):
        raise MctmError("This plot takes a Coreset, or a Fit that was made with coreset=.")
    design, rows, hull = chosen._record.design, chosen._record.rows, chosen._record.hull
    a, b = response_places(design, x, y)
    view = View.of(fit, data) if isinstance(fit, Fit) else None
    if view is None and data is not None:
        view = View.of_dataset(
            design, read_same(design, data, chosen._record.fingerprint, "data is not the coreset's table.")
        )
    ax = one_axes(ax)
    if view:
        view.scatter(ax, a, b)
    known = rows.known[a] & rows.known[b]
    points = np.where(known, rows.responses[[a, b]], np.nan)
    areas = np.maximum(rows.weights / rows.weights.mean() * min(60, 9000 / len(rows)), 3)
    ax.scatter(
        *points[:, ~hull],
        s=areas[~hull],
        facecolors="none",
        edgecolors=BLUE,
        linewidths=0.9,
        label="coreset (area: weight)",
    )
    if hull.any():
        ax.scatter(*points[:, hull], s=26, marker="x", color=VERMILION, linewidths=1.2, label="hull")
    name_ticks(ax.xaxis, design.responses[a].levels)
    name_ticks(ax.yaxis, design.responses[b].levels)
    label(
        ax,
        design.responses[a].name,
        design.responses[b].name,
        f"{chosen.method}: {len(rows):,} of {chosen._record.counts.used:,} rows",
    )
    legend(ax)
    return ax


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

    Returns
    -------
    Axes
        With logarithmic scales. Errors below 1e-6, as a calibrated coreset's are, are drawn along the
        lower edge.
    """
    check_choice("metric", metric, METRICS)
    if not isinstance(comparison, pd.DataFrame) or not {"method", "k", "excess_per_row", metric} <= set(
        comparison.columns
    ):
        raise MctmError("This plot takes the table that compare_coresets returns.")
    if (table := comparison.dropna(subset=metric)).empty:
        raise MctmError(f"No coreset in the comparison has a {metric}. See its column `note`.")
    ax = one_axes(ax)
    measurable = table.loc[table["excess_per_row"] > NOISE, metric]
    errors = metric not in ("likelihood_ratio", "sampling_seconds", "fitting_seconds")
    floor = (measurable.min() / 2 if len(measurable) else NOISE) if errors else 0
    for method, own in table.groupby("method", sort=False):
        low, median, high = (
            own.groupby("k")[metric].quantile(share).clip(floor) for share in (0.25, 0.5, 0.75)
        )
        (colour, marker), exact = (
            STYLES.get(method, ("black", "x")),
            errors and (own["excess_per_row"] <= NOISE).all(),
        )
        ax.fill_between(median.index, low, high, color=colour, alpha=0.13, linewidth=0)
        ax.plot(
            median,
            color=colour,
            marker=marker,
            linestyle=":" if exact else "-",
            label=method + " (zero)" * bool(exact),
        )
    sizes = sorted(set(comparison["k"]))
    ax.set(xscale="log", yscale="log")
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    label(ax, "k", METRICS[metric])
    legend(ax, ncols=2)
    return ax
