"""What one term adds to a shift, a scale or an entry of Lambda."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_level, quiet
from mctmstat.core.parameters import BETA, GAMMA, LAMBDA
from mctmstat.core.splines import PenalizedSplines
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.term_places import TermPlace, find_term, term_places
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.tables.table import Table
from mctmstat.plots.maps import draw_map
from mctmstat.plots.style import COLOURS, GREY, label, legend, several_axes
from mctmstat.plots.sweep import Sweep
from mctmstat.plots.view import View, interval_source
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit

MEANINGS = {
    BETA: "shift (up: larger values)",
    GAMMA: "scale term (up: less spread)",
    LAMBDA: "lambda (up: less correlation)",
}
RUG_MARKS = 300

Band = Callable[[Array], tuple[Array, Array, Array]]  # `_band`, from the slopes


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
    as `by` each level has such a curve. With a number, the curve is that number's whole coefficient. A
    factor's levels are drawn as their differences from its reference. A surface is drawn as a map, which is
    blank far from the rows. Solid lines enclose where its band lies above zero, and dashed ones below.

    Parameters
    ----------
    fit : Fit
    term : str
        A term of one variable, such as `"s(age, by=sex)"`, `"ns(age, df=3)"` or a factor; or a surface.
        A column's name stands for all the terms that are functions of it alone.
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
    band = partial(_band, fit, check_level(level), bootstrap)
    drawings = []
    for terms in panels:
        groups = _rows_by_curve(fit._design, terms[0], table) if len(terms[0].curves) > 1 else {"": table}
        if terms[0].n_x_inputs == 1:
            drawings.append(partial(_draw_curves, fit._design, terms, groups, band))
        else:
            drawings += [partial(_draw_surface, fit._design, terms, *group, band) for group in groups.items()]
    axes = several_axes(ax, len(drawings), columns=3, size=(5.6, 4.0) if len(drawings) == 1 else (4.4, 3.3))
    for draw, panel in zip(drawings, axes, strict=True):
        draw(panel)
    return axes[0] if len(axes) == 1 else axes


def _panels(fit: Fit, text: str, response: str | None) -> list[list[TermPlace]]:
    """For each panel, the terms that it adds up."""
    design = fit._design
    covariates = design.model.family.covariates
    if response is not None:
        (response,) = fit.marginal(response).responses
    places = [place for place in term_places(design) if response is None or response in place.responses]
    try:
        found = find_term(design, places, text, "term")
    except MctmError as error:
        if covariates and design.model.family.reshapes_margins:
            raise MctmError(
                f"{error} For a term of a mixture's weights, use plots.correlation_curve."
            ) from None
        raise
    panels: dict[Any, list[TermPlace]] = {}
    for place in found:
        if place.n_x_inputs != (place.curves[0].splines.n_inputs if place.curves else 1):
            raise MctmError(f"{place.text} has several variables. Use plots.quantile_curves with at=.")
        panels.setdefault((place.kind, place.responses, tuple(place.inputs)), []).append(place)
    return list(panels.values())


def _draw_surface(
    design: Design, terms: list[TermPlace], name: str, members: pd.DataFrame, band: Band, ax: Any
) -> None:
    first = terms[0]
    x_name, z_name, *by_names = first.inputs
    needed = columns_of(design.expressions_in([first.covariates.block]).values())
    held = {column: members[column].iloc[0] for column in needed}

    def at(points: dict[str, Array]) -> tuple[Array, Array, Array]:
        with quiet():  # the map stays near the rows
            if by_names and not name:
                return band(_coefficient_slopes(design, first, held | points, members))
            return band(_slopes(design, terms, held | points) - _slopes(design, terms, members).mean(axis=0))

    draw_map(ax, members[[x_name, z_name]], at, MEANINGS[first.kind])
    label(ax, x_name, z_name, _title(terms) + (f", {name}" if name else ""))


def _title(terms: list[TermPlace]) -> str:
    return f"{' and '.join(reversed(terms[0].responses))}: {' + '.join(term.text for term in terms)}"


def _draw_curves(
    design: Design, terms: list[TermPlace], groups: dict[str, pd.DataFrame], band: Band, ax: Any
) -> None:
    first = terms[0]
    x_name, *by_names = first.inputs
    needed = columns_of(design.expressions_in([first.covariates.block]).values())
    is_grouped = len(first.curves) > 1

    for place, (name, members) in enumerate(groups.items()):
        held = {column: members[column].iloc[0] for column in needed}
        sweep = _within_one_period(Sweep.of(design, members, x_name, needed, held), first)
        if by_names and not is_grouped:
            slopes = _coefficient_slopes(design, first, sweep.newdata, members)
        elif sweep.levels is None and not _is_factor(design, terms):
            slopes = _slopes(design, terms, sweep.newdata) - _slopes(design, terms, members).mean(axis=0)
        else:
            slopes = _slopes(design, terms, sweep.newdata)
            slopes -= slopes[_reference(design, first, sweep.newdata)]
        estimate, lower, upper = band(slopes)
        colour = COLOURS[place % len(COLOURS)]
        sweep.draw_band(ax, lower, upper, colour)
        sweep.draw_estimate(ax, estimate, name, colour)
        if sweep.levels is None:
            marks = members[x_name][:RUG_MARKS].astype(float)
            marks = marks[marks.between(sweep.x[0], sweep.x[-1])]
            at_bottom = ax.get_xaxis_transform()
            ax.vlines(marks, 0, 0.025, transform=at_bottom, color=colour, linewidth=0.4, alpha=0.5)
    ax.axhline(0, color=GREY, linewidth=1, zorder=0)
    label(ax, x_name, MEANINGS[first.kind], _title(terms))
    if is_grouped:
        legend(ax)


def _is_factor(design: Design, terms: list[TermPlace]) -> bool:
    """Whether the terms are one factor or condition, such as `cut(x, 3)` or `I(x > 0)`."""
    text = " + ".join(term.text for term in terms)
    return text in design.binaries or (
        text in design.expressions and design.expressions[text].levels is not None
    )


def _reference(design: Design, term: TermPlace, newdata: Any) -> int:
    """The place of the level whose columns are all zero, or else of the first."""
    rows, _ = design.encode(Table(newdata), [], {term.covariates.block})
    return int(term.covariates.columns(rows)[term.columns].any(axis=0).argmin())


def _within_one_period(sweep: Sweep, term: TermPlace) -> Sweep:
    """The sweep, cut to one period of a periodic smooth. Over many, its points would show false cycles."""
    spline = term.curves[0].splines if term.curves else None
    is_of_plain_column = re.match(rf"s\(`?{re.escape(term.inputs[0])}`?,", term.text)
    if not isinstance(spline, PenalizedSplines) or not spline.is_periodic or not is_of_plain_column:
        return sweep
    x = np.linspace(sweep.x[0], min(sweep.x[-1], sweep.x[0] + np.ptp(spline.knots)), len(sweep.x))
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
    report = design.model.linear_report  # with scale_shift, this gives the shift at the average scale
    return np.sum([columns[term.columns].T @ report[term.places].toarray() for term in terms], axis=0)


def _coefficient_slopes(design: Design, smooth: TermPlace, newdata: Any, table: pd.DataFrame) -> Array:
    """The `_slopes` of a numeric `by`'s coefficient, which is its main effect plus the curve."""
    (curve,) = smooth.curves
    block = smooth.covariates.block
    rows, usable = design.encode(Table(table), [], {block})
    largest = np.abs(curve.multipliers(rows.covariates[block])).argmax()
    newdata = newdata | {
        name: table[usable][name].iloc[largest] for name in smooth.inputs[smooth.n_x_inputs :]
    }
    same_side = [term for term in term_places(design) if (term.kind, term.responses) == smooth[:2]]
    main_effect = [
        term
        for term in same_side
        if term.inputs == smooth.inputs[smooth.n_x_inputs :] and len(term.columns) == 1
    ]
    rows, _ = design.encode(Table(newdata), [], {block})
    by = curve.multipliers(rows.covariates[block])
    return _slopes(design, [smooth, *main_effect[:1]], newdata) / by[:, None]


def _band(fit: Fit, level: float, bootstrap: Bootstrap | None, slopes: Array) -> tuple[Array, Array, Array]:
    """The estimate and the band's ends, each (points,)."""
    if bootstrap is not None:
        return tuple(bootstrap.conf_int(lambda d: slopes @ d._working, level).to_numpy().T)
    estimate = slopes @ fit._working
    margins = fit._record.covariance().spread(slopes).margins(level)
    return estimate, estimate - margins, estimate + margins
