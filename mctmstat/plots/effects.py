"""What one term adds to a shift, a scale or an entry of Lambda."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, check_level
from mctmstat.design.design import Design
from mctmstat.design.term_places import TermPlace, find_term, term_places
from mctmstat.formulas.expressions import columns_of
from mctmstat.parameters.table import BETA, GAMMA, LAMBDA
from mctmstat.plots.style import BLUE, COLOURS, GREY, label, legend, name_ticks, several_axes
from mctmstat.plots.sweep import Sweep
from mctmstat.plots.view import View, interval_source
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit
from mctmstat.tables.table import Table

MEANINGS = {
    BETA: "shift (up: larger values)",
    GAMMA: "scale term (up: less spread)",
    LAMBDA: "lambda (up: less correlation)",
}
RUG_MARKS = 300


def effect(
    fit: Fit,
    term: str,
    response: str | None = None,
    *,
    level: float = 0.95,
    bootstrap: Bootstrap | None = None,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """A term's curve with its pointwise band, in a panel for each shift, scale and Lambda that has it.

    A curve averages zero over its rows, so its band leaves out the error of the overall level. With a factor
    as `by` each level has such a curve. With a number, the curve is that number's whole coefficient.

    Parameters
    ----------
    fit : Fit
    term : str
        A term of one variable, such as `"s(age, by=sex)"`, `"ns(age, df=3)"` or a factor. A column's name
        stands for all the terms that are functions of it alone.
    response : str, optional
        Draw only the panels that involve this response.
    level : float
        The confidence level.
    bootstrap : Bootstrap, optional
        Take the bands from it, and not from the delta method.
    data : table, optional
        The rows of the fit, when it no longer has them.
    ax : Axes or array of Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes, or for several panels a numpy.ndarray of them
    """
    view = View.of(fit, data)
    interval_source(fit, bootstrap)
    panels = _panels(fit, term, response)
    table = view.table()
    axes = several_axes(ax, len(panels), columns=3, size=(5.6, 4.0) if len(panels) == 1 else (4.2, 3.3))
    for panel, terms in zip(axes, panels, strict=True):
        _draw_panel(panel, fit, terms, table, check_level(level), bootstrap)
    return axes[0] if len(axes) == 1 else axes


def _panels(fit: Fit, text: str, response: str | None) -> list[list[TermPlace]]:
    """For each panel, the terms that it adds up."""
    design = fit._design
    covariates = design.model.family.covariates
    places = [own for own in term_places(design) if response is None or response in own.responses]
    if response is not None:
        fit.marginal(response)  # which refuses an unknown name
    try:
        found = find_term(design, places, text, "term")
    except MctmError as error:
        if covariates and design.model.family.has_local_optima:
            raise MctmError(
                f"{error} For a term of a mixture's weights, use plots.correlation_curve."
            ) from None
        raise
    panels: dict[Any, list[TermPlace]] = {}
    for own in found:
        if own.n_x_inputs > 1:
            raise MctmError(f"{own.text} has several variables. Use plots.quantile_curves with at=.")
        panels.setdefault((own.kind, own.responses, tuple(own.inputs)), []).append(own)
    return list(panels.values())


def _draw_panel(
    ax: Any, fit: Fit, terms: list[TermPlace], table: pd.DataFrame, level: float, bootstrap: Bootstrap | None
) -> None:
    design = fit._design
    first = terms[0]
    x_name, *by_names = first.inputs
    needed = columns_of(design.expressions_in([first.covariates.block]).values())
    is_grouped = len(first.curves) > 1
    groups = _rows_by_curve(design, first, table) if is_grouped else {"": table}

    for place, (name, own_table) in enumerate(groups.items()):
        held = {column: own_table[column].iloc[0] for column in needed}
        sweep = _within_one_period(Sweep.of(design, own_table, x_name, needed, held), first)
        if by_names and not is_grouped:
            slopes = _coefficient_slopes(design, first, sweep.newdata, table)
        else:
            slopes = _slopes(design, terms, sweep.newdata) - _slopes(design, terms, own_table).mean(axis=0)
        estimate, lower, upper = _band(fit, slopes, level, bootstrap)
        colour = COLOURS[place % len(COLOURS)] if is_grouped else BLUE
        if sweep.levels is None:
            ax.fill_between(sweep.x, lower, upper, color=colour, alpha=0.2, linewidth=0)
            ax.plot(sweep.x, estimate, color=colour, label=name)
            marks = own_table[x_name][:RUG_MARKS].astype(float)
            marks = marks[marks.between(sweep.x[0], sweep.x[-1])]
            ax.vlines(
                marks, 0, 0.025, transform=ax.get_xaxis_transform(), color=colour, linewidth=0.4, alpha=0.5
            )
        else:
            ax.vlines(sweep.x, lower, upper, color=colour, alpha=0.5, linewidth=3)
            ax.plot(sweep.x, estimate, "o", color=colour, label=name)
            ax.margins(x=0.2)
        name_ticks(ax.xaxis, sweep.levels)
    ax.axhline(0, color=GREY, linewidth=1, zorder=0)
    title = f"{' and '.join(reversed(first.responses))}: {' + '.join(own.text for own in terms)}"
    label(ax, x_name, MEANINGS[first.kind], title)
    if is_grouped:
        legend(ax)


def _within_one_period(sweep: Sweep, term: TermPlace) -> Sweep:
    """Points that are spread over many periods would show false cycles."""
    wiggles = term.curves[0].wiggles if term.curves else None
    if (
        wiggles is None
        or not wiggles.is_periodic
        or not re.match(rf"s\(`?{re.escape(term.inputs[0])}`?,", term.text)
    ):
        return sweep
    x = np.linspace(sweep.x[0], min(sweep.x[-1], sweep.x[0] + np.ptp(wiggles.knots)), len(sweep.x))
    return replace(sweep, x=x, newdata=sweep.newdata | {term.inputs[0]: x})


def _rows_by_curve(design: Design, term: TermPlace, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The table's rows of each level of a smooth's `by`."""
    rows, usable = design.encode(Table(table), [], {term.covariates.block})
    groups = {}
    for curve in term.curves:
        members = table[usable][curve.multipliers(rows.covariates[term.covariates.block]) != 0]
        if len(members):
            groups[curve.label.removeprefix(curve.term)[1:-1]] = members
    return groups


def _slopes(design: Design, terms: list[TermPlace], newdata: Any) -> Array:
    """The derivatives of the terms' sum in the working parameters, (rows, params)."""
    covariates = terms[0].covariates
    rows, _ = design.encode(Table(newdata), [], {covariates.block})
    columns = covariates.columns(rows)
    report = design.model.linear_report  # under scale_shift, so a shift is that at the average scale
    return np.sum([columns[own.columns].T @ report[own.places].toarray() for own in terms], axis=0)


def _coefficient_slopes(design: Design, smooth: TermPlace, newdata: Any, table: pd.DataFrame) -> Array:
    """Likewise, of the coefficient of a numeric `by`: its own term, and the curve."""
    (curve,) = smooth.curves
    block = smooth.covariates.block
    rows, usable = design.encode(Table(table), [], {block})
    largest = np.abs(curve.multipliers(rows.covariates[block])).argmax()
    newdata = newdata | {name: table[usable][name].iloc[largest] for name in smooth.inputs[1:]}
    same_side = [own for own in term_places(design) if (own.kind, own.responses) == smooth[:2]]
    own_term = [own for own in same_side if own.inputs == smooth.inputs[1:] and len(own.columns) == 1]
    rows, _ = design.encode(Table(newdata), [], {block})
    return (
        _slopes(design, [smooth, *own_term[:1]], newdata) / curve.multipliers(rows.covariates[block])[:, None]
    )


def _band(fit: Fit, slopes: Array, level: float, bootstrap: Bootstrap | None) -> tuple[Array, Array, Array]:
    """The estimate and the band's ends, each (points,)."""
    if bootstrap is not None:
        return tuple(bootstrap.conf_int(lambda d: slopes @ d._working, level).to_numpy().T)
    estimate = slopes @ fit._working
    margins = fit._record.covariance().spread(slopes).margins(level)
    return estimate, estimate - margins, estimate + margins
