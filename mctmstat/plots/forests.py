"""A table of estimates and intervals, one to a line."""

from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.errors import MctmError
from mctmstat.core.sizes import check_at_most
from mctmstat.plots.style import BLUE, GREY, PLAIN, label, log_scale, name_ticks, one_axes

MOST_LINES = 200
INCHES_PER_LINE, INCHES_PER_CHARACTER = 0.3, 0.08
MEANINGS = {0.0: "difference", 1.0: "ratio", 0.5: "probability of superiority"}


def forest(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Each estimate as a dot, with its interval as a line. An arrow marks an end that is infinite.

    Parameters
    ----------
    table : pandas.DataFrame
        From `Fit.contrast` or a `conf_int`, or some of its rows. For a contrast, a vertical line marks no
        effect, and ratios are drawn on a logarithmic axis.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes
    """
    columns = ["estimate", "lower", "upper"]
    if not (isinstance(table, pd.DataFrame) and set(columns) <= set(table.columns) and len(table)):
        raise MctmError("forest takes a table from contrast or conf_int, with estimate, lower and upper.")
    check_at_most("The number of its rows", len(table), MOST_LINES, "Draw some of them.")
    names, title = _names(table.index)
    width = 4.2 + INCHES_PER_CHARACTER * max(map(len, names))
    ax = one_axes(ax, (width, 1.2 + INCHES_PER_LINE * len(table)))
    estimate, lower, upper = table[columns].to_numpy(dtype=float).T
    places = np.arange(len(table))
    null = table.attrs.get("null")
    if null == 1:
        log_scale(ax.xaxis)
        lower = np.where(lower <= 0, -np.inf, lower)
    shown = np.r_[estimate, lower, upper, np.nan if null is None else null]
    least, most = (end(shown[np.isfinite(shown)], initial=np.nan) for end in (np.fmin.reduce, np.fmax.reduce))

    ax.plot(estimate, places, "o", color=BLUE)
    ax.hlines(places, lower.clip(least), upper.clip(max=most), color=BLUE)
    for ends, limit, arrow in ((lower, least, "<"), (upper, most, ">")):
        if np.isinf(ends).any():
            ax.plot(np.full(np.isinf(ends).sum(), limit), places[np.isinf(ends)], arrow, color=BLUE)
    if null is not None or least < 0 < most:
        ax.axvline(null or 0, color=GREY, linewidth=1, zorder=0)
    name_ticks(ax.yaxis, names)
    ax.set_ylim(len(table) - 0.5, -0.5)
    label(ax, MEANINGS.get(null, "estimate"))
    ax.set_title(title, fontsize="medium", **PLAIN)
    return ax


def _names(index: pd.Index) -> tuple[list[str], str]:
    """Each line's name, and as a title what all the lines share."""
    levels = []
    for place, name in enumerate(index.names):
        is_named = name not in (None, "outcome", "contrast", "name", "row")
        levels.append(
            [f"{name} {value}" if is_named else str(value) for value in index.get_level_values(place)]
        )
    varying = [level for level in levels if len(set(level)) > 1] or levels[:1]
    shared = [level[0] for level in levels if level not in varying]
    return [", ".join(parts) for parts in zip(*varying, strict=True)], ", ".join(shared)
