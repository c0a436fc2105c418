"""A coreset for another model than its own, to which it lends its rows and the options not given."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, listing, warn
from mctmstat.coresets.record import CoresetRecord
from mctmstat.design.axes import Axis
from mctmstat.design.design import Design
from mctmstat.design.options import MARGIN_OPTIONS, Options
from mctmstat.design.overview import Overview
from mctmstat.design.plan import Plan
from mctmstat.design.settle import settle
from mctmstat.design.variables import Variables
from mctmstat.formulas.expressions import columns_of
from mctmstat.formulas.parsing import split_formulas
from mctmstat.margins.options import AUTO
from mctmstat.responses import read_response
from mctmstat.rows.rows import Rows
from mctmstat.search.tuning import tuned
from mctmstat.tables.table import Table

ROW_OPTIONS = ("weights", "weight_type", "cluster", "missing")  # they say what the rows stand for


def for_model(
    coreset: CoresetRecord, formula: Any, given: Mapping[str, Any], scope: Mapping[str, Any]
) -> CoresetRecord:
    """The coreset, encoded for a formula and the options that were given. For its own model, itself."""
    own = coreset.design
    _check_row_options(own.options, given)
    given = {name: value for name, value in given.items() if name not in ROW_OPTIONS}
    if formula == own.formula and not given:
        return coreset

    table = Table(coreset.data)
    written = [read_response(factor, scope) for factor, _ in split_formulas(formula, table.names)]
    responses = [response.factors["value"].text for response in written]
    options = _lent_options(own, responses, given)
    plan = Plan.of(formula, replace(options, weights=coreset.rows.weights), table.names, scope, own)
    variables = Variables.read(plan, table)
    overview = Overview.of_rows(variables, lent=own.profiles)
    design, rows = settle(variables, overview, partial(_as_drawn, coreset, variables.selection.kept))
    if design.signature == own.signature:
        return coreset
    if coreset.calibration is not None:
        raise MctmError(
            f"This coreset is calibrated to one model, {own.title} with the options that it was built with, "
            "and would give wrong answers for another. Build a coreset for the new model."
        )
    assert isinstance(rows, Rows)
    _check_same_population(coreset, design, len(rows))
    auto_bases = _still_chosen(own, design)
    design = tuned(replace(design, auto_bases=()), rows)
    options = replace(options, components=design.options.components)
    design = replace(design, options=options, auto_bases=auto_bases, hash_version=own.hash_version)
    design = replace(design, axes=_with_lent_ranges(design.axes, own.axes))
    return replace(coreset, rows=rows, design=design)


def _as_drawn(coreset: CoresetRecord, kept: Array, design: Design, rows: Rows) -> Rows:
    """The `kept` rows, newly encoded, with what the coreset knows of how they were sampled."""
    if coreset.rows.draws is None:
        return rows
    return replace(rows, draws=coreset.rows.draws[kept])


def _with_lent_ranges(axes: tuple[Axis, ...], lent: tuple[Axis, ...]) -> tuple[Axis, ...]:
    """A coreset's few rows do not show the data's ranges, so those come from its design, or are unknown."""
    ranges = {axis.name: (axis.low, axis.high) for axis in lent}
    found = []
    for axis in axes:
        low, high = ranges.get(axis.name, (-np.inf, np.inf)) if np.isfinite(axis.low) else (-np.inf, np.inf)
        found.append(replace(axis, low=low, high=high))
    return tuple(found)


def _check_row_options(own: Options, given: Mapping[str, Any]) -> None:
    for name in ROW_OPTIONS:
        if name not in given or np.array_equal(given[name], getattr(own, name)):
            continue
        if given[name] is not None:
            raise MctmError(f"{name} is settled when a coreset is built. Give it to build_coreset, not here.")
        warn(f"{name}=None does not undo the coreset's own. Leave it out, or build a new coreset.")


def _lent_options(own: Design, responses: list[str], given: Mapping[str, Any]) -> Options:
    """The given options, and the coreset's for the rest. A dict by response keeps them for the others."""
    options = dict(given)
    if given.get("copula", own.options.copula) != own.options.copula:  # a size goes with its family
        options.setdefault("components", None)
    for name in MARGIN_OPTIONS:
        lent = getattr(own.options, name)
        asked = given.get(name, {})
        if isinstance(asked, Mapping) and (asked or isinstance(lent, Mapping)):
            lent = lent if isinstance(lent, Mapping) else dict.fromkeys(responses, lent)
            options[name] = {response: lent[response] for response in responses if response in lent}
            options[name] |= asked
    return _with_chosen_bases(own, responses, replace(own.options, **options))


def _with_chosen_bases(own: Design, responses: list[str], options: Options) -> Options:
    """The options with each basis="auto" replaced by what that chose on all the rows."""
    bases = options.for_each("basis", responses)
    automatic = [name for name, basis in bases.items() if isinstance(basis, str) and basis == AUTO]
    if not automatic:
        return options
    without_basis = [response.name for response in own.responses if not response.has_basis]
    unchosen = [name for name in automatic if name not in (*own.auto_bases, *without_basis)]
    if unchosen:
        raise MctmError(
            f'basis="auto" needs all the rows, and the coreset was built without it for {listing(unchosen)}. '
            "Give it to build_coreset."
        )
    orders = options.for_each("order", responses)
    for name in automatic:
        bases[name] = own.options.for_each("basis", own.model.responses)[name]
        orders[name] = own.options.for_each("order", own.model.responses)[name]
    return replace(options, basis=bases, order=orders)


def _still_chosen(own: Design, design: Design) -> tuple[str, ...]:
    """The responses that keep the basis that "auto" chose for the coreset."""
    chosen = {margin.name: margin.basis for margin in own.model.margins if margin.name in own.auto_bases}
    return tuple(margin.name for margin in design.model.margins if chosen.get(margin.name) == margin.basis)


def _check_same_population(coreset: CoresetRecord, design: Design, usable: int) -> None:
    """Refuse, or warn of, a model whose rows in the full data are not those that the coreset stands for."""
    own = coreset.design
    if usable < len(coreset.rows):
        raise MctmError(
            f"{len(coreset.rows) - usable} of the coreset's rows lack a value that this model needs, so it "
            "does not stand for this model's rows. Build a coreset with this formula."
        )
    unused = set(columns_of(own.expressions.values())) - set(design.columns)
    if coreset.counts.incomplete and unused:
        warn(
            f"The coreset stands for the {coreset.counts.used:,} rows that are also complete in "
            f"{listing(sorted(unused))}, which this model does not use. For all of this model's rows, build "
            "a coreset with this formula."
        )
    new = [expression for text, expression in design.expressions.items() if text not in own.expressions]
    learnt = [expression.text for expression in new if expression.levels or expression.states]
    if learnt:
        warn(
            f"The coreset was not built for {listing(learnt)}, so levels and ranges come from its few rows, "
            "and rare levels may be absent. Build a coreset with this formula."
        )
