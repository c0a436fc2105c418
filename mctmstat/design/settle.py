"""From a plan and a table to a `Design` and its `Sample`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, listing, suggestion
from mctmstat.design import checks
from mctmstat.design.dataset import Sample, assemble, two_valued
from mctmstat.design.design import Design
from mctmstat.design.plan import Plan
from mctmstat.design.profile import Profile
from mctmstat.design.selection import Counts, Selection
from mctmstat.formulas.expressions import as_matrix
from mctmstat.formulas.terms import Strata, Terms
from mctmstat.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.responses.response import Response
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows
from mctmstat.tables.table import Table
from mctmstat.tables.text import check_is_factor, warn_of_lookalikes

RARE_LEVEL = 5  # observations


def build_design(plan: Plan, table: Table, reweighting: Array | None = None) -> tuple[Design, Sample]:
    """Settle what the plan has not learnt yet. `reweighting` is for a table that stands for a larger one."""
    options, selection = plan.options, Selection.of(table, plan)
    counts = selection.tally.counts(options)
    if reweighting is not None:
        selection = replace(selection, weights=selection.weights * reweighting[selection.kept])
    check_kinds(plan, table, selection)
    values, bounds = selection.covariates(plan), selection.bounds(plan)
    profiles = {
        response.name: plan.profiles.get(response.name) or _profile(response, *ends, selection.weights)
        for response, ends in zip(plan.responses, bounds, strict=True)
    }
    _check_size(plan, values, len(selection))
    covariates = [block.train(values, plan.expressions, len(selection)) for block in plan.blocks]

    for text in values:
        warn_of_lookalikes(text, plan.expressions[text].levels or [])

    inexact = any(response.censoring for response in plan.responses) or any(a is not b for a, b in bounds)
    fillers, binaries = [p.at(0.5)[0] for p in profiles.values()] if inexact else None, two_valued(values)
    rows = assemble(plan, selection, bounds, fillers, values, covariates, binaries)
    model = _settle_model(plan, profiles, rows)
    checks.check_responses_vary_freely(model, rows)
    if options.weights is not None and not isinstance(options.weights, str):
        options = replace(options, weights=np.array(options.weights))
    design = Design(
        plan.formula,
        options,
        plan.expressions,
        plan.responses,
        tuple(plan.blocks),
        binaries,
        _rare_levels(plan, values, binaries, rows, counts),
        profiles,
        model,
    )
    return design, Sample(rows, counts, selection.tally.fingerprint, table.data, selection.kept)


def _rare_levels(
    plan: Plan, values: Mapping[str, Any], binaries: Mapping[str, float], rows: Rows, counts: Counts
) -> list[str]:
    """Of factors, and of numbers with two values. A source has counted its factors' levels already."""
    per_observation, rare = counts.weight / max(counts.nobs(plan.options.weight_type), counts.used), []
    for text, own in values.items():
        if levels := plan.expressions[text].levels:
            weights = plan.level_weights.get(text) or dict(
                zip(levels, np.bincount(as_matrix(own)[0], rows.weights, len(levels)), strict=True)
            )
        elif text in binaries and not plan.level_weights:
            high = (x := as_matrix(own)[0]) == binaries[text]
            weights = {f"{x.min():g}": rows.weights @ ~high, f"{x.max():g}": rows.weights @ high}
        else:
            continue
        rare += [
            f"{text}={level}" for level, weight in weights.items() if weight < RARE_LEVEL * per_observation
        ]
    return rare


def _profile(response: Response, low: Array, high: Array, weights: Array) -> Profile:
    y = response.typical(low, high)
    if low is high:
        return Profile.of(response.name, y, weights, None, ties_expected=bool(response.censoring))
    known, kinds = ~np.isnan(y), response.kinds(low, high, weights)
    checks.check_informative(response.name, kinds)
    profile = Profile.of(response.name, y[known], weights[known], response.levels, bool(response.censoring))
    return profile.with_censoring(kinds)


def check_kinds(plan: Plan, table: Table, selection: Selection) -> None:
    """Refuse text where numbers were meant, and responses whose levels have no order."""
    for text, expression in plan.expressions.items():
        for name, value in expression.scope.items():
            if hasattr(value, "shape") and value.shape[:1] == (len(table),):
                raise MctmError(f"{text} uses {name!r}, which is not a column of the data. Add it as one.")
        column = selection.columns[expression.columns[0]]
        if not expression.is_plain or isinstance(column, np.ndarray) or column.ordered:
            continue
        if text not in table.declared_factors:
            check_is_factor(text, column, expression.may_be_ordinal)
        if expression.may_be_ordinal and len(levels := column.remove_unused_categories().categories) > 2:
            raise MctmError(
                f"The response {text!r} holds text or an unordered factor, with the levels "
                f"{listing(levels, 5)}. If they have an order, use pd.Categorical(..., categories=[...], "
                "ordered=True). If it should be numbers, give pd.read_csv decimal= or na_values=."
            )


def _check_size(plan: Plan, values: Mapping[str, Any], rows: int) -> None:
    widths: dict[int | None, int] = {i: block.least_width(values) for i, block in enumerate(plan.blocks)}
    sizes = [
        (len(r.levels) - 1 if r.levels else m.options.order + 1) * widths.get(m.strata, 1)
        + widths.get(m.shift, 0)
        + widths.get(m.scale, 0)
        for r, m in zip(plan.responses, plan.margins, strict=True)
    ]
    levels, factor = max(
        (len(expression.levels or ()), text) for text, expression in plan.expressions.items()
    )
    widest = f" The factor {factor} has {levels:,} levels: is it an ID or a date?" if levels > 20 else ""
    terms = widths.get(plan.dependence, 0 if plan.independent else 1)
    checks.check_size(sizes, terms, sum(widths.values()), rows, widest)


def _settle_model(plan: Plan, profiles: dict[str, Profile], rows: Rows) -> Model:
    options = plan.options
    fixed = {} if options.fixed is None else dict(options.fixed.items())
    coded = {i: _covariates(i, block, rows) for i, block in enumerate(plan.blocks)}
    uncentred = {i: replace(part, centre=np.zeros(len(part))) for i, part in coded.items()}
    margins = []
    for j, (response, margin) in enumerate(zip(plan.responses, plan.margins, strict=True)):
        name, own = response.name, margin.options
        if not response.levels:
            checks.check_domain(name, rows, j, own.warp)
        # Under a scale term theta cannot absorb a centring of the shift, and absorbs that of the scale
        # only by a factor, which would make a fixed theta a nonlinear constraint.
        fixes_theta = any(str(key).startswith(f"theta[{name},") for key in fixed)
        shift = None if margin.shift is None else (coded if margin.scale is None else uncentred)[margin.shift]
        scale = None if margin.scale is None else (uncentred if fixes_theta else coded)[margin.scale]
        strata = None if margin.strata is None else coded[margin.strata]
        margins.append(Margin(name, *profiles[name].shape(name, own), own.link, shift, scale, strata))
    for strata, part in {
        (m.strata, part) for m in margins for part in (m.shift, m.scale) if m.strata and part
    }:
        assert strata
        columns = np.vstack([rows.covariates[strata.block][1:], rows.covariates[part.block]])
        names = [*(f"strata {name}" for name in strata.names[1:]), *part.names]
        checks.check_independent(checks.moments(columns, rows.weights)[1], names, "term")
    dependence = None if plan.dependence is None else coded[plan.dependence]
    model = Model(tuple(margins), options.parametrization == "marginal", dependence, plan.independent)
    return replace(model, fixed=_checked_fixed(fixed, model), inexact=rows.bounds is not None).reaching(rows)


def _covariates(place: int, block: Terms | Strata, rows: Rows) -> Covariates:
    if isinstance(block, Strata):
        return Covariates.unchanged(place, block.names)
    first = int(block.keeps_intercept)
    centre, gram = checks.moments(rows.covariates[place][first:], rows.weights, block.spans_intercept)
    checks.check_independent(gram, block.names[first:], "covariate")
    whitening = linalg.solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True)
    mean = np.average(rows.covariates[place], axis=1, weights=rows.weights)
    whitening = linalg.block_diag(np.eye(first), whitening)
    return Covariates(place, block.names, np.r_[np.zeros(first), centre], whitening, mean)


def _checked_fixed(fixed: dict[Any, Any], model: Model) -> dict[str, float]:
    for name, value in fixed.items():
        if name not in model.places:
            raise MctmError(f"fixed names {name!r}, which is no parameter. {suggestion(name, model.names)}")
        if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
            raise MctmError(f"fixed[{name!r}] must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in fixed.items()}
