"""The one way from a first pass and its choices to a design, with all the checks. It chooses nothing."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.errors import MctmError, suggestion, warn
from mctmstat.core.parameters import BETA, THETA
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.axes import learn_axes
from mctmstat.inputs.design.checks import (
    check_enough_cells,
    check_parameter_count,
)
from mctmstat.inputs.design.choices import Choices
from mctmstat.inputs.design.collinearity import (
    check_curves_have_levels,
    check_independent,
    check_responses_vary_freely,
    moments,
)
from mctmstat.inputs.design.dataset import Dataset, with_own_units
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.first_pass import FirstPass
from mctmstat.inputs.design.formulas import Block
from mctmstat.inputs.design.groups import check_groups, groups_of
from mctmstat.inputs.design.options import Options
from mctmstat.inputs.design.overview import Overview
from mctmstat.inputs.design.plan import Plan
from mctmstat.inputs.design.variables import Variables
from mctmstat.inputs.design.whitening import whitened
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.tables.suspects import warn_of_missing_codes
from mctmstat.inputs.tables.text import warn_of_lookalikes
from mctmstat.model.copulas.family import FamilyOptions
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.model.traits import traits, uncovered

RARE_LEVEL = 5  # observations


def check_first_pass(first: FirstPass) -> None:
    """Refuse, or warn of, what is wrong with the data under any choices."""
    variables = first.variables
    overview = first.overview
    plan = variables.formulas
    for name, column in variables.selection.columns.items():
        if name not in plan.labelled_columns:
            warn_of_missing_codes(name, column)
    for text, expression in plan.covariates.items():
        warn_of_lookalikes(text, expression.levels or [])
    for response, bounds in zip(plan.responses, variables.bounds, strict=True):
        response.check(bounds, overview.responses[response.name].profile)


def build_design(first: FirstPass, choices: Choices) -> tuple[Design, Dataset]:
    """The design, and the rows that it is to be fitted to."""
    variables = first.variables
    overview = first.overview
    plan = variables.formulas
    learnt = _learnt_blocks(variables)
    blocks = tuple(block for block, _ in learnt)

    profiles = {name: response.profile for name, response in overview.responses.items()}
    medians = [profile.at(0.5)[0] for profile in profiles.values()] if variables.is_inexact else None
    axes = learn_axes(plan, variables.selection.columns, variables.values)
    rows = variables.rows([columns for _, columns in learnt], variables.binaries, medians, axes)
    model = _model(variables, choices, blocks, profiles, rows)
    if model.groups:
        check_groups(model, rows, plan.options)
    rows = model.with_intervals(rows, model.massed)
    model = replace(model, inexact=rows.bounds is not None).reaching(rows)
    check_responses_vary_freely(model, rows)
    for name, found in overview.responses.items():
        if found.tie and found.tie.value not in choices.held(name):
            warn(found.tie.warning(name))

    design = Design(
        formula=plan.formula,
        options=_with_positional_weights(plan.options),
        expressions=plan.expressions,
        responses=plan.responses,
        blocks=blocks,
        binaries=variables.binaries,
        rare_levels=_rare_levels(plan, overview),
        profiles=profiles,
        choices=choices,
        model=model,
        axes=axes,
        tidies_labels=plan.tidies_labels,
    )
    return design, with_own_units(design, first.dataset_of(design, rows))


def _learnt_blocks(variables: Variables[Plan]) -> list[tuple[Block, Array]]:
    """Each block with its columns. A margin's terms learn beside its strata, if they have no others."""
    plan = variables.formulas
    arguments = (variables.values, len(variables.selection), plan.expressions)
    learnt: dict[int | None, tuple[Block, Array]] = {
        place: block.learn(*arguments)
        for place, block in enumerate(plan.blocks)
        if not isinstance(block, Terms)
    }
    for place, block in enumerate(plan.blocks):
        if isinstance(block, Terms):
            beside = {margin.strata for margin in plan.margins if place in (margin.shift, margin.scale)}
            strata = learnt[beside.pop()][1] if len(beside) == 1 and None not in beside else None
            learnt[place] = block.learn(*arguments, strata)
    return [learnt[place] for place in range(len(plan.blocks))]


def _with_positional_weights(options: Options) -> Options:
    """A Series' index has been checked against the table's, and must not be held against a later one."""
    if isinstance(options.weights, pd.Series):
        return replace(options, weights=np.array(options.weights))
    return options


def _rare_levels(plan: Plan, overview: Overview) -> list[str]:
    """The levels that weigh less than a few observations, each as "g=level"."""
    counts = overview.counts
    one_observation = counts.weight / max(counts.nobs, counts.used)
    rare = []
    for text, weights in overview.level_weights.items():
        is_factor = plan.expressions[text].levels is not None
        for level, weight in weights.items():
            if weight < RARE_LEVEL * one_observation:
                rare.append(f"{text}={level}" if is_factor else f"{text}={level:g}")
    return rare


def _model(
    variables: Variables[Plan],
    choices: Choices,
    blocks: tuple[Block, ...],
    profiles: dict[str, Profile],
    rows: Rows,
) -> Model:
    plan = variables.formulas
    options = plan.options
    covariates: dict[int | None, Covariates | None] = {None: None}
    for place, block in enumerate(blocks):
        if isinstance(block, Terms):
            covariates[place] = whitened(place, block, rows)
        else:
            covariates[place] = Covariates.unchanged(place, block.names, block.labels)

    margins = []
    for response, planned in zip(plan.responses, plan.margins, strict=True):
        bare = response.margin(profiles[response.name], choices.margins.get(response.name))
        in_scale = {own for own, _ in planned.groups}
        is_shifted = planned.shift is not None or planned.offset is not None or False in in_scale
        is_scaled = planned.scale is not None or True in in_scale
        margins.append(
            replace(
                bare,
                link=planned.options.link,
                shift=covariates[planned.shift],
                scale=covariates[planned.scale],
                strata=covariates[planned.strata],
                offset=covariates[planned.offset],
                scale_shift=bool(planned.options.scale_shift) and is_scaled and is_shifted,
                groups=covariates[len(blocks) - 1] if planned.groups else None,
            )
        )
    _check_terms_beside_strata(margins, rows)
    sides = [(part, margin.strata) for margin in margins for part in (margin.shift, margin.scale)]
    for side, strata in dict.fromkeys([*sides, (covariates[plan.dependence], None)]):
        if side and side.curves:
            check_curves_have_levels(side, strata, rows)

    links = tuple(margin.link for margin in margins)
    asked = FamilyOptions(plan.independent, options.parametrization, options.components, links)
    family = options.family.for_design(len(margins), covariates[plan.dependence], asked)
    free = Model(tuple(margins), family, inexact=variables.is_inexact, truncated=rows.entries is not None)
    if plan.groupings:  # which are the last block
        wanted = [(j, *own) for j, planned in enumerate(plan.margins) for own in planned.groups]
        free = replace(
            free, groups=groups_of(wanted, plan.groupings.names, len(blocks) - 1, rows, choices.weight_type)
        )
    check_parameter_count(free)
    model = replace(free, fixed=_checked_fixed(options.fixed or {}, free))
    _check_parametrization(model, options.parametrization)
    check_enough_cells(model)
    return _uncentred_where_needed(model)


def _check_parametrization(model: Model, parametrization: str) -> None:
    if parametrization != "conditional":
        return
    causes = uncovered("conditional parametrization", traits(model))
    if causes:
        raise MctmError(
            f'parametrization="conditional" does not go with {" or ".join(causes)}. Use "marginal".'
        )


def _uncentred_where_needed(model: Model) -> Model:
    """The model without the centring that theta cannot absorb.

    If the scale does not multiply the shift, theta cannot absorb the shift's. The scaled parameters absorb
    the scale's by a factor, which would make a fixed one a nonlinear constraint.
    """
    uncentred: dict[Covariates, Covariates] = {}  # margins that share covariates go on sharing them

    def without_centre(part: Covariates) -> Covariates:
        return uncentred.setdefault(part, replace(part, centre=np.zeros(len(part))))

    margins = []
    for margin in model.margins:
        if margin.scale and margin.shift and not margin.scale_shift:
            margin = replace(margin, shift=without_centre(margin.shift))
        if margin.scale and _has_fixed_scaled_term(model, margin):
            margin = replace(margin, scale=without_centre(margin.scale))
        margins.append(margin)
    return replace(model, margins=tuple(margins))


def _has_fixed_scaled_term(model: Model, margin: Margin) -> bool:
    if model.parameters.fixed(THETA, (margin.name,)):
        return True
    shifts = model.parameters.fixed(BETA, (margin.name,))
    return margin.scale_shift and (margin.offset is not None or any(beta.fixed != 0 for beta in shifts))


def _check_terms_beside_strata(margins: list[Margin], rows: Rows) -> None:
    """Refuse a shift or scale term that a margin's strata hold already."""
    pairs = []
    for margin in margins:
        if margin.strata:
            pairs += [(margin.strata, part) for part in (margin.shift, margin.scale) if part]
    for strata, part in dict.fromkeys(pairs):
        columns = np.vstack([rows.covariates[strata.block][1:], part.unpenalized_columns(rows)])
        names = [*(f"strata {name}" for name in strata.names[1:]), *part.names[: part.n_unpenalized]]
        _, gram = moments(columns, rows.weights)
        check_independent(gram, names, "term")


def _checked_fixed(fixed: dict[Any, Any], model: Model) -> dict[str, float]:
    for name, value in fixed.items():
        if name not in model.parameters.names:
            hint = suggestion(name, model.parameters.names)
            raise MctmError(f"fixed names {name!r}, which is no parameter. {hint}")
        if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
            raise MctmError(f"fixed[{name!r}] must be a finite number, not {value!r}.")
        parameter = model.parameters.rows[model.parameters.names.index(name)]
        if parameter.is_smooth:
            raise MctmError(f"{name} cannot be fixed: a smooth's coefficients mean nothing one by one.")
        if parameter.place >= model.groups_slice.start:
            raise MctmError(f"{name} cannot be fixed. To test it, compare two fits with anova.")
        model.family.check_fixed(parameter, float(value))
    return {name: float(value) for name, value in fixed.items()}
