"""Fitted survivor functions against Kaplan and Meier's steps."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.table import Table
from mctmstat.plots.kaplan_meier import observed_shares
from mctmstat.plots.style import COLOURS, GREY, band, label, legend, one_axes
from mctmstat.plots.sweep import CURVE_POINTS, caption, checked_at, groups_of
from mctmstat.plots.view import View, interval_source, response_places
from mctmstat.prediction.averages import log_cumulative_hazards, weighted_for_entry
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.distribution import Distribution
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit

AVERAGED_ROWS = 200  # a group's curve is averaged over the covariates of so many rows


def survival(
    fit: Fit,
    response: str | None = None,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    bootstrap: Bootstrap | None = None,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """A response's fitted survivor function with its pointwise band, over Kaplan and Meier's steps.

    A curve is averaged over the covariates of its group's rows, as the steps are. Under delayed entry both
    are given survival to the earliest entry. Intervals have no steps.

    Parameters
    ----------
    fit : Fit
    response : str, optional
        By default the first.
    by : str, optional
        A column, with a curve for each of its levels. A number with many values is cut into thirds.
    at : dict, optional
        Covariates to hold at these values, in place of averaging over them. The steps do not follow that.
    level : float
        The confidence level.
    bootstrap : Bootstrap, optional
        Take the bands from it, and not from the delta method.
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
    source = interval_source(fit, bootstrap)
    (j,) = response_places(design, response)
    if design.responses[j].levels:
        raise MctmError(f"{fit.responses[j]!r} is ordinal, and has no survivor curve. Use plots.margins.")
    at = checked_at(at, columns_of(design.covariates.values()))
    if not isinstance(by, str | None):
        raise MctmError(f"by must be the name of one column, not {by!r:.60}.")
    if by in at:
        raise MctmError(f"{by!r} cannot be both in by and in at.")

    table, rows = view.paired([] if by is None else [by])
    known = np.flatnonzero(rows.known[j])
    table = table.iloc[known]
    rows = rows[known]
    start = -np.inf if rows.entries is None else rows.entries[j].min()
    times = _times(design, rows, j, start)
    groups = {"fit": np.arange(len(rows))} if by is None else groups_of(table[by], len(COLOURS), 3)

    whole = weighted_for_entry(design.model, fit._working, rows, j, start)

    def curve(covariates: Rows, fitted: Distribution) -> Array:
        """The survivor function on the log-log scale, whose band stays between 0 and 1."""
        law = Conditional.of(design.model, fitted._working, (j,), (), covariates)
        return log_cumulative_hazards(law, start, times)

    ax = one_axes(ax)
    for (name, members), colour in zip(groups.items(), COLOURS, strict=False):
        typical = members[whole[members].representative_places(j, AVERAGED_ROWS)]
        covariates = _covariates(design, table.iloc[typical].assign(**at))
        ends = source.conf_int(partial(curve, covariates), level)
        estimate, upper, lower = np.exp(-np.exp(ends.to_numpy().T))
        band(ax, times, lower, upper, colour)
        ax.plot(times, estimate, color=colour, label=name)
        if design.responses[j].censoring != "interval":
            _draw_steps(ax, design.responses[j], rows[members], j, times[0], colour)
    if design.responses[j].censoring != "interval":
        ax.plot([], [], color=GREY, linewidth=0.8, label="Kaplan-Meier")
    ax.set(xlim=(times[0], times[-1]), ylim=(0, 1.02))
    meaning = "probability of exceeding" + (f", given above {start:.4g}" if start not in (-np.inf, 0) else "")
    label(ax, fit.responses[j], meaning, f"Fit with its {level:.0%} band{caption(at)}")
    legend(ax, title=by)
    return ax


def _times(design: Design, rows: Rows, j: int, earliest_entry: float) -> Array:
    """Where the curves are evaluated, (points,). Times that start near zero are drawn from zero."""
    y = rows.responses[j]
    start = y.min()
    end = y.max() if design.responses[j].censoring else np.quantile(y, 0.995)
    if 0 < start < end / 5:
        start = 0
    if earliest_entry > start - np.ptp(y):
        start = earliest_entry
    times = np.linspace(start, end, CURVE_POINTS)
    if design.model.margins[j].is_discrete:  # with both ends of each step
        counts = np.unique(np.floor(times))
        times = np.sort(np.r_[counts, counts + 1 - 1e-6])
    return times


def _covariates(design: Design, table: pd.DataFrame) -> Rows:
    """The table's distinct rows of covariates, with weights that count them."""
    rows, _ = design.encode(Table(table), [], range(len(design.blocks)))
    if not len(rows):
        raise MctmError("A value in at is missing.")
    return rows.distinct()


def _draw_steps(ax: Any, response: Response, rows: Rows, j: int, start: float, colour: str) -> None:
    order = np.argsort(rows.responses[j])
    times = rows.responses[j, order]
    shares = observed_shares(response, rows, j)[order]
    first_height = shares.sum() if response.censoring == "left" else 1.0
    heights = first_height - np.r_[0, np.cumsum(shares)]
    ax.step(np.r_[min(start, times[0]), times], heights, where="post", color=colour, linewidth=0.8, alpha=0.8)
