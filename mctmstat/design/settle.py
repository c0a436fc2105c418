"""The one way from a plan to a design, with all its checks, for tables, sources, streams and coresets."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from mctmstat.common.errors import MctmError, suggestion, warn
from mctmstat.dependence import FAMILIES
from mctmstat.dependence.family import FamilyOptions
from mctmstat.design.auto_basis import choose_bases
from mctmstat.design.checks import check_enough_cells, check_size
from mctmstat.design.collinearity import check_independent, check_responses_vary_freely, moments
from mctmstat.design.design import Design
from mctmstat.design.options import Options
from mctmstat.design.overview import Overview
from mctmstat.design.plan import Plan
from mctmstat.design.separation import check_separation
from mctmstat.design.variables import Variables
from mctmstat.formulas.strata import Strata
from mctmstat.formulas.terms import Terms
from mctmstat.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.model.traits import traits, uncovered
from mctmstat.parameters.table import THETA
from mctmstat.responses.profile import Profile
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.tables.text import warn_of_lookalikes

RARE_LEVEL = 5  # observations


def settle(
    variables: Variables[Plan],
    overview: Overview,
    all_rows: Callable[[Design, Rows], AnyRows] = lambda design, rows: rows,
) -> tuple[Design, AnyRows]:
    """The design, and the rows that it is to be fitted to.

    `variables` are of the rows at hand: all of them, or a weighted sample that holds every level and
    extreme. `all_rows` leads from those, once they are encoded, to the rows of the fit.
    """
    plan = variables.formulas
    for name, response in overview.responses.items():
        if response.tie:
            warn(response.tie.warning(name))
    check_size(plan, variables.values, len(variables.selection))
    learnt = [
        block.learn(variables.values, len(variables.selection), plan.expressions) for block in plan.blocks
    ]
    blocks = tuple(block for block, _ in learnt)
    for text, expression in plan.covariates.items():
        warn_of_lookalikes(text, expression.levels or [])

    profiles = {name: response.profile for name, response in overview.responses.items()}
    medians = [profile.at(0.5)[0] for profile in profiles.values()] if variables.is_inexact else None
    rows = variables.rows([columns for _, columns in learnt], variables.binaries, medians)
    model = _model(variables, blocks, profiles, rows)
    check_responses_vary_freely(model, rows)

    design = Design(
        formula=plan.formula,
        options=_with_positional_weights(plan.options),
        expressions=plan.expressions,
        responses=plan.responses,
        blocks=blocks,
        binaries=variables.binaries,
        rare_levels=_rare_levels(plan, overview),
        profiles=profiles,
        model=model,
    )
    everything = all_rows(design, rows)
    check_separation(model, everything)
    return choose_bases(design, everything), everything


def _with_positional_weights(options: Options) -> Options:
    """A Series' index has been checked against the table's, and must not be held against a later one."""
    if isinstance(options.weights, pd.Series):
        return replace(options, weights=np.array(options.weights))
    return options


def _rare_levels(plan: Plan, overview: Overview) -> list[str]:
    """The levels that weigh less than a few observations, each as "g=level"."""
    counts = overview.counts
    one_observation = counts.weight / max(counts.nobs(plan.options.weight_type), counts.used)
    rare = []
    for text, weights in overview.level_weights.items():
        is_factor = plan.expressions[text].levels is not None
        for level, weight in weights.items():
            if weight < RARE_LEVEL * one_observation:
                rare.append(f"{text}={level}" if is_factor else f"{text}={level:g}")
    return rare


def _model(
    variables: Variables[Plan], blocks: tuple[Terms | Strata, ...], profiles: dict[str, Profile], rows: Rows
) -> Model:
    plan = variables.formulas
    options = plan.options
    covariates: dict[int | None, Covariates | None] = {None: None}
    for place, block in enumerate(blocks):
        covariates[place] = _whitened(place, block, rows)

    margins = []
    for response, bounds, own in zip(plan.responses, variables.bounds, plan.margins, strict=True):
        bare = response.margin(bounds, profiles[response.name], own.options)
        shift, scale, strata = covariates[own.shift], covariates[own.scale], covariates[own.strata]
        margins.append(replace(bare, shift=shift, scale=scale, strata=strata))
    _check_terms_beside_strata(margins, rows)

    links = tuple(margin.link for margin in margins)
    asked = FamilyOptions(plan.independent, options.parametrization, options.components, links)
    family = FAMILIES[options.copula].settled(len(margins), covariates[plan.dependence], asked)
    free = Model(tuple(margins), family, inexact=variables.is_inexact)
    model = replace(free, fixed=_checked_fixed(options.fixed or {}, free))
    _check_parametrization(model, options.parametrization)
    check_enough_cells(model)
    return _uncentred_where_needed(model).reaching(rows)


def _check_parametrization(model: Model, parametrization: str) -> None:
    if parametrization != "conditional":
        return
    causes = uncovered("conditional parametrization", traits(model))
    if causes:
        raise MctmError(
            f'parametrization="conditional" does not go with {" or ".join(causes)}. Use "marginal".'
        )


def _whitened(place: int, block: Terms | Strata, rows: Rows) -> Covariates:
    """A block's covariates, centred and whitened on these rows. An intercept stays as it is."""
    if isinstance(block, Strata):
        return Covariates.unchanged(place, block.names, block.labels)
    columns = rows.covariates[place]
    intercepts = int(block.keeps_intercept)
    centre, gram = moments(columns[intercepts:], rows.weights, centred=block.spans_intercept)
    check_independent(gram, block.names[intercepts:], "covariate")
    whitening = linalg.solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True)
    return Covariates(
        block=place,
        names=block.names,
        labels=block.labels,
        centre=np.r_[np.zeros(intercepts), centre],
        whitening=linalg.block_diag(np.eye(intercepts), whitening),
        mean=np.average(columns, axis=1, weights=rows.weights),
    )


def _uncentred_where_needed(model: Model) -> Model:
    """The model without the centring that theta cannot absorb.

    Under a scale term theta cannot absorb that of the shift. It absorbs that of the scale by a factor,
    which would make a fixed theta a nonlinear constraint.
    """
    uncentred: dict[Covariates, Covariates] = {}  # margins that share covariates go on sharing them

    def without_centre(part: Covariates) -> Covariates:
        return uncentred.setdefault(part, replace(part, centre=np.zeros(len(part))))

    margins = []
    for margin in model.margins:
        if margin.scale and margin.shift:
            margin = replace(margin, shift=without_centre(margin.shift))
        if margin.scale and model.parameters.fixed(THETA, (margin.name,)):
            margin = replace(margin, scale=without_centre(margin.scale))
        margins.append(margin)
    return replace(model, margins=tuple(margins))


def _check_terms_beside_strata(margins: list[Margin], rows: Rows) -> None:
    """Refuse a shift or scale term that a margin's strata hold already."""
    pairs = []
    for margin in margins:
        if margin.strata:
            pairs += [(margin.strata, part) for part in (margin.shift, margin.scale) if part]
    for strata, part in dict.fromkeys(pairs):
        columns = np.vstack([rows.covariates[strata.block][1:], rows.covariates[part.block]])
        names = [*(f"strata {name}" for name in strata.names[1:]), *part.names]
        _, gram = moments(columns, rows.weights)
        check_independent(gram, names, "term")


def _checked_fixed(fixed: dict[Any, Any], model: Model) -> dict[str, float]:
    for name, value in fixed.items():
        if name not in model.parameters.names:
            hint = suggestion(name, model.parameters.names)
            raise MctmError(f"fixed names {name!r}, which is no parameter. {hint}")
        if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
            raise MctmError(f"fixed[{name!r}] must be a finite number, not {value!r}.")
        model.family.check_fixed(model.parameters.rows[model.parameters.names.index(name)], float(value))
    return {name: float(value) for name, value in fixed.items()}
