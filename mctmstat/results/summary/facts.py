"""The lines at the top of a summary."""

from collections.abc import Mapping

import numpy as np

from mctmstat.core.parameters import INTERCEPT
from mctmstat.coresets.record import CoresetRecord
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.summary.groups import groups_line

COVARIANCE_WORDS = {
    "sandwich": "sandwich",
    "model": "inverse Hessian",
    "jackknife": "jackknife with t quantiles",
}


def facts_of(fit: FitRecord) -> dict[str, str]:
    options = fit.design.options
    model = fit.model
    facts = {"Formula": fit.design.title}
    if options.scale:
        facts["Scale"] = _sides(options.scale)
        if any(margin.scale_shift for margin in model.margins):
            facts["Scale"] += " (location-scale)"
    if options.strata:
        facts["Strata"] = _sides(options.strata)
    if model.family.n_pairs or model.family.n_parameters:
        formula = (options.dependence or "1").strip(" ~")
        facts["Dependence"] = model.family.describe(formula, is_chosen=options.components is None)
        if fit.design.choices.reason:
            facts["Dependence"] = f"{facts['Dependence'].split(',')[0]}: {fit.design.choices.reason}"
    facts["Rows"] = _rows(fit)
    if model.groups:
        facts["Groups"] = groups_line(fit.design)
    if options.weights is not None:
        facts["Weights"] = f"{fit.weight_type}, adding up to {fit.counts.weight:,.10g}"
    if fit.coreset is not None:
        facts["Coreset"] = _coreset(fit.coreset)
    llf = fit.scaled_llf
    likelihood = "not known without the full data" if np.isnan(llf) else f"{llf:,.2f} on all rows"
    count = f"{model.n_effective:,.1f} effective" if model.curves else f"{model.n_free:,}"
    facts["Log-likelihood"] = f"{likelihood}, {count} parameters"
    if not np.isnan(fit.aic):
        facts["AIC, BIC"] = f"{fit.aic:,.1f}, {fit.bic:,.1f}"
    facts["Standard errors"] = _standard_errors(fit)
    if fit.units.terms:
        noun = "clusters" if fit.counts.clusters else "rows"
        facts[f"Effective {noun}"] = _effective_units(fit.units.by_term())
    outcome = "converged" if fit.solution.converged else "DID NOT CONVERGE"
    steps = "step" if fit.solution.iterations == 1 else "steps"
    facts["Solver"] = f"{fit.solver}, {outcome} in {fit.solution.iterations} {steps}"
    if not fit.solution.iterations:
        facts["Solver"] = f"{fit.solver}, {outcome} on all the rows"
    return facts


def _sides(sides: str | Mapping[str, str | None]) -> str:
    if isinstance(sides, str):
        return sides
    return "; ".join(f"{response}: {side}" for response, side in sides.items())


def _rows(fit: FitRecord) -> str:
    counts = fit.counts
    text = f"{counts.used:,} used, {counts.incomplete:,} dropped for missing values"
    if counts.zero_weight:
        text += f", {counts.zero_weight:,} for zero weight"
    if counts.partial:
        text += f"; {counts.partial:,} lack a response, which is integrated out"
    elif counts.partial is None and fit.design.options.missing == "integrate":
        text += "; missing responses in the others are integrated out"
    return text


def _coreset(coreset: CoresetRecord) -> str:
    text = f"{coreset.method}, {len(coreset.rows):,} rows"
    if len(coreset.rows) > coreset.k:
        text += f" (more than k={coreset.k:,}, which is too few for this model)"
    if coreset.hull.any():
        text += f" ({coreset.hull.sum()} from the hull)"
    if coreset.seed is None:
        return f"{text}, seed not recorded"
    return f"{text}, seed {coreset.seed}"


def cluster_name(fit: FitRecord) -> str | None:
    if fit.counts.block:
        return f"blocks of {fit.counts.block:,} rows"
    groupings = fit.design.groupings
    if fit.design.options.cluster or not (groupings and fit.counts.clusters):
        return fit.design.options.cluster
    return min(zip(groupings.names, groupings.cells, strict=True), key=lambda pair: pair[1].shape[1])[0]


def _standard_errors(fit: FitRecord) -> str:
    parts = [COVARIANCE_WORDS[fit.cov_type]]
    if fit.counts.clusters and fit.cov_type != "model":
        parts.append(f"{fit.counts.clusters:,} clusters by {cluster_name(fit)}")
    strata = fit.strata
    if strata and fit.cov_type != "model":
        parts.append(f"{strata.n_strata:,} strata with {strata.degrees:,.0f} degrees of freedom")
    if fit.is_sampled:
        parts.append("including the coreset's error")
    return ", ".join(parts)


def _effective_units(counts: dict[str, float]) -> str:
    text = _count(counts[INTERCEPT])
    least = min(counts, key=counts.__getitem__)
    if least != INTERCEPT:
        text += f"; fewest for {least}, {_count(counts[least])}"
    return text


def _count(count: float) -> str:
    return f"{count:,.0f}" if count >= 10 else f"{count:.1f}"
