"""A response's quantiles against a covariate or another response."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_choice
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.responses.response import Response
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.margins.warps import Warp
from mctmstat.plots.style import BLUE, band, label, log_scale, name_ticks, one_axes, padded_range, show_range
from mctmstat.plots.sweep import Sweep, aside, caption, checked_at
from mctmstat.plots.view import (
    MOST_POINTS,
    View,
    dots,
    explain_censored,
    interval_source,
    mark_axis,
    response_places,
)
from mctmstat.prediction.distribution import Distribution
from mctmstat.prediction.new_rows import block_columns
from mctmstat.prediction.surfaces import jittered
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit

LEAST_VALUES = 5  # distinct ones among the matching rows, for the curves to span those rows alone
MOST_NAMED = 3  # columns, in a remark
NAME_HEIGHT = 0.045  # of a curve's name, as a share of the axis


def quantile_curves(
    fit: Fit,
    response: str,
    against: str,
    q: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    *,
    at: Mapping[str, Any] | None = None,
    level: float | None = None,
    bootstrap: Bootstrap | None = None,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """Quantiles of a response against a covariate or another response, over the data.

    Parameters
    ----------
    fit : Fit
    response : str
        The response on the vertical axis.
    against : str
        A covariate's column, or a response.
    q : sequence of float
        The quantiles' probabilities.
    at : dict, optional
        Values of the other covariates, which are otherwise at their median or most common level, and of
        further responses to take as given. Only the rows that match those named here are drawn: those of a
        factor's level, and those nearest to a number.
    level : float, optional
        Draw a pointwise confidence band of this level around each curve.
    bootstrap : Bootstrap, optional
        Take the bands from it, and not from the delta method. Their level is then 0.95 by default.
    data : table, optional
        The rows of the fit, when it no longer has them.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes
    """
    view = View.of(fit, data)
    design = fit._design
    (j,) = response_places(design, response)
    at = checked_at(at, design.columns)
    along = _other_response(design, response, against)
    if along is not None:
        against = along.value.columns[0]
    given = _given_responses(design, response, along, at)
    columns = _quantile_columns(design, j, given, at)
    check_choice("against", against, columns)
    is_logarithmic = (
        along is not None and along.value.is_plain and view.is_logarithmic(design.responses.index(along))
    )

    held = {name: value for name, value in at.items() if name != against}
    shown, rows, remark = view.matching(held)
    table = shown  # the curves stay among the rows that they describe, if there are enough
    if not held or shown[against].nunique() < LEAST_VALUES:
        table = view.table()
    sweep = Sweep.of(design, table, against, columns, at, is_logarithmic)
    fixed = [name for name in sweep.newdata if name != against]
    setting = sweep.caption + aside(remark, *_differences_of_dots(held, fixed))

    def heights(joint: Distribution) -> pd.DataFrame:
        """A column for each quantile. A level stands at its place."""
        distribution = joint.given(*[other.name for other in given]) if given else joint
        quantiles = distribution.marginal(response).quantile(q, sweep.newdata)
        levels = design.responses[j].levels
        return quantiles.apply(pd.Index(levels).get_indexer) if levels else quantiles

    curves = heights(fit)
    bands = _bands(fit, j, heights, level, bootstrap)

    ax = one_axes(ax)
    responses = [j] if along is None else [j, design.responses.index(along)]
    dot_heights = _draw_rows(ax, view, shown[against][:MOST_POINTS], rows[:MOST_POINTS], responses, sweep)
    for share, curve in curves.items():
        width = 2.2 - 2.4 * abs(share - 0.5)  # the thicker, the nearer it is to the median
        ax.plot(sweep.x, curve.to_numpy(), color=BLUE, linewidth=width, marker="o" if sweep.levels else None)
    title = f"Fitted quantiles{setting}"
    if bands is not None:
        _draw_bands(ax, sweep, bands.reshape(2, *curves.shape))
        title = f"Fitted quantiles with {100 * (level or 0.95):g}% bands{setting}"
    name_ticks(ax.xaxis, sweep.levels)
    mark_axis(ax.yaxis, design, j)
    if is_logarithmic and sweep.levels is None and sweep.x[0] > 0:
        log_scale(ax.xaxis)
    limits = view.limits(j)
    if held and not design.responses[j].levels:  # the matching rows may take a small part of that range
        limits = tuple(np.clip(padded_range(ax.yaxis, np.append(curves, dot_heights)), *limits))
    _frame_curves(ax, sweep, np.append(curves, [] if bands is None else bands), limits)
    _name_curves(ax, sweep, curves.iloc[-1])
    label(ax, against, response, title)
    explain_censored(ax)
    return ax


def _bands(
    fit: Fit,
    j: int,
    heights: Callable[[Distribution], pd.DataFrame],
    level: float | None,
    bootstrap: Bootstrap | None,
) -> Array | None:
    """The lower and the upper ends of the heights of response j, (2, heights). None if none are asked for."""
    if level is None and bootstrap is None:
        return None
    source = interval_source(fit, bootstrap)
    margin = fit._design.model.margins[j]
    if bootstrap is None and margin.is_discrete:
        raise MctmError(
            f"The quantiles of {margin.name!r} move in whole steps, so their bands need "
            "bootstrap=fit.bootstrap()."
        )
    level = 0.95 if level is None else level
    has_poles = margin.warp in (Warp("log"), Warp("logit"))
    if bootstrap is None and has_poles:  # the band then stays in the warp's range
        intervals = fit.conf_int(heights, level, scale=margin.warp.kind)
    else:
        intervals = source.conf_int(heights, level)
    ends = np.asarray(intervals[["lower", "upper"]]).T
    return ends.clip(*margin.open_range) if isinstance(margin, ContinuousMargin) else ends


def _other_response(design: Design, response: str, against: str) -> Response | None:
    """The other response that `against` means, by its name or its column. None if it means no response."""
    for other in design.responses:
        if other.name != response and against in (other.name, other.value.columns[0]):
            return other
    return None


def _given_responses(
    design: Design, response: str, along: Response | None, at: dict[str, Any]
) -> list[Response]:
    """The responses to condition on: that along the axis, if any, and those with values in `at`."""
    others = [other for other in design.responses if other.name != response]
    return [other for other in others if other is along or set(other.value.columns) <= set(at)]


def _differences_of_dots(held: dict[str, Any], fixed: list[str]) -> list[str]:
    """Remarks on how the dots, which match `held`, differ from the curves, which fix the columns `fixed`."""
    words = []
    unused = {name: value for name, value in held.items() if name not in fixed}
    if unused:
        words.append(f"only the dots{caption(unused).removeprefix(',')}")
    unmatched = [name for name in fixed if name not in held]
    if len(unmatched) > MOST_NAMED:
        words.append(f"dots not matched on {len(unmatched)} of these")
    elif unmatched:
        words.append(f"dots not matched on {', '.join(unmatched)}")
    return words


def _quantile_columns(design: Design, j: int, given: list[Response], at: dict[str, Any]) -> list[str]:
    """The columns that the quantiles of response j take, given some other responses."""
    model = design.model
    columns: list[str] = []
    for other in given:
        columns.extend(other.value.columns)
        columns.extend(name for name in other.columns if name in at)  # such as whether it is censored
    blocks = model.blocks_for((j, *map(design.responses.index, given)))
    # Under this parametrization `against=` may name a covariate of `dependence` even for the first response.
    if model.family.covariates and design.options.parametrization == "conditional":
        blocks.add(model.family.covariates.block)
    columns.extend(block_columns(design, blocks))
    return list(dict.fromkeys(columns))


def _draw_rows(ax: Any, view: View, x: pd.Series, rows: Rows, responses: list[int], sweep: Sweep) -> Array:
    """Draw the first of these responses against x, and return its heights. A factor x is jittered."""
    if sweep.levels is None:
        places = x.to_numpy(float, na_value=np.nan)
    else:
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
        places = pd.Index(sweep.levels).get_indexer(x) + jitter
    is_known = rows.known[responses].all(axis=0)
    known = rows[np.flatnonzero(is_known)]
    y = jittered(view.design.model, responses[0], known.responses[responses[0]])
    dots(ax, places[is_known], y, view.is_censored(known, responses))
    return y


def _draw_bands(ax: Any, sweep: Sweep, bands: Array) -> None:
    """Draw each quantile's band, from the ends `(2, points, quantiles)`."""
    for lower, upper in bands.transpose(2, 0, 1):
        if sweep.levels is None:
            band(ax, sweep.x, lower, upper, BLUE, alpha=0.25)
        else:
            ax.vlines(sweep.x, lower, upper, color=BLUE, alpha=0.5, linewidth=4)


def _frame_curves(ax: Any, sweep: Sweep, heights: Array, data_limits: tuple[float, float]) -> None:
    """Set limits that show the bulk of the data, all the curves' heights, and their names on the right."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(data_limits)
    places = scale.transform(heights[np.isfinite(heights)])
    pad = (max(high, places.max(initial=high)) - min(low, places.min(initial=low))) / 30
    ends = [min(low, places.min(initial=np.inf) - pad), max(high, places.max(initial=-np.inf) + pad)]
    show_range(ax.yaxis, *scale.inverted().transform(ends))

    scale = ax.xaxis.get_transform()
    first, last = scale.transform(sweep.x[[0, -1]])
    left_room = 0.5 if sweep.levels else 0.02 * (last - first)
    right_room = max(left_room, 0.14 * (last - first))
    show_range(ax.xaxis, *scale.inverted().transform([first - left_room, last + right_room]))


def _name_curves(ax: Any, sweep: Sweep, ends: pd.Series) -> None:
    """Write each curve's probability at its end, moved apart where they would overlap."""
    from matplotlib.patheffects import withStroke

    ends = ends[np.isfinite(ends.to_numpy(float))].sort_index()
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    wanted = (scale.transform(ends.to_numpy(float)) - low) / (high - low)
    steps = NAME_HEIGHT * np.arange(len(ends))
    places = optimize.isotonic_regression(wanted - steps).x
    places = places.clip(NAME_HEIGHT / 2, 1 - NAME_HEIGHT * (len(ends) - 0.5)) + steps
    leader = {"arrowstyle": "-", "color": BLUE, "linewidth": 0.6, "shrinkA": 1, "relpos": (0, 0.5)}
    # In the data's units, so that a name stays with its curve if the limits change.
    heights = scale.inverted().transform(low + (high - low) * places)
    moved = np.abs(places - wanted) > 0.01
    for (share, end), height, is_moved in zip(ends.items(), heights, moved, strict=True):
        ax.annotate(
            f"{100 * share:g}%",
            xy=(sweep.x[-1], end),
            xytext=(9, height),
            textcoords=("offset points", "data"),
            arrowprops=leader if is_moved else None,
            va="center",
            color=BLUE,
            fontsize="small",
            path_effects=[withStroke(linewidth=3, foreground="white")],  # legible over the rows
        )
