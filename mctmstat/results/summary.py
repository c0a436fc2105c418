"""What the summary of a fit says."""

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.common.errors import listing
from mctmstat.coresets.calibration import least_size
from mctmstat.coresets.methods.sampled import DRAWS_PER_PARAMETER
from mctmstat.fitting.cautions import NOT_CONVERGED, VERY_FEW_CLUSTERS, fit_cautions, interval_cautions
from mctmstat.fitting.record import FitRecord
from mctmstat.inference.quantities import Correlations, Parameters
from mctmstat.model.model import Model
from mctmstat.parameters.table import THETA
from mctmstat.results.report import Section, Summary, number
from mctmstat.solvers.constraints import Constraints

WORST_PAIRS = 5
FEW_CLUSTERS = 30
STARS = {0.001: "***", 0.01: "**", 0.05: "*", 0.1: "."}


def summarize(fit: FitRecord) -> Summary:
    model, facts = fit.model, _facts(fit)
    tables = {
        "model": pd.DataFrame({"value": facts}),
        "coefficients": _coefficients(fit),
        "margins": _margins(fit),
    }
    sections = [_coefficient_section(tables["coefficients"], model)]
    if model.family.n_parameters:
        tables["correlations"] = _correlations(fit)
        sections.append(_correlation_section(tables["correlations"], model))
    sections.append(_margin_section(tables["margins"], fit.diagnostics.on_all_rows))
    if model.family.n_pairs:
        tables["tails"] = fit.diagnostics.tails(model, fit.params)
        sections.append(_tail_section(tables["tails"]))
    notes = [*_inference_notes(fit), *_misfit_notes(tables)]
    return Summary(tables, notes, "Multivariate conditional transformation model", facts, sections)


def _facts(fit: FitRecord) -> dict[str, str]:
    options, model = fit.design.options, fit.model
    counts, solution = fit.counts, fit.solution
    facts = {"Formula": fit.design.title}
    for role in ("scale", "strata"):
        if sides := getattr(options, role):
            facts[role.capitalize()] = (
                sides if isinstance(sides, str) else "; ".join(f"{r}: {s}" for r, s in sides.items())
            )
    if model.family.n_pairs:
        facts["Dependence"] = model.family.describe((options.dependence or "1").strip(" ~"))
    facts["Rows"] = f"{counts.used:,} used, {counts.incomplete:,} dropped for missing values"
    facts["Rows"] += f", {counts.zero_weight:,} for zero weight" if counts.zero_weight else ""
    if options.missing == "integrate":
        facts["Rows"] += "; missing responses in the others are integrated out"
    if options.weights is not None:
        facts["Weights"] = f"{options.weight_type}, adding up to {counts.weight:,.10g}"
    if fit.coreset is not None:
        hull = int(fit.coreset.hull.sum())
        facts["Coreset"] = f"{fit.coreset.method}, {len(fit.coreset.rows):,} rows" + (
            f" ({hull} from the hull)" * (hull > 0)
        )
    likelihood = "not known without the full data" if np.isnan(fit.llf) else f"{fit.llf:,.2f} on all rows"
    facts["Log-likelihood"] = f"{likelihood}, {model.n_free:,} parameters"
    if not np.isnan(fit.aic):
        facts["AIC, BIC"] = f"{fit.aic:,.1f}, {fit.bic:,.1f}"
    errors = ["sandwich" if fit.cov_type == "sandwich" else "inverse Hessian"]
    if counts.clusters and fit.cov_type == "sandwich":
        errors.append(f"{counts.clusters:,} clusters by {options.cluster}")
    if fit.is_sampled:
        errors.append("including the coreset's error")
    facts["Standard errors"] = ", ".join(errors)
    outcome = "converged" if fit.solution.converged else "DID NOT CONVERGE"
    facts["Solver"] = (
        f"{fit.solver}, {outcome} in {solution.iterations} step{'s' * (solution.iterations != 1)}"
    )
    return facts


def _coefficients(fit: FitRecord) -> pd.DataFrame:
    model, parameters = fit.model, Parameters(fit.design, fit.params)
    table = parameters.interval(fit.covariance(), 0.95)
    table.insert(1, "std_error", parameters.errors(fit.covariance()))
    fixed = model.parameters.is_fixed
    tested = model.parameters.is_tested & (table["std_error"] > 0)
    table["z"] = (table["estimate"] / table["std_error"]).where(tested)
    table["p_value"] = 2 * special.ndtr(-table["z"].abs())
    table["status"] = np.select([fixed, Constraints.of(model).active(fit.params)], ["fixed", "bound"], "")
    return table


def _coefficient_section(table: pd.DataFrame, model: Model) -> Section:
    def mark(row: pd.Series) -> str:
        return row["status"] or next((stars for level, stars in STARS.items() if row["p_value"] < level), "")

    # Theta comes last, where a long table is cut: it is read as a curve, not number by number.
    table = table.iloc[np.argsort(model.parameters.is_of(THETA), kind="stable")]
    columns = {
        "Estimate": table["estimate"].map(number),
        "Std. error": table["std_error"].map(number).where(table["status"] != "fixed", ""),
        "z": table["z"].map(lambda z: "" if np.isnan(z) else f"{z:.2f}"),
        "P(>|z|)": table["p_value"].map(lambda p: "<2e-16" if p < 2e-16 else number(p)),
    }
    footnote = "*** p < 0.001, ** p < 0.01, * p < 0.05, . p < 0.1."
    if (table["status"] == "bound").any():
        footnote += " bound: held as near to the theta before it as a rising margin allows, which is normal."
    return Section(
        "Coefficients", pd.DataFrame(columns | {"": table.apply(mark, axis=1)}), footnote, (*columns,)
    )


def _correlations(fit: FitRecord) -> pd.DataFrame:
    design, row = fit.design, fit.model.average_row
    latent, covariance = (
        Correlations(design, fit.params, "latent", row),
        fit.covariance(fit.cov_type),
    )
    table = latent.interval(covariance, 0.95)
    table.insert(1, "std_error", latent.errors(covariance))
    return table.assign(
        **{kind: Correlations(design, fit.params, kind, row).estimate for kind in ("spearman", "kendall")}
    )


def _correlation_section(table: pd.DataFrame, model: Model) -> Section:
    cells = table.map(lambda value: "" if np.isnan(value) else f"{value:.4f}").assign(
        std_error=table["std_error"].map(number)
    )
    cells.columns = pd.Index(["Estimate", "Std. error", "2.5%", "97.5%", "Spearman", "Kendall"])
    footnote = (
        "At the average Lambda. For other covariates use correlation(newdata)."
        if model.family.covariates
        else ""
    )
    return Section("Correlations of the normal scores", cells, footnote, tuple(cells.columns))


def _margins(fit: FitRecord) -> pd.DataFrame:
    model, diagnostics = fit.model, fit.diagnostics
    rows = [(m.basis.name, m.basis.order, m.warp.kind or "none", m.link, *m.support) for m in model.margins]
    table = pd.DataFrame(
        rows, model.responses, ["basis", "order", "warp", "link", "support_low", "support_high"]
    )
    table["response"] = [response.description for response in fit.design.responses]
    table.loc[table["basis"] == "ordinal", ["support_low", "support_high"]] = np.nan
    return table.assign(gap=diagnostics.gaps, poor=diagnostics.poor_margins)


def _margin_section(table: pd.DataFrame, on_all_rows: bool) -> Section:
    ordinal, ends = table["basis"] == "ordinal", table[["support_low", "support_high"]].to_numpy()
    cells = {
        "Basis": (table["basis"] + " " + table["order"].astype(str)).mask(ordinal, "ordinal"),
        "Warp": table["warp"].mask(ordinal, ""),
        "Link": table["link"],
        "Support": np.where(ordinal, table["response"], [f"{low:.5g} to {high:.5g}" for low, high in ends]),
        "Gap": table["gap"].map("{:.3f}".format),
        "Fit": np.where(table["poor"], "POOR", "ok"),
    }
    footnote = "Gap: the largest distance between the fitted and the empirical distribution function"
    footnote += "." if on_all_rows else ", on the coreset's rows alone."
    footnote += " It is POOR when both large and beyond chance."
    return Section("Margins", pd.DataFrame(cells, table.index), footnote, ("Gap",))


def _tail_section(table: pd.DataFrame) -> Section:
    pairs = table.drop_duplicates(["first", "second"])
    shown = table if len(pairs) == 1 else pairs.head(WORST_PAIRS)
    cells = {
        "Corner": shown["corner"],
        "Tail": shown["tail"].map("{:.0%}".format),
        "Observed": shown["observed"].map("{:.4f}".format),
        "Fitted": shown["fitted"].map("{:.4f}".format),
        "Fit": np.where(shown["poor"], "POOR", "ok"),
    }
    frame = pd.DataFrame(cells).set_axis(shown["first"] + ", " + shown["second"])
    title = "Joint tails" if len(pairs) == 1 else "Joint tails, worst pairs first"
    footnote = "The share of rows with both responses among their own most extreme values."
    return Section(title, frame, footnote, ("Tail", "Observed", "Fitted"))


def _inference_notes(fit: FitRecord) -> list[str]:
    model, notes = fit.model, []
    if not fit.solution.converged:
        notes.append(NOT_CONVERGED)
    notes += fit_cautions(fit.design, fit.counts, fit.params)
    notes += interval_cautions(fit.design, fit.counts) if fit.cov_type == "sandwich" else []
    for margin, place in zip(model.margins, model.slices, strict=True):
        if margin.scale and abs(fit.params[place][margin.gamma] @ margin.scale.offset) > 10:
            notes.append(
                f"The thetas of {margin.name!r} belong to scale covariates of zero, far from the data. "
                "Predictions are unharmed, but for readable thetas use center() in scale."
            )
    if fit.coreset is not None and fit.is_sampled:
        notes.append(
            'The intervals include the error of sampling the coreset. With coreset="calibrated" and k of '
            "at least "
            f"{least_size(model):,}, estimates and intervals are those of all the rows."
        )
        if len(fit.coreset.rows) < model.n_free:
            notes.append(
                f"{len(fit.coreset.rows):,} sampled rows are few for {model.n_free:,} parameters: the "
                f"intervals are wide, yet may be too narrow. Use k={DRAWS_PER_PARAMETER * model.n_free}."
            )
    if model.inexact:
        notes.append(
            "The checks of margins and tails fill in censored, ordinal and missing values from the model, "
            "so they see less misfit the less is observed."
        )
    if VERY_FEW_CLUSTERS <= (fit.counts.clusters or 0) < FEW_CLUSTERS:
        notes.append(f"With only {fit.counts.clusters} clusters the intervals are likely too narrow.")
    return notes


def _misfit_notes(tables: dict[str, pd.DataFrame]) -> list[str]:
    notes, poor = [], tables["margins"].query("poor")
    if len(poor):
        remedy = (
            'Try basis="auto".'
            if (poor["basis"] != "spline").any()
            else "Ties or a missing covariate can cause that."
        )
        notes.append(
            f"Poor margins: {listing(poor.index)}, with gaps of up to {poor['gap'].max():.3f}. {remedy}"
        )
    if "tails" in tables and len(poor := tables["tails"].query("poor")):
        worst, pairs = poor.iloc[0], len(poor.drop_duplicates(["first", "second"]))
        notes.append(
            f"The Gaussian copula does not fit the joint tails{f' of {pairs} pairs' if pairs > 1 else ''}: "
            f"{worst['first']} and {worst['second']} are both in their {worst['tail']:.0%} tails "
            f"({worst['corner']}) in {worst['observed']:.2%} of the rows, where it expects "
            f"{worst['fitted']:.2%}. That is beyond chance. It "
            f"{'understates' if worst['ratio'] > 1 else 'overstates'} such joint extremes, so do not rely "
            "on cdf or sf for joint tail risk."
        )
    return notes
