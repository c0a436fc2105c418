"""What the summary of a fit says."""

import pandas as pd

from mctmstat.fitting.record import FitRecord
from mctmstat.results.report import Summary
from mctmstat.results.summary import checks, estimates
from mctmstat.results.summary.facts import facts_of
from mctmstat.results.summary.notes import inference_notes, misfit_notes


def summarize(fit: FitRecord) -> Summary:
    model = fit.model
    facts = facts_of(fit)
    tables = {
        "model": pd.DataFrame({"value": facts}),
        "coefficients": estimates.coefficients(fit),
        "margins": checks.margins(fit),
    }
    sections = [estimates.coefficient_section(tables["coefficients"], model)]
    if model.family.n_parameters:
        tables["correlations"] = estimates.correlations(fit)
        sections.append(estimates.correlation_section(tables["correlations"], model))
    sections.append(checks.margin_section(tables["margins"], fit.diagnostics.on_all_rows))
    if model.family.n_pairs:
        tables["tails"] = fit.diagnostics.tails(model, fit.params)
        sections.append(checks.tail_section(tables["tails"]))
    if fit.information.units is not None:
        tables["units"] = estimates.effective_units(fit.information.units)
    notes = [*inference_notes(fit, tables["coefficients"]), *misfit_notes(model, tables)]
    return Summary(tables, notes, "Multivariate conditional transformation model", facts, sections)
