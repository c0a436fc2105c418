"""Worm plots: the normal scores' departures from normality, by group (van Buuren and Fredriks, 2001)."""

from typing import Any

import numpy as np

from mctmstat.plots.densities import qq_points
from mctmstat.plots.style import BLUE, GREY, band, label, several_axes
from mctmstat.plots.sweep import groups_of
from mctmstat.plots.view import View, response_places
from mctmstat.prediction.row_scores import completed_scores
from mctmstat.results.fit import Fit

MOST_PANELS = 12
NUMERIC_PANELS = 4


def worm(
    fit: Fit, response: str | None = None, *, by: str | None = None, data: Any = None, ax: Any = None
) -> Any:
    """A response's normal scores less what is expected of them, with a pointwise 95% band.

    A worm lies flat if the margin fits. It lies high where the fit is too low, rises where the fit is too
    narrow, and bends with skewness. Censored, ordinal and missing values are filled in from the model.

    Parameters
    ----------
    fit : Fit
    response : str, optional
        By default the first.
    by : str, optional
        A column, with a panel for each of its levels. A number with many values is cut into quarters.
    data : table, optional
        The rows of the fit, when it no longer has them.
    ax : Axes or array of Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes, or with `by` a numpy.ndarray of them
    """
    view = View.of(fit, data)
    (j,) = response_places(view.design, response)
    rows = view.rows
    groups = {"": np.arange(len(rows))}
    if by is not None:
        table, rows = view.paired([by])
        groups = groups_of(table[by], MOST_PANELS, NUMERIC_PANELS)
    z = completed_scores(view.design.model, fit._working, rows)[j]

    size = (5.6, 4.0) if by is None else (3.4, 2.9)
    axes = several_axes(ax, len(groups), columns=2 if len(groups) == 4 else 3, size=size)
    reach = 0.0
    for panel, (name, members) in zip(axes, groups.items(), strict=True):
        expected, observed, lower, upper = qq_points(z[members], rows.weights[members])
        departures = observed - expected
        band(panel, expected, lower - expected, upper - expected, GREY, alpha=0.3)
        panel.axhline(0, color=GREY, linewidth=1)
        panel.plot(expected, departures, ".", color=BLUE, markersize=4)
        title = fit.responses[j] if by is None else f"{fit.responses[j]}, {by} {name}"
        label(panel, "normal quantile", "score less that quantile", title)
        reach = max(reach, np.abs(departures[np.abs(expected) < 2.5]).max(), 3 * np.median(upper - expected))
    for panel in axes:
        panel.set_ylim(-1.3 * reach, 1.3 * reach)
    return axes[0] if by is None else axes
