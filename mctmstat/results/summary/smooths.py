"""A summary's table of smooth terms."""

import pandas as pd

from mctmstat.inference.wald import curve_test
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.report import Section, p_value_text, stars


def smooths(fit: FitRecord) -> pd.DataFrame:
    model = fit.model
    rows = []
    for curve in model.curves:
        test = curve_test(model, fit.params, fit.covariance(), curve)
        rows.append((model.smoothness_of(curve).edf, curve.places.size, *test))
    names = [curve.name for curve in model.curves]
    return pd.DataFrame(rows, names, ["edf", "most_edf", "statistic", "df", "p_value"])


def smooth_section(table: pd.DataFrame) -> Section:
    columns = {
        "edf": table["edf"].map("{:.2f}".format),
        "Wald": table["statistic"].map("{:.2f}".format),
        "df": table["df"].astype(str),
        "p": table["p_value"].map(p_value_text),
    }
    cells = pd.DataFrame(columns | {"": table["p_value"].map(stars)})
    footnote = (
        "edf: the effective degrees of freedom, of which a line has 1 and a plane 2. The test is of a "
        "flat curve, and approximate. plots.effect draws the curves."
    )
    return Section("Smooth terms", cells, footnote, tuple(columns))
