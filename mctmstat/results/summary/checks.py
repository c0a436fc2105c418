"""A summary's tables of how well the margins and the joint tails fit."""

import numpy as np
import pandas as pd

from mctmstat.fitting.record import FitRecord
from mctmstat.results.report import Section

WORST_PAIRS = 5


def margins(fit: FitRecord) -> pd.DataFrame:
    rows = []
    for margin in fit.model.margins:
        rows.append(
            (margin.basis.name, margin.basis.order, margin.warp.kind or "none", margin.link, *margin.support)
        )
    columns = ["basis", "order", "warp", "link", "support_low", "support_high"]
    table = pd.DataFrame(rows, fit.model.responses, columns)
    table["response"] = [response.description for response in fit.design.responses]
    table.loc[table["basis"] == "ordinal", ["support_low", "support_high"]] = np.nan
    return table.assign(gap=fit.diagnostics.gaps, poor=fit.diagnostics.poor_margins)


def margin_section(table: pd.DataFrame, on_all_rows: bool) -> Section:
    is_ordinal = table["basis"] == "ordinal"
    supports = [f"{low:.5g} to {high:.5g}" for low, high in table[["support_low", "support_high"]].to_numpy()]
    cells = {
        "Basis": (table["basis"] + " " + table["order"].astype(str)).mask(is_ordinal, "ordinal"),
        "Warp": table["warp"].mask(is_ordinal, ""),
        "Link": table["link"],
        "Support": np.where(is_ordinal, table["response"], supports),
        "Gap": table["gap"].map("{:.3f}".format),
        "Fit": np.where(table["poor"], "POOR", "ok"),
    }
    footnote = "Gap: the largest distance between the fitted and the empirical distribution function"
    footnote += "." if on_all_rows else ", on the coreset's rows alone."
    footnote += " It is POOR when both large and beyond chance."
    return Section("Margins", pd.DataFrame(cells, table.index), footnote, ("Gap",))


def tail_section(table: pd.DataFrame) -> Section:
    """Every corner of a single pair, or else the worst corner of the worst pairs."""
    title = "Joint tails"
    pairs = table.drop_duplicates(["first", "second"])
    if len(pairs) > 1:
        title = "Joint tails, worst pairs first"
        table = pairs.head(WORST_PAIRS)
    cells = {
        "Corner": table["corner"],
        "Tail": table["tail"].map("{:.0%}".format),
        "Observed": table["observed"].map("{:.4f}".format),
        "Fitted": table["fitted"].map("{:.4f}".format),
        "Fit": np.where(table["poor"], "POOR", "ok"),
    }
    frame = pd.DataFrame(cells).set_axis(table["first"] + ", " + table["second"])
    footnote = "The share of rows with both responses among their own most extreme values."
    return Section(title, frame, footnote, ("Tail", "Observed", "Fitted"))
