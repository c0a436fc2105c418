"""A summary's tables of how well the model fits, and its notes on where it does not."""

import math
from collections import Counter

import numpy as np
import pandas as pd

from mctmstat.inference.checks.pairs import joint_tail_checks
from mctmstat.inference.checks.verdicts import OK, POOR, UNCLEAR, Check
from mctmstat.model.margins.massed import Masses
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.report import Section

COLUMNS = ["check", "subject", "observed", "fitted", "verdict", "advice"]
MOST_SHOWN = 6
MOST_MASSES = 5  # that the table of margins names
MOST_NOTES = 3  # of one kind
# A misfit of one kind can cause those of later kinds, so it is mended first.
KINDS = (
    "extrapolation",
    "covariate",
    "impossible values",
    "margin",
    "joint tail",
    "rank correlation",
    "margin tail",
    "serial",
)


def all_checks(fit: FitRecord, tails: pd.DataFrame | None) -> list[Check]:
    """The POOR ones first, in the order in which to mend them, and then the unclear and the rest."""
    diagnostics = fit.diagnostics
    checks = diagnostics.margin_checks(fit.model) + diagnostics.others
    if tails is not None:
        checks += joint_tail_checks(fit.model, tails, diagnostics.checked_rows)

    def rank(check: Check) -> tuple[float, ...]:
        verdict = (POOR, UNCLEAR, OK).index(check.verdict)
        kind = 0 if check.verdict == UNCLEAR else KINDS.index(check.check)
        return verdict, kind, 0 if math.isnan(check.size) else -check.size

    return sorted(checks, key=rank)


def check_table(checks: list[Check], is_sampled: bool) -> pd.DataFrame:
    rows = [
        (check.check, check.subject, check.observed, check.fitted, check.verdict, _advice(check, is_sampled))
        for check in checks
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _advice(check: Check, is_sampled: bool) -> str:
    if check.verdict == OK:
        return ""
    if check.verdict == UNCLEAR and is_sampled:
        return f'It may be the coreset\'s error: raise k, or use coreset="calibrated". If not: {check.advice}'
    return f"It may be chance. If not: {check.advice}" if check.verdict == UNCLEAR else check.advice


def checks_line(checks: list[Check], fit: FitRecord) -> str:
    verdicts = [check.verdict for check in checks]
    counts = [
        f"{verdicts.count(verdict):,} {verdict}" for verdict in (POOR, UNCLEAR, OK) if verdict in verdicts
    ]
    text = f"all {len(checks):,} ok" if set(verdicts) == {OK} else ", ".join(counts)
    if not fit.diagnostics.has_all_checks:
        return f"{text}; this file has only those of the margins and joint tails"
    return text if fit.diagnostics.on_all_rows else f"{text}, on the coreset's rows alone"


def check_section(table: pd.DataFrame) -> Section | None:
    """Every POOR check, and if those are few the worst unclear ones. None if all is well."""
    failed = table[table["verdict"] != OK]
    if failed.empty:
        return None
    # Each kind shows its worst before any shows its second.
    turns = failed.groupby(["verdict", "check"]).cumcount()
    chosen = (
        failed.assign(turn=turns)
        .sort_values(["verdict", "turn"], kind="stable")
        .head(max(MOST_SHOWN, (failed["verdict"] == POOR).sum()))
        .sort_index()
    )
    cells = {
        "Of": chosen["subject"],
        "Observed": chosen["observed"].map("{:,.5g}".format),
        "Fitted": chosen["fitted"].map("{:,.5g}".format),
        "Verdict": chosen["verdict"],
    }
    footnote = (
        "POOR is large and beyond chance, and unclear is large but within chance. "
        'tables["checks"] has them all, with advice.'
    )
    return Section(
        "Checks of fit",
        pd.DataFrame(cells).set_axis(chosen["check"].to_list()),
        footnote,
        ("Observed", "Fitted"),
    )


def misfit_notes(checks: list[Check]) -> list[str]:
    """For the worst POOR check of each kind, and for a few more that have other advice."""
    notes = []
    kinds = Counter[str]()
    given = set()
    for check in checks:
        is_new_advice = check.advice not in given
        is_wanted = not kinds[check.check] or (is_new_advice and kinds[check.check] < MOST_NOTES)
        if check.verdict == POOR and is_wanted:
            notes.append(f"{check.finding} {check.advice}" if is_new_advice else check.finding)
            kinds[check.check] += 1
            given.add(check.advice)
    return notes


def margins(fit: FitRecord) -> pd.DataFrame:
    rows = []
    for margin in fit.model.margins:
        choice = fit.design.choices.margins.get(margin.name)
        basis = choice.basis if choice else margin.basis
        masses = (choice and choice.masses) or Masses()
        shape = (
            "masses" if masses.hold_all else basis.name,
            basis.order,
            margin.warp.kind or "none",
            margin.link,
            *margin.support,
        )
        rows.append((*shape, masses.low, masses.high, masses.held))
    columns = [
        "basis",
        "order",
        "warp",
        "link",
        "support_low",
        "support_high",
        "bound_low",
        "bound_high",
        "masses",
    ]
    table = pd.DataFrame(rows, fit.model.responses, columns)
    table["response"] = [response.description for response in fit.design.responses]
    table.loc[table["basis"] == "ordinal", ["support_low", "support_high"]] = np.nan
    is_poor = [check.verdict == POOR for check in fit.diagnostics.margin_checks(fit.model)]
    return table.assign(gap=fit.diagnostics.gaps, poor=is_poor)


def margin_section(table: pd.DataFrame) -> Section:
    is_ordinal = table["basis"] == "ordinal"
    supports = [f"{low:.5g} to {high:.5g}" for low, high in table[["support_low", "support_high"]].to_numpy()]
    is_discrete = is_ordinal | (table["basis"] == "masses")
    cells = {
        "Basis": (table["basis"] + " " + table["order"].astype(str)).mask(is_discrete, table["basis"]),
        "Warp": table["warp"].mask(is_discrete, ""),
        "Link": table["link"],
        "Support": np.where(is_ordinal, table["response"], supports),
    }
    bounds = [_bounds_text(low, high) for low, high in table[["bound_low", "bound_high"]].to_numpy()]
    if any(bounds):
        cells["Bounds"] = bounds
    if table["masses"].map(len).any():
        cells["Masses"] = table["masses"].map(_masses_text)
    return Section("Margins", pd.DataFrame(cells, table.index))


def _bounds_text(low: float, high: float) -> str:
    ends = [f"from {low:.12g}"] * bool(np.isfinite(low)) + [f"to {high:.12g}"] * bool(np.isfinite(high))
    return " ".join(ends)


def _masses_text(masses: tuple[float, ...]) -> str:
    texts = [f"{value:.12g}" for value in masses]  # in full, since only the very value has the mass
    return (
        ", ".join(texts) if len(texts) <= MOST_MASSES else f"{len(texts)} values, {texts[0]} to {texts[-1]}"
    )
