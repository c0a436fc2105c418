"""Correlations, and how they change with a covariate."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from mctmstat.core.errors import MctmError, check_choice
from mctmstat.inference.quantities import symbol_of
from mctmstat.model.copulas.family import CORRELATION_KINDS
from mctmstat.plots.style import GREY, label, legend, name_ticks, one_axes
from mctmstat.plots.sweep import Sweep
from mctmstat.plots.view import View, check_fit, interval_source, response_places
from mctmstat.prediction.new_rows import block_columns
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit

KIND_LABELS = {
    "tail": "tail dependence",
    "latent": "correlation",
    "spearman": "Spearman's rho",
    "kendall": "Kendall's tau",
    "partial": "partial correlation",
}
MOST_ANNOTATED = 15  # responses, for the numbers in a matrix to stay legible
NAME_WIDTH = 28  # characters in a line
DARK_CELL = 0.6  # a correlation beyond this needs white text


def correlation_matrix(fit: Fit, newdata: Any = None, kind: str = "latent", *, ax: Any = None) -> Any:
    """The correlations as a coloured matrix.

    Parameters
    ----------
    fit : Fit
    newdata : table or dict, optional
        One row of the covariates of `dependence`. By default the average Lambda is shown.
    kind : {"latent", "spearman", "kendall", "partial", "tail"}
        As for `Fit.correlation`.
    ax : Axes, optional
        Where to draw. By default on a new figure.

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
    names = [textwrap.fill(name, NAME_WIDTH) for name in fit.responses]
    room = max(min(max(map(len, names)), NAME_WIDTH) - 10, 0) / 12  # for long names
    ax = one_axes(ax, (side + 1 + room, side + room))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label=KIND_LABELS[kind], shrink=0.8)
    if size <= MOST_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > DARK_CELL else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize="small")
    name_ticks(ax.xaxis, names, rotation=45, ha="right")
    name_ticks(ax.yaxis, names)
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
        As for `Fit.correlation`.
    level : float
        The confidence level.
    bootstrap : Bootstrap, optional
        Take the band from it, and not from the delta method.
    data : table, optional
        The rows of the fit, when it no longer has them.
    ax : Axes, optional
        Where to draw. By default on a new figure.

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
    columns = block_columns(design, {design.model.family.covariates.block})
    covariate = covariate or columns[0]
    check_choice("covariate", covariate, columns)
    names = (None, None) if pair is None else pair
    earlier, later = (fit.responses[j] for j in sorted(response_places(design, *names)))

    sweep = Sweep.of(design, view.table(), covariate, columns, at)
    quantity = "correlation" if kind == "latent" else kind
    intervals = source.conf_int(quantity, level, newdata=sweep.newdata)
    estimate, lower, upper = intervals.xs(f"{symbol_of(kind)}[{later},{earlier}]", level="name").to_numpy().T

    ax = one_axes(ax)
    sweep.draw_band(ax, lower, upper, label=f"{level:.0%} interval")
    sweep.draw_estimate(ax, estimate, "estimate")
    if lower.min() < 0 < upper.max():
        ax.axhline(0, color=GREY, linewidth=1)
    label(ax, covariate, KIND_LABELS[kind], f"{earlier} and {later}{sweep.caption}")
    legend(ax)
    return ax
