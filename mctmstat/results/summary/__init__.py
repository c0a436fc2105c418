"""What the summary of a fit says."""

from dataclasses import dataclass

import pandas as pd

from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.report import Summary
from mctmstat.results.summary import checks, estimates, groups, ratios, smooths
from mctmstat.results.summary.facts import facts_of
from mctmstat.results.summary.model_column import MaketablesPlugin, ModelColumn
from mctmstat.results.summary.notes import inference_notes
from mctmstat.results.summary.term_notes import term_notes


@dataclass(frozen=True, eq=False, repr=False)
class FitSummary(Summary, MaketablesPlugin):
    """A fit's `Summary`, which maketables can also set beside others."""

    _model_column: ModelColumn

    @property
    def _column(self) -> ModelColumn:
        return self._model_column


def summarize(fit: FitRecord) -> Summary:
    model = fit.model
    fit.look_for_diagonal()
    tails = fit.tails
    results = checks.all_checks(fit, tails)  # first, so that the standard errors can share their pass
    facts = facts_of(fit) | {"Checks of fit": checks.checks_line(results, fit)}
    tables = {
        "model": pd.DataFrame({"value": facts}),
        "coefficients": estimates.coefficients(fit),
        "margins": checks.margins(fit),
    }
    sections = [estimates.coefficient_section(tables["coefficients"], fit.design)]
    if model.curves:
        tables["smooths"] = smooths.smooths(fit)
        sections.append(smooths.smooth_section(tables["smooths"]))
    if model.groups:
        tables["groups"] = groups.groups_table(fit)
        sections.append(groups.groups_section(tables["groups"], fit))
    found_ratios = ratios.ratios(fit.design, tables["coefficients"])
    if len(found_ratios):
        tables["ratios"] = found_ratios
        sections.append(ratios.ratio_section(found_ratios))
    if model.family.n_parameters and model.family.n_pairs:
        tables["correlations"] = estimates.correlations(fit)
        title = model.family.correlation_title
        key = "correlations"
        shown = tables[key]
        if not model.family.has_lambda:  # no correlation is a parameter, so give the familiar one
            key = "spearman"
            tables[key] = estimates.rank_correlations(fit)
            title = "Spearman's rank correlations"
            shown = tables[key].assign(kendall=shown["kendall"])
        sections.append(estimates.correlation_section(title, shown, key, model))
    sections.append(checks.margin_section(tables["margins"]))
    if tails is not None:
        tables["tails"] = tails
    tables["checks"] = checks.check_table(results, fit.is_sampled)
    sections += filter(None, [checks.check_section(tables["checks"])])
    if fit.units.terms:
        tables["units"] = estimates.effective_units(fit.units)
    notes = inference_notes(fit, tables["coefficients"]) + term_notes(fit) + checks.misfit_notes(results)
    notes += groups.groups_notes(fit)
    title = "Multivariate conditional transformation model"
    return FitSummary(
        tables, notes, title, facts, sections, ModelColumn.of(fit, tables["coefficients"], tables)
    )
