"""A summary's tables of coefficients and correlations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mctmstat.core.parameters import DF, THETA
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.inference.covariance import Spread
from mctmstat.inference.quantities import Correlations, Parameters, Quantity
from mctmstat.inference.units import EffectiveUnits
from mctmstat.inputs.design.design import Design
from mctmstat.model.model import Model
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.folding import folded_coefficients, folded_correlations
from mctmstat.results.report import Section, number, p_value_text, stars

HEADINGS = {"std_error": "Std. error", "lower": "2.5%", "upper": "97.5%"}


def with_intervals(asked: Quantity, spread: Spread) -> pd.DataFrame:
    table = asked.interval(spread, 0.95)
    table.insert(1, "std_error", spread.errors)
    return table


def coefficients(fit: FitRecord) -> pd.DataFrame:
    model = fit.model
    parameters = Parameters(fit.design, fit.params)
    spread = fit.spread(parameters)
    table = with_intervals(parameters, spread)
    is_tested = model.parameters.is_tested & (spread.errors > 0)
    table["z"] = (table["estimate"] / table["std_error"]).where(is_tested)
    table["p_value"] = spread.p_values(table["z"].to_numpy())
    scaled = np.flatnonzero(is_tested & model.is_scaled_shift)
    if len(scaled):
        slopes = model.linear_report[scaled]
        at_centre = fit.covariance().spread(slopes)
        z = slopes @ fit.params / at_centre.errors
        table.loc[table.index[scaled], ["z", "p_value"]] = np.column_stack([z, at_centre.p_values(z)])
    is_at_bound = Constraints.of(model).active(fit.params)
    table["status"] = np.select([model.parameters.is_fixed, is_at_bound], ["fixed", "bound"], "")
    if fit.has_degrees:
        table["df"] = np.where(spread.errors > 0, spread.degrees, np.nan)
    return table[model.parameters.is_shown]


def coefficient_section(table: pd.DataFrame, design: Design) -> Section:
    model = design.model
    # Theta comes last, where a long table is cut: it is read as a curve, not number by number.
    theta_last = np.argsort(model.parameters.is_of(THETA)[model.parameters.is_shown], kind="stable")
    unfolded = _coefficient_section(table.iloc[theta_last], model)
    shown, of_folded = folded_coefficients(design, table)
    section = _coefficient_section(shown, model)
    return replace(section, footnote=f"{section.footnote} {of_folded}".strip(), unfolded=unfolded)


def _coefficient_section(table: pd.DataFrame, model: Model) -> Section:
    hidden = model.family.hidden_words
    if table.empty:
        return Section("Coefficients", table, hidden)
    columns = {
        "Estimate": table["estimate"].map(number),
        "Std. error": table["std_error"].map(number).where(table["status"] != "fixed", ""),
    }
    statistic = "z"
    if "df" in table:
        statistic = "t"
        columns["df"] = _fixed_point(table["df"], 1).mask(table["df"] > 1e5, "many")
    columns[statistic] = _fixed_point(table["z"], 2)
    columns[f"P(>|{statistic}|)"] = table["p_value"].map(p_value_text)
    footnote = "*** p < 0.001, ** p < 0.01, * p < 0.05, . p < 0.1."
    if model.is_scaled_shift.any():
        footnote += " A scaled beta is given where the scale covariates are zero, and tested at their mean."
    is_df = table.index == DF.symbol
    if is_df.any():
        footnote += _degrees_sentence(table.loc[DF.symbol])
    if (table["status"][~is_df] == "bound").any():
        footnote += " bound: held as near to the theta before it as a rising margin allows, which is normal."
    cells = pd.DataFrame(columns | {"": table.apply(_mark, axis=1)})
    return Section("Coefficients", cells, f"{footnote} {hidden}".strip(), tuple(columns))


def _degrees_sentence(df: pd.Series) -> str:
    """On the t copula's degrees of freedom, whose interval is far from symmetric."""
    if df["status"] == "bound":
        return " df is at its bound, where the copula is Gaussian."
    if df["status"] == "fixed":
        return ""
    return f" The 95% interval of df is {df['lower']:.3g} to {df['upper']:.3g}."


def _fixed_point(values: pd.Series, decimals: int) -> pd.Series:
    return values.map(lambda value: "" if np.isnan(value) else f"{value:.{decimals}f}")


def _mark(coefficient: pd.Series) -> str:
    """Its status, or else its stars."""
    return coefficient["status"] or stars(coefficient["p_value"])


def correlations(fit: FitRecord) -> pd.DataFrame:
    row = fit.model.average_row
    latent = Correlations(fit.design, fit.params, "latent", row)
    table = with_intervals(latent, fit.spread(latent))
    for kind in ("spearman", "kendall"):
        table[kind] = Correlations(fit.design, fit.params, kind, row).estimate
    if fit.model.family.has_tail_dependence:
        table["tail"] = Correlations(fit.design, fit.params, "tail", row).estimate
    return table


def rank_correlations(fit: FitRecord) -> pd.DataFrame:
    """Spearman's, with their intervals."""
    spearman = Correlations(fit.design, fit.params, "spearman", fit.model.average_row)
    return with_intervals(spearman, fit.spread(spearman))


def correlation_section(title: str, table: pd.DataFrame, key: str, model: Model) -> Section:
    cells = table.apply(_fixed_point, decimals=4)
    cells["std_error"] = table["std_error"].map(number)
    cells.columns = table.columns.map(lambda name: HEADINGS.get(name, name.capitalize()))
    footnote = ""
    if model.family.covariates:
        footnote = f"{model.family.average_words} For other covariates use correlation(newdata)."
    unfolded = Section(title, cells, footnote, tuple(cells.columns))
    shown, of_folded = folded_correlations(model, table, key)
    if shown is None:
        return unfolded
    return Section(title, shown, f"{footnote} {of_folded}".strip(), tuple(shown.columns), unfolded)


def effective_units(units: EffectiveUnits) -> pd.DataFrame:
    table = pd.DataFrame({"effective": units.by_term()}).rename_axis("term")
    return table.assign(few=table.index.isin(list(units.few())))
