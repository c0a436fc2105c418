"""Correlations and quantiles, and how they change with a covariate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.errors import MctmError, check_choice
from mctmstat.dependence.family import CORRELATION_KINDS
from mctmstat.formulas.expressions import columns_of
from mctmstat.plots.style import BLUE, GREY, label, legend, name_ticks, one_axes
from mctmstat.plots.view import View, check_fit, dots, response_places
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit
from mctmstat.tables.table import Table, as_column

KIND_LABELS = {
    "latent": "correlation",
    "spearman": "Spearman's rho",
    "kendall": "Kendall's tau",
    "partial": "partial correlation",
}


def correlation_matrix(fit: Fit, newdata: Any = None, kind: str = "latent", *, ax: Any = None) -> Any:
    """The correlations as a coloured matrix.

    Parameters
    ----------
    fit : Fit
    newdata : table or dict, optional
        One row of the covariates of `dependence`. By default the average Lambda is shown.
    kind : {"latent", "spearman", "kendall", "partial"}
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    check_fit(fit)
    check_choice("kind", kind, CORRELATION_KINDS)
    model, size = fit._design.model, len(fit.responses)
    if newdata is None:
        matrix = model.correlation(fit._working, model.average_row, kind).reshape(size, size)
    elif len(matrix := fit.correlation(newdata, kind).to_numpy()) != size:
        raise MctmError("newdata must have one row. For several, use correlation_curve.")
    side = float(np.clip(2.5 + 0.5 * size, 4, 11))
    ax = one_axes(ax, (side + 1, side))
    ax.figure.colorbar(
        ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, label=KIND_LABELS[kind], shrink=0.8
    )
    for (row, column), value in np.ndenumerate(matrix) if size <= 15 else ():
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize="small")
    name_ticks(ax.xaxis, fit.responses, rotation=45, ha="right")
    name_ticks(ax.yaxis, fit.responses)
    label(ax, title="At the average Lambda" if model.family.covariates and newdata is None else None)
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
    kind : {"latent", "spearman", "kendall", "partial"}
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
    view, design = View.of(fit, data), fit._design
    if not design.model.family.covariates:
        raise MctmError(
            'This fit has a constant correlation. Let it vary with, for example, dependence="age".'
        )
    if bootstrap is not None and not np.array_equal(bootstrap._estimate, fit._working):
        raise MctmError("bootstrap belongs to another fit.")
    if pair is not None and np.shape(pair) != (2,):
        raise MctmError(f"pair must be two responses, not {pair!r}.")
    columns = _columns(fit, {design.model.family.covariates.block})
    covariate = covariate or columns[0]
    check_choice("covariate", covariate, columns)
    earlier, later = (
        fit.responses[j] for j in sorted(response_places(design, *((None, None) if pair is None else pair)))
    )
    grid, x, levels, held = _grid(fit, view.table(), covariate, columns, at)
    table = (bootstrap or fit).conf_int("correlation" if kind == "latent" else kind, level, newdata=grid)
    estimate, lower, upper = table.xs(f"corr[{later},{earlier}]", level="name").to_numpy().T

    ax, band = one_axes(ax), f"{level:.0%} interval"
    if levels is None:
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=band)
    else:
        ax.vlines(x, lower, upper, color=BLUE, alpha=0.5, linewidth=3, label=band)
        ax.margins(x=0.2)
    ax.plot(x, estimate, "-" if levels is None else "o", color=BLUE, label="estimate")
    if lower.min() < 0 < upper.max():
        ax.axhline(0, color=GREY, linewidth=1)
    name_ticks(ax.xaxis, levels)
    label(ax, covariate, KIND_LABELS[kind], f"{earlier} and {later}{held}")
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
        Values of the other covariates. By default their median, or most common level.
    data : table, optional
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    view, design = View.of(fit, data), fit._design
    (j,), model, table = response_places(design, response), design.model, view.table()
    given = [r for r in design.responses if against in (r.name, r.value.columns[0]) and r.name != response][
        :1
    ]
    blocks = {b for m in model.margins if m.name in (response, *(r.name for r in given)) for b in m.blocks}
    blocks |= (
        {model.family.covariates.block}
        if model.family.covariates
        and (given or model.family.moves_margins((j,)) or design.options.parametrization == "conditional")
        else set()
    )
    columns = list(dict.fromkeys([*(c for r in given for c in r.value.columns), *_columns(fit, blocks)]))
    check_choice("against", against := given[0].value.columns[0] if given else against, columns)
    grid, x, levels, held = _grid(fit, table, against, columns, at)
    quantiles = (fit.given(given[0].name) if given else fit).marginal(response).quantile(q, grid)

    ax, (rows, usable) = one_axes(ax), design.encode(Table(table), [j], set())
    seen = table[against][usable]
    places = (
        seen
        if levels is None
        else pd.Index(levels).get_indexer(seen) + np.random.default_rng(0).uniform(-0.3, 0.3, len(seen))
    )
    dots(ax, places, view.jittered(j, rows.responses[j]))
    for share, values in quantiles.items():
        curve = (
            pd.Index(own).get_indexer(values) if (own := design.responses[j].levels) else values.to_numpy()
        )
        style = {"linewidth": 2.2 - 2.4 * abs(share - 0.5), "marker": None if levels is None else "o"}
        ax.plot(x, curve, color=BLUE, **style)
        ax.annotate(
            f"{100 * share:g}%",
            (x[-1], curve[-1]),
            (5, 0),
            textcoords="offset points",
            va="center",
            color=BLUE,
            fontsize="small",
        )
    name_ticks(ax.xaxis, levels)
    name_ticks(ax.yaxis, design.responses[j].levels)
    drawn, (low, high) = (
        np.concatenate([line.get_ydata() for line in ax.lines[-len(quantiles.columns) :]]),
        view.limits(j),
    )
    ax.set_ylim(min(low, drawn.min() - (high - low) / 30), max(high, drawn.max() + (high - low) / 30))
    ax.set_xlim(x[0] - (room := 0.5 if levels else 0.02 * np.ptp(x)), x[-1] + max(room, 0.09 * np.ptp(x)))
    label(ax, against, response, f"Fitted quantiles{held}")
    return ax


def _columns(fit: Fit, blocks: set[int]) -> list[str]:
    design = fit._design
    return columns_of(
        design.expressions[text] for block in sorted(blocks) for text in design.blocks[block].factors
    )


def _grid(
    fit: Fit, table: pd.DataFrame, varied: str, columns: list[str], at: Mapping[str, Any] | None
) -> tuple[dict[str, Any], Any, list[Any] | None, str]:
    """New data along one column, its places on the axis, its levels if any, and what is held fixed."""
    for name in at or {}:
        check_choice("at", name, fit._design.columns)
    factors = columns_of(e for e in fit._design.expressions.values() if e.levels is not None)

    def is_factor(name: str) -> bool:
        few = table[name].nunique() <= (30 if name in factors else 2)
        return few or not isinstance(as_column(table[name], name), np.ndarray)

    def typical(name: str) -> Any:
        return (
            table[name].mode().iloc[0]
            if is_factor(name)
            else table[name].astype(float).quantile(0.5, "lower")
        )

    held = {name: at[name] if at and name in at else typical(name) for name in columns if name != varied}
    words = ", ".join(
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in held.items()
    )
    if is_factor(varied):
        levels = pd.Categorical(table[varied]).remove_unused_categories().categories.tolist()
        return {varied: levels} | held, np.arange(len(levels)), levels, f", at {words}" * bool(held)
    low, high = table[varied].astype(float).quantile([0.002, 0.998])
    x = np.linspace(low, high, 80)
    return {varied: x} | held, x, None, f", at {words}" * bool(held)
