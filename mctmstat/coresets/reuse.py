"""A coreset for another model than it was built for. That takes its rows, and the options not given."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing, warn
from mctmstat.core.rows import Rows
from mctmstat.coresets.record import CoresetRecord
from mctmstat.inputs.design.axes import Axis
from mctmstat.inputs.design.choices import MarginChoice
from mctmstat.inputs.design.dataset import Dataset, encode
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.first_pass import FirstPass
from mctmstat.inputs.design.options import MARGIN_OPTIONS, Options
from mctmstat.inputs.design.overview import Overview
from mctmstat.inputs.design.plan import Plan
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.design.variables import Variables
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.formulas.parsing import split_formulas
from mctmstat.inputs.responses import read_response
from mctmstat.inputs.tables.fingerprints import Fingerprint
from mctmstat.inputs.tables.names import Names
from mctmstat.inputs.tables.table import Table
from mctmstat.model.margins.massed import Masses
from mctmstat.model.margins.options import AUTO
from mctmstat.selection.margins.choosing import Room
from mctmstat.selection.stage import choose_design, complete

# They say what the rows stand for.
ROW_OPTIONS = ("weights", "weight_type", "cluster", "sampling_strata", "block", "missing")
SHAPE_OPTIONS = ("order", "basis", "warp", "support", "bounds", "masses", "strata")
UNSAVED_COLUMN = "A saved coreset has only its model's columns, and those named in save(path, keep=[...])."


def for_model(
    coreset: CoresetRecord, formula: Any, given: Mapping[str, Any], scope: Mapping[str, Any]
) -> CoresetRecord:
    """The coreset, encoded for a formula and the options that were given. For its own model, itself."""
    built = coreset.design
    _check_row_options(built, given)
    given = {name: value for name, value in given.items() if name not in ROW_OPTIONS}
    outdated = _outdated(coreset, scope)
    if formula == built.formula and not given and not outdated:
        return coreset
    built = _without(built, outdated)

    table = Table(coreset.data)
    written = [read_response(factor) for factor, _ in split_formulas(formula, table.names)]
    responses = [response.factors["value"].text for response in written]
    asked = _inherited_options(built, responses, given)
    options = _with_earlier_choices(built, responses, asked)
    options = replace(
        options, weights=coreset.rows.weights, weight_type=built.choices.weight_type, block=None
    )
    names = Names(table.names, advice=UNSAVED_COLUMN)
    plan = Plan.of(formula, options, names, scope, built)
    plan.check_no_groups("A coreset", "Fit all the rows.")
    variables = Variables.read(plan, table)
    if coreset.hides_ids and built.options.cluster in columns_of(variables.formulas.expressions.values()):
        raise MctmError(
            f"The coreset has arbitrary numbers in place of the ids in {built.options.cluster!r}, so no "
            "term can use them. Save it with that column in keep=, or build a coreset with this formula."
        )
    overview = Overview.of_rows(variables, built.profiles)
    dataset_of = partial(_as_drawn, coreset, variables.selection.kept)
    room = Room(earlier=_standing_choices(built, variables.formulas, asked))
    design, dataset = choose_design(
        FirstPass(
            variables, overview, dataset_of, is_sample=coreset.is_sampled or coreset.calibration is not None
        ),
        room,
    )
    design = design if outdated else _with_earlier_copula(design, built)
    if design.signature == built.signature and not outdated & set(design.expressions):
        return coreset
    if coreset.calibration is not None:
        raise MctmError(
            f"This coreset is calibrated to one model, {built.title} with the options and constants that it "
            "was built with, and would give wrong answers for another. Build a coreset for the new model."
        )
    rows = dataset.rows
    assert isinstance(rows, Rows)
    _check_same_population(coreset, design, variables.selection.kept)
    coreset = replace(coreset, fingerprint=_lent_fingerprint(coreset, design, variables.selection.kept))
    coreset = _narrowed(coreset, variables.selection.kept)
    axes = _with_earlier_ranges(design.axes, built.axes)
    design = replace(complete(design, rows), options=asked, axes=axes, hash=built.hash)
    return replace(coreset, rows=rows, design=design)


def _outdated(coreset: CoresetRecord, scope: Mapping[str, Any]) -> set[str]:
    """The texts of its expressions whose constants or functions the caller has changed since."""
    built = coreset.design
    texts = {text for text, expression in built.expressions.items() if expression.changed_constants(scope)}
    with_objects = {
        text: expression.with_objects_of(scope)
        for text, expression in built.expressions.items()
        if expression.borrows_objects
    }
    if with_objects:
        now = built.with_expressions(with_objects)
        now = replace(now, options=replace(now.options, weights=None))
        try:
            is_alike = encode(now, Selection.of(Table(coreset.data), now)).has_values_of(coreset.rows)
        except MctmError:
            is_alike = False
        texts |= set() if is_alike else set(with_objects)
    return texts


def _without(built: Design, texts: set[str]) -> Design:
    """The design without what it has learnt from some expressions."""
    names = {
        response.name
        for response in built.responses
        for own in response.expressions.values()
        if own.text in texts
    }

    def others(by_text: Mapping[str, Any], left_out: set[str]) -> dict[str, Any]:
        return {text: value for text, value in by_text.items() if text not in left_out}

    return replace(
        built,
        expressions=others(built.expressions, texts),
        profiles=others(built.profiles, names),
        choices=replace(built.choices, margins=others(built.choices.margins, names)),
    )


def _lent_fingerprint(coreset: CoresetRecord, design: Design, kept: Array) -> Fingerprint:
    """What the coreset's fingerprint says of the columns of another model."""

    def of_responses(formulas: Design) -> set[str]:
        return {name for response in formulas.responses for name in response.columns}

    if not kept.all() or of_responses(design) != of_responses(coreset.design):
        return Fingerprint()
    if set(design.columns) == set(
        columns_of(coreset.design.expressions.values()) + design.options.role_columns
    ):
        return coreset.fingerprint
    return Fingerprint(coreset.fingerprint.responses)


def _narrowed(coreset: CoresetRecord, kept: Array) -> CoresetRecord:
    """The coreset of the rows that a model can use, with their number in the full data estimated."""
    if kept.all():
        return coreset
    counts = coreset.counts
    share = float(coreset.rows.weights @ kept / coreset.rows.weight)
    used = round(share * counts.used)
    counts = replace(
        counts,
        used=used,
        incomplete=counts.incomplete + counts.used - used,
        weight=counts.weight * (used / counts.used),
        squared_weight=counts.squared_weight * (used / counts.used),
        partial=None,
    )
    return replace(
        coreset,
        data=coreset.data[kept],
        positions=coreset.positions[kept],
        hull=coreset.hull[kept],
        counts=counts,
    )


def _as_drawn(coreset: CoresetRecord, kept: Array, design: Design, rows: Rows) -> Dataset:
    """The `kept` rows, newly encoded, with what the coreset knows of how they were sampled."""
    if coreset.rows.draws is not None:
        rows = replace(rows, draws=coreset.rows.draws[kept])
    if coreset.counts.block is not None:
        rows = replace(rows, clusters=coreset.rows[np.flatnonzero(kept)].clusters)
    return Dataset(rows, coreset.counts, coreset.fingerprint)


def _with_earlier_ranges(axes: tuple[Axis, ...], earlier: tuple[Axis, ...]) -> tuple[Axis, ...]:
    """A coreset's few rows do not show the data's ranges, so those come from its design, or are unknown."""
    ranges = {axis.name: (axis.low, axis.high) for axis in earlier}
    reaches = {axis.name: axis.reaches for axis in earlier}
    found = []
    for axis in axes:
        low, high = ranges.get(axis.name, (-np.inf, np.inf)) if np.isfinite(axis.low) else (-np.inf, np.inf)
        found.append(replace(axis, low=low, high=high, reaches=reaches.get(axis.name, ())))
    return tuple(found)


def _check_row_options(built: Design, given: Mapping[str, Any]) -> None:
    for name in ROW_OPTIONS:
        known = (getattr(built.options, name), getattr(built.choices, name, getattr(built.options, name)))
        if name not in given or any(np.array_equal(given[name], value) for value in known):
            continue
        if given[name] is not None:
            raise MctmError(f"{name} is fixed when a coreset is built. Give it to build_coreset, not here.")
        warn(f"{name}=None does not undo the coreset's own. Leave it out, or build a new coreset.")


def _inherited_options(built: Design, responses: list[str], given: Mapping[str, Any]) -> Options:
    """The given options, and the coreset's for the rest. A dict by response keeps them for the others."""
    options = dict(given)
    if given.get("copula", built.options.copula) != built.options.copula:  # a size goes with its family
        options.setdefault("components", None)
    for name in MARGIN_OPTIONS:
        inherited = getattr(built.options, name)
        asked = given.get(name, {})
        if isinstance(asked, Mapping) and (asked or isinstance(inherited, Mapping)):
            inherited = inherited if isinstance(inherited, Mapping) else dict.fromkeys(responses, inherited)
            options[name] = {response: inherited[response] for response in responses if response in inherited}
            options[name] |= asked
    return replace(built.options, **options)


def _with_earlier_choices(built: Design, responses: list[str], asked: Options) -> Options:
    """The options with the coreset's bounds, masses and components, where those are left open.

    They are of all the rows, and the coreset's few would show them worse.
    """
    bounds = asked.for_each("bounds", responses)
    masses = asked.for_each("masses", responses)
    for name, choice in built.choices.margins.items():
        if name in responses and asked.adapt and built.options.adapt:
            found = choice.masses or Masses()
            bounds[name] = (found.low, found.high) if bounds[name] == AUTO else bounds[name]
            masses[name] = found.inner if masses[name] == AUTO else masses[name]
    components = asked.components
    if components is None and asked.copula == built.options.copula and not built.choices.seeks_copula:
        components = built.choices.components
    return replace(asked, bounds=bounds, masses=masses, components=components)


def _with_earlier_copula(design: Design, built: Design) -> Design:
    """The design with the coreset's copula, if it leaves that to the data and has the same regressions."""
    asked = design.options
    was_flexible = built.model.family.fits_margins_first
    suffices = asked.copula == AUTO or (was_flexible and asked.components in (None, built.choices.components))
    if not (design.choices.seeks_copula and built.choices.seeks_copula and suffices):
        return design
    if _regressions(design) != _regressions(built):
        return design
    choices = replace(design.choices, components=built.choices.components, reason=built.choices.reason)
    if not was_flexible:
        return replace(design, choices=replace(choices, seeks_copula=False))
    assert built.model.start is not None
    start = np.r_[np.zeros(design.model.margins_size), built.model.start[built.model.family_slice]]
    return replace(
        design, choices=choices, model=replace(design.model, family=built.model.family, start=start)
    )


def _regressions(design: Design) -> list[tuple[str, set[str]]]:
    """Each response with the columns that its margin depends on."""
    return [
        (margin.name, set(columns_of(design.expressions_in(margin.blocks).values())))
        for margin in design.model.margins
    ]


def _standing_choices(built: Design, plan: Plan, asked: Options) -> dict[str, MarginChoice]:
    """Those of the responses that are written as they were, and whose margins are asked for as they were."""
    names = [response.name for response in plan.responses]
    before = dict(zip(built.model.responses, built.options.by_response(built.model.responses), strict=True))
    signatures = [response.signature for response in built.responses]
    standing = {}
    for response, now in zip(plan.responses, asked.by_response(names), strict=True):
        if response.name in built.choices.margins and response.signature in signatures:
            is_alike = all(
                getattr(now, name) == getattr(before[response.name], name) for name in SHAPE_OPTIONS
            )
            if is_alike and asked.adapt == built.options.adapt and asked.fixed == built.options.fixed:
                standing[response.name] = built.choices.margins[response.name]
    return standing


def _check_same_population(coreset: CoresetRecord, design: Design, kept: Array) -> None:
    """Refuse, or warn of, a model whose rows in the full data are not among those of the coreset's."""
    built = coreset.design
    lacking = np.count_nonzero(~kept & coreset.rows.known.all(axis=0))
    if lacking:
        raise MctmError(
            f"{lacking} of the coreset's rows lack a value that this model needs, so it does not stand for "
            "this model's rows. Build a coreset with this formula."
        )
    required = built.expressions
    if built.options.missing == "integrate" and set(design.model.responses) <= set(built.model.responses):
        required = built.covariates
    unused = set(columns_of(required.values())) - set(design.columns)
    if coreset.counts.incomplete and unused:
        warn(
            f"The coreset stands for the {coreset.counts.used:,} rows that are also complete in "
            f"{listing(sorted(unused))}, which this model does not use. For all of this model's rows, build "
            "a coreset with this formula."
        )
    new = [expression for text, expression in design.expressions.items() if text not in built.expressions]
    learnt = [expression.text for expression in new if expression.levels or expression.states]
    if learnt:
        warn(
            f"The coreset was not built for {listing(learnt)}, so levels and ranges come from its few rows, "
            "and rare levels may be absent. Build a coreset with this formula."
        )
