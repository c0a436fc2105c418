"""From a formula, options and a table to a `Design` and its `Sample`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from mctmstat.design import checks
from mctmstat.design.design import Design, columns_of
from mctmstat.design.expressions import Expression
from mctmstat.design.formula import Factor, right_side, split_formulas
from mctmstat.design.options import MarginOptions, Options
from mctmstat.design.profile import Profile
from mctmstat.design.sample import Sample, Selection, select_rows
from mctmstat.design.tables import Table, is_mostly_numbers, refuse_text
from mctmstat.design.terms import Strata, Terms, width
from mctmstat.errors import MctmError, suggestion
from mctmstat.model.covariates import Covariates
from mctmstat.model.margin import Margin
from mctmstat.model.model import Model
from mctmstat.model.rows import Rows


@dataclass(frozen=True)
class MarginPlan:
    name: str
    options: MarginOptions
    shift: int | None  # places among the blocks
    scale: int | None
    strata: int | None


@dataclass
class Plan:
    """The parsed formulas: their expressions, and one block for each distinct right-hand side."""

    names: list[str]
    scope: Mapping[str, Any]
    earlier: Design | None
    expressions: dict[str, Expression] = field(default_factory=dict)
    blocks: list[Terms | Strata] = field(default_factory=list)
    margins: list[MarginPlan] = field(default_factory=list)
    dependence: int | None = None
    independent: bool = False
    _places: dict[Any, int] = field(default_factory=dict)

    def read(self, formula: Any, options: Options) -> None:
        pairs = split_formulas(formula, self.names)
        responses = [self._expression(response, str(formula)) for response, _ in pairs]
        roles = [name for name in (options.weights, options.cluster) if isinstance(name, str)]
        taken = {*columns_of(self.expressions.values()), *roles}
        unused = [name for name in self.names if name not in taken]
        for name, (_, shift), own in zip(responses, pairs, options.by_response(responses), strict=True):
            sides = {"formula": shift, "scale": own.scale, "strata": own.strata}
            places = [
                None if text is None else self._block(text, role, unused) for role, text in sides.items()
            ]
            self.margins.append(MarginPlan(name, own, *places))
        self.dependence = self._block(options.dependence, "dependence", unused)
        if self.dependence is not None and len(responses) == 1:
            raise MctmError("dependence needs at least two responses.")

        covariates = columns_of(self.expressions[text] for block in self.blocks for text in block.factors)
        for name in responses:
            if set(self.expressions[name].columns) <= set(covariates):
                raise MctmError(
                    f"{name!r} is both a response and a covariate. To predict one response from another, "
                    "list both on the left and use fit.given()."
                )

    def _expression(self, factor: Factor, source: str) -> str:
        if factor.text not in self.expressions:
            known = self.earlier.expressions.get(factor.text) if self.earlier else None
            self.expressions[factor.text] = known or Expression.parse(factor, self.names, self.scope, source)
        return factor.text

    def _block(self, text: Any, role: str, unused: list[str]) -> int | None:
        side = right_side(text, role, self.names, unused)
        if not side.terms:
            self.independent |= role == "dependence" and not side.intercept
            return None
        terms = tuple(tuple(self._expression(factor, text) for factor in term) for term in side.terms)
        block: Terms | Strata
        if role == "strata":
            earlier = [b.ranges for b in self.earlier.blocks if isinstance(b, Strata)] if self.earlier else []
            block = Strata([factor.text for factor in side.factors], {t: r[t] for r in earlier for t in r})
        elif role == "dependence":
            block = Terms(terms, spans_intercept=side.intercept, keeps_intercept=side.intercept)
        else:
            block = Terms(terms, spans_intercept=True, keeps_intercept=False)
        key = (terms, "margin" if role in ("formula", "scale") else role)
        if key not in self._places:
            self._places[key] = len(self.blocks)
            self.blocks.append(block)
        return self._places[key]


def build_design(
    formula: Any, data: Any, options: Options, scope: Mapping[str, Any], earlier: Design | None = None
) -> tuple[Design, Sample]:
    """`earlier` lends the levels, transforms and quantiles that it learnt from more rows than these."""
    table = Table(data)
    plan = Plan(table.names, scope, earlier)
    plan.read(formula, options)
    responses = [margin.name for margin in plan.margins]

    selection = select_rows(table, plan.expressions, responses, options)
    _check_kinds(plan, table, selection)
    values = selection.evaluate(plan.expressions)
    _check_size(plan, values, selection.counts.used)
    covariates = [block.train(values, plan.expressions, selection.counts.used) for block in plan.blocks]
    rows = selection.rows(responses, values, plan.blocks, covariates)

    weights = None if (rows.weights == rows.weights[0]).all() else rows.weights
    known = earlier.profiles if earlier else {}
    profiles = {
        name: known.get(name) or Profile.of(name, y, weights)
        for name, y in zip(responses, rows.responses, strict=True)
    }
    model = _settle_model(plan, options, profiles, rows)
    checks.check_responses_vary_freely(model, rows)
    if options.weights is not None and not isinstance(options.weights, str):
        options = replace(options, weights=np.array(options.weights))
    text = formula if isinstance(formula, str) else list(formula)
    design = Design(text, options, plan.expressions, tuple(plan.blocks), profiles, model)
    return design, Sample(rows, selection.kept, selection.counts, selection.fingerprint, data)


def _check_kinds(plan: Plan, table: Table, selection: Selection) -> None:
    responses = [margin.name for margin in plan.margins]
    for text, expression in plan.expressions.items():
        for name, value in expression.scope.items():
            if hasattr(value, "shape") and value.shape[:1] == (len(table),):
                raise MctmError(f"{text} uses {name!r}, which is not a column of the data. Add it as one.")
        column = selection.columns[expression.columns[0]]
        if not expression.is_plain or isinstance(column, np.ndarray):
            continue
        if text in responses:
            refuse_text(text, column, "a response")
        if text not in table.declared_factors and is_mostly_numbers(column):
            refuse_text(text, column, "a numeric covariate", f"For a factor, write C({text}).")


def _check_size(plan: Plan, values: Mapping[str, Any], rows: int) -> None:
    for margin in plan.margins:
        if plan.expressions[margin.name].levels is not None or width(values[margin.name]) != 1:
            raise MctmError(f"The response {margin.name} must be a single column of numbers.")
    widths: dict[int | None, int] = {i: block.least_width(values) for i, block in enumerate(plan.blocks)}
    sizes = [
        (m.options.order + 1) * widths.get(m.strata, 1) + widths.get(m.shift, 0) + widths.get(m.scale, 0)
        for m in plan.margins
    ]
    levels, factor = max(
        (len(expression.levels or ()), text) for text, expression in plan.expressions.items()
    )
    widest = f" The factor {factor} has {levels:,} levels: is it an ID or a date?" if levels > 20 else ""
    terms = widths.get(plan.dependence, 0 if plan.independent else 1)
    checks.check_size(sizes, terms, sum(widths.values()), rows, widest)


def _settle_model(plan: Plan, options: Options, profiles: dict[str, Profile], rows: Rows) -> Model:
    fixed = {} if options.fixed is None else dict(options.fixed.items())
    coded = {i: _covariates(i, block, rows) for i, block in enumerate(plan.blocks)}
    uncentred = {i: replace(part, centre=np.zeros(len(part))) for i, part in coded.items()}
    margins = []
    for margin, y in zip(plan.margins, rows.responses, strict=True):
        name, own, profile = margin.name, margin.options, profiles[margin.name]
        checks.check_domain(name, y, own.warp)
        warp, support = profile.warp(own.warp), profile.support(name, own)
        # Under a scale term theta cannot absorb a centring of the shift, and absorbs that of the scale
        # only by a factor, which would make a fixed theta a nonlinear constraint.
        fixes_theta = any(str(key).startswith(f"theta[{name},") for key in fixed)
        shift = None if margin.shift is None else (coded if margin.scale is None else uncentred)[margin.shift]
        scale = None if margin.scale is None else (uncentred if fixes_theta else coded)[margin.scale]
        strata = None if margin.strata is None else coded[margin.strata]
        basis = profile.basis(own, warp, support)
        margins.append(Margin(name, warp, support, basis, own.link, shift, scale, strata).reaching(y))
    for strata, part in {
        (m.strata, part) for m in margins for part in (m.shift, m.scale) if m.strata and part
    }:
        assert strata
        columns = np.vstack([rows.covariates[strata.block][1:], rows.covariates[part.block]])
        names = [*(f"strata {name}" for name in strata.names[1:]), *part.names]
        checks.check_independent(checks.moments(columns, rows.weights)[1], names, "term")
    dependence = None if plan.dependence is None else coded[plan.dependence]
    model = Model(tuple(margins), options.parametrization == "marginal", dependence, plan.independent)
    return replace(model, fixed=_checked_fixed(fixed, model))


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
