"""Correlations and quantiles, and how they change with a covariate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, check_choice
from mctmstat.dependence.family import CORRELATION_KINDS
from mctmstat.design.design import Design
from mctmstat.formulas.expressions import columns_of
from mctmstat.plots.style import BLUE, GREY, label, legend, name_ticks, one_axes
from mctmstat.plots.sweep import Sweep, rows_with_levels
from mctmstat.plots.view import View, check_fit, dots, interval_source, response_places
from mctmstat.responses.response import Response
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit
from mctmstat.tables.table import Table

KIND_LABELS = {
    "tail": "tail dependence",
    "latent": "correlation",
    "spearman": "Spearman's rho",
    "kendall": "Kendall's tau",
    "partial": "partial correlation",
}
MOST_ANNOTATED = 15  # responses, for the numbers in a matrix to stay legible
DARK_CELL = 0.6  # a correlation beyond this needs white text


def correlation_matrix(fit: Fit, newdata: Any = None, kind: str = "latent", *, ax: Any = None) -> Any:
    """The correlations as a coloured matrix.

    Parameters
    ----------
    fit : Fit
    newdata : table or dict, optional
        One row of the covariates of `dependence`. By default the average Lambda is shown.
    kind : {"latent", "spearman", "kendall", "partial", "tail"}
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    check_fit(fit)
    check_choice("kind", kind, CORRELATION_KINDS)
    model = fit._design.model
    size = len(fit.responses)
    if newdata is None:
        matrix = model.correlation(fit._working, model.average_row, kind).reshape(size, size)
    else:
        matrix = fit.correlation(newdata, kind).to_numpy()
        if len(matrix) != size:
            raise MctmError("newdata must have one row. For several, use correlation_curve.")

    side = float(np.clip(2.5 + 0.5 * size, 4, 11))  # in inches
    ax = one_axes(ax, (side + 1, side))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label=KIND_LABELS[kind], shrink=0.8)
    if size <= MOST_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > DARK_CELL else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize="small")
    name_ticks(ax.xaxis, fit.responses, rotation=45, ha="right")
    name_ticks(ax.yaxis, fit.responses)
    if model.family.covariates and newdata is None:
        label(ax, title=model.family.average_words.rstrip("."))
    return ax


def correlation_curve(
    fit: Fit,
    covariate: str | None = None,
    pair: tuple[str, str] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    kind: str = "latent",
    level: float = 0.95,
    bootstrap: Bootstrap | None = None,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """The correlation of two responses against a covariate of `dependence`, with its pointwise band.

    Parameters
    ----------
    fit : Fit
    covariate : str, optional
        A column. By default the first in `dependence`.
    pair : (str, str), optional
        By default the first two responses.
    at : dict, optional
        Values of the other covariates. By default their median, or most common level.
    kind : {"latent", "spearman", "kendall", "partial", "tail"}
    level : float
    bootstrap : Bootstrap, optional
        Take the band from it, and not from the delta method.
    data : table, optional
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    check_choice("kind", kind, CORRELATION_KINDS)
    view = View.of(fit, data)
    design = fit._design
    if not design.model.family.covariates:
        raise MctmError(
            'This fit has a constant correlation. Let it vary with, for example, dependence="age".'
        )
    source = interval_source(fit, bootstrap)
    if pair is not None and np.shape(pair) != (2,):
        raise MctmError(f"pair must be two responses, not {pair!r}.")
    columns = _block_columns(design, {design.model.family.covariates.block})
    covariate = covariate or columns[0]
    check_choice("covariate", covariate, columns)
    names = (None, None) if pair is None else pair
    earlier, later = (fit.responses[j] for j in sorted(response_places(design, *names)))

    sweep = Sweep.of(design, view.table(), covariate, columns, at)
    quantity = "correlation" if kind == "latent" else kind
    intervals = source.conf_int(quantity, level, newdata=sweep.newdata)
    estimate, lower, upper = intervals.xs(f"corr[{later},{earlier}]", level="name").to_numpy().T

    ax = one_axes(ax)
    band = f"{level:.0%} interval"
    if sweep.levels is None:
        ax.fill_between(sweep.x, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=band)
        ax.plot(sweep.x, estimate, "-", color=BLUE, label="estimate")
    else:
        ax.vlines(sweep.x, lower, upper, color=BLUE, alpha=0.5, linewidth=3, label=band)
        ax.margins(x=0.2)
        ax.plot(sweep.x, estimate, "o", color=BLUE, label="estimate")
    if lower.min() < 0 < upper.max():
        ax.axhline(0, color=GREY, linewidth=1)
    name_ticks(ax.xaxis, sweep.levels)
    label(ax, covariate, KIND_LABELS[kind], f"{earlier} and {later}{sweep.caption}")
    legend(ax)
    return ax


def quantile_curves(
    fit: Fit,
    response: str,
    against: str,
    q: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    *,
    at: Mapping[str, Any] | None = None,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """Quantiles of a response against a covariate or another response, over the data.

    Parameters
    ----------
    fit : Fit
    response : str
    against : str
        A covariate's column, or a response.
    q : sequence of float
    at : dict, optional
        Values of the other covariates. By default their median, or most common level. Of a factor that is
        named here, only that level's rows are drawn.
    data : table, optional
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    view = View.of(fit, data)
    design = fit._design
    (j,) = response_places(design, response)
    table = view.table()
    given = _other_response(design, response, against)
    columns = _quantile_columns(design, response, j, given)
    if given is not None:
        against = given.value.columns[0]
    check_choice("against", against, columns)

    sweep = Sweep.of(design, table, against, columns, at)
    distribution = fit if given is None else fit.given(given.name)
    quantiles = distribution.marginal(response).quantile(q, sweep.newdata)

    ax = one_axes(ax)
    _draw_rows(ax, view, rows_with_levels(design, table, at or {}), j, against, sweep)
    levels = design.responses[j].levels
    curves = []
    for share, values in quantiles.items():
        curve = pd.Index(levels).get_indexer(values) if levels else values.to_numpy()
        _draw_quantile(ax, sweep, curve, share)
        curves.append(curve)
    name_ticks(ax.xaxis, sweep.levels)
    name_ticks(ax.yaxis, levels)
    _frame_curves(ax, sweep, np.concatenate(curves), view.limits(j))
    label(ax, against, response, f"Fitted quantiles{sweep.caption}")
    return ax


def _other_response(design: Design, response: str, against: str) -> Response | None:
    """The other response that `against` means, by its name or its column. None if it means no response."""
    for other in design.responses:
        if other.name != response and against in (other.name, other.value.columns[0]):
            return other
    return None


def _quantile_columns(design: Design, response: str, j: int, given: Response | None) -> list[str]:
    """The columns that the quantiles of the response at place j take, perhaps given another response."""
    model = design.model
    involved = [response]
    columns: list[str] = []
    if given is not None:
        involved.append(given.name)
        columns.extend(given.value.columns)
    blocks: set[int] = set()
    for margin in model.margins:
        if margin.name in involved:
            blocks |= margin.blocks
    if model.family.covariates and _dependence_matters(design, j, given):
        blocks.add(model.family.covariates.block)
    columns.extend(_block_columns(design, blocks))
    return list(dict.fromkeys(columns))


def _dependence_matters(design: Design, j: int, given: Response | None) -> bool:
    """Whether the covariates of `dependence` count among those of the quantiles of response j."""
    if given is not None:
        return True
    # Under this parametrization `against=` may name them for every response, even the first.
    if design.options.parametrization == "conditional":
        return True
    return design.model.family.moves_margins((j,))


def _block_columns(design: Design, blocks: set[int]) -> list[str]:
    """The table's columns that these blocks of covariates are made from."""
    texts: list[str] = []
    for block in sorted(blocks):
        texts.extend(design.blocks[block].factors)
    return columns_of(design.expressions[text] for text in texts)


def _draw_rows(ax: Any, view: View, table: pd.DataFrame, j: int, against: str, sweep: Sweep) -> None:
    """Draw the table's response j against a column, with jitter if that is a factor."""
    rows, usable = view.design.encode(Table(table), [j], set())
    x = table[against][usable]
    if sweep.levels is not None:
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
        x = pd.Index(sweep.levels).get_indexer(x) + jitter
    dots(ax, x, view.jittered(j, rows.responses[j]))


def _draw_quantile(ax: Any, sweep: Sweep, curve: Array, share: float) -> None:
    """Draw one curve `(points,)`, the thicker the nearer it is to the median, and name it at its end."""
    width = 2.2 - 2.4 * abs(share - 0.5)
    marker = None if sweep.levels is None else "o"
    ax.plot(sweep.x, curve, color=BLUE, linewidth=width, marker=marker)
    ax.annotate(
        f"{100 * share:g}%",
        xy=(sweep.x[-1], curve[-1]),
        xytext=(5, 0),
        textcoords="offset points",
        va="center",
        color=BLUE,
        fontsize="small",
    )


def _frame_curves(ax: Any, sweep: Sweep, heights: Array, data_limits: tuple[float, float]) -> None:
    """Set limits that show the bulk of the data, all the curves' heights, and their names on the right."""
    low, high = data_limits
    pad = (high - low) / 30
    ax.set_ylim(min(low, heights.min() - pad), max(high, heights.max() + pad))

    width = np.ptp(sweep.x)
    left_room = 0.5 if sweep.levels else 0.02 * width
    right_room = max(left_room, 0.09 * width)
    ax.set_xlim(sweep.x[0] - left_room, sweep.x[-1] + right_room)
