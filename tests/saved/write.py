"""Write the sample files of the current format version: python tests/saved/write.py

It writes only those that are missing. A sample, once written, must never be written again.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mctmstat import Coreset, CoresetStream, build_coreset, datasets, mctm
from mctmstat.results.storage.migrations import VERSION

FOLDER = Path(__file__).parent
POINT = {"bill_length_mm": 45, "bill_depth_mm": 17, "body_mass_g": 4200, "flipper_length_mm": 200}
POINT |= {"species": "Adelie", "sex": "male", "year": 2008, "size": "mid"}
FORMULA = "bill_length_mm + log(body_mass_g) ~ species"
TABLE_FORMULA = "y1 + y2 ~ x + g"


def answers(item):
    """What a file about the penguins must still give in every later release."""
    fit = mctm(FORMULA, coreset=item) if isinstance(item, Coreset) else item
    found = {"params": fit.params, "bse": fit.bse, "logpdf": fit.logpdf(POINT), "cdf": fit.cdf(POINT)}
    found["gaps"] = fit.summary().tables["margins"]["gap"]
    if fit.coreset:
        found["weights"] = fit.coreset.weights
        found["rows"] = fit.coreset.data["bill_length_mm"].fillna(0)
    return {name: list(map(float, values)) for name, values in found.items()}


def penguin_samples():
    penguins = datasets.penguins()
    penguins["size"] = pd.qcut(penguins["flipper_length_mm"], 3, ["small", "mid", "large"])
    general = {
        "link": {"bill_depth_mm": "logit"},
        "scale": {"bill_length_mm": "center(year)"},
        "strata": {"bill_depth_mm": "sex"},
    }
    general |= {
        "basis": {"bill_length_mm": "spline"},
        "order": 4,
        "dependence": "scale(body_mass_g)",
        "fixed": {"gamma[bill_length_mm,center(year)]": 0.1},
    }
    censored = "Surv(body_mass_g, body_mass_g < 5500) + size + sex ~ bill_depth_mm"
    return {
        "general": mctm(
            "bill_length_mm + bill_depth_mm ~ bs(flipper_length_mm, df=4) + C(species, contr.sum)",
            penguins,
            **general,
        ),
        "inexact": mctm(censored, penguins, order=3, missing="integrate"),
        "calibrated": mctm(FORMULA, penguins, coreset="calibrated", k=60, seed=1),
        "coreset": build_coreset(FORMULA, penguins, k=120, weights=penguins["year"] - 2006, seed=1),
    }


def read_table():
    """The synthetic rows behind the samples whose names start with "table_"."""
    grades = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    return pd.read_csv(FOLDER / "table.csv", dtype={"grade": grades})


def table_answers(item, name):
    """What a file about the synthetic table must still give, without its rows and with them."""
    table = read_table()
    fit = mctm(TABLE_FORMULA, coreset=item) if isinstance(item, Coreset) else item
    rows = table.dropna().head(6)
    tables = fit.summary().tables
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "newdata marks"
        )  # the answers are for values that are read as exact
        logpdf = fit.logpdf(rows)
    found = {
        "params": fit.params,
        "bse": fit.bse,
        "model_variances": np.diag(fit.cov_params("model")),
        "logpdf": logpdf,
        "cdf": fit.cdf(rows),
        "correlation": fit.correlation(rows),
        "totals": np.nan_to_num([fit.llf, fit.aic, fit.nobs]),
        "gaps": tables["margins"]["gap"],
        "tails": tables["tails"][["observed", "fitted"]].sum(),
    }
    if len(fit.edf):
        found["smooths"] = tables["smooths"]
    if fit.coreset is not None:
        found["weights"] = fit.coreset.weights
        found["positions"] = fit.coreset.positions
        found["rows"] = fit.coreset.data["y1"]
    if isinstance(item, Coreset):
        found["llf_with_data"] = mctm(TABLE_FORMULA, table, coreset=item).llf
    if isinstance(item, Coreset) and item.method != "calibrated":
        found["another_model"] = mctm("y1 + y2 ~ x * g", coreset=item, link="logit").params
    # A mixture's replicates stop within a share of a standard error, so their digits follow the solver.
    if not any(word in name for word in ("calibrated", "array", "mixture", "flexible")):
        bootstrap = fit.bootstrap(2, data=table, seed=1)
        unstretched = replace(bootstrap, _covariance=None)  # as earlier releases gave
        found["replicates"] = unstretched.draws()
    return {key: np.ravel(values).astype(float).tolist() for key, values in found.items()}


def table_samples():
    table = read_table()
    knots = np.array([-0.5, 0.5])  # noqa: F841  (a formula borrows it)
    sides = {
        "scaled": "scale(x) + center(u) + standardize(v) + scale(w, center=2, scale=3):flag",
        "poly": "poly(x, 3) + poly(u, 2, raw=True) + I(center(scale(v))^2)",
        "bs": "bs(x, knots=knots) + bs(u, df=4, degree=2)",
        "ns": "ns(x, df=3):g + bernstein(u, 3) + ns(v, knots=c(0))",
        "cubic": "cr(x, df=3) + cs(v, df=3) + cc(u, df=3, lower_bound=0, upper_bound=12)",
        "learnt": "cut(x, 3) + as.numeric(ordered(w)) + v:flag",
        "factors": "C(g, contr.helmert) + factor(w) + flag + I(grade > 'low') + `odd name`",
    }
    samples = {}
    for name, side in sides.items():
        samples[name] = mctm(f"y1 + y2 ~ {side}", table, order=3)

    def fit(formula=TABLE_FORMULA, data=table, **options):
        return mctm(formula, data, **{"order": 3, "seed": 1} | options)

    def coreset(method, **options):
        return build_coreset(TABLE_FORMULA, table, method, 150, seed=1, **{"order": 3} | options)

    def chunks():
        return (table[start : start + 100] for start in range(0, len(table), 100))

    stream = CoresetStream(TABLE_FORMULA, 150, seed=1, order=3, weights="w")
    for chunk in chunks():
        stream.update(chunk)
    inexact = "Surv(y1, y1 > 0.7, type='left') + Interval(low, high) + grade + holed ~ x"
    samples |= {
        "strata": fit("y1 + y2 + y3 ~ v", strata={"y1": "g + flag", "y2": "x", "y3": "bs(u, df=3)"}, order=2),
        "frequencies": fit(weights="w", parametrization="conditional", dependence="0 + g"),
        "sampling_weights": fit(weights="w", weight_type="sampling", link="cloglog", warp={"y1": "log"}),
        "array_weights": fit(weights=table["w"].to_numpy(), dependence="0", cov_type="model"),
        "clusters": fit(cluster="site", fixed={"theta[y1,1]": -0.5, "beta[y2,x]": -0.3}, scale="v"),
        "text_clusters": fit(cluster="clinic", basis="auto"),
        "inexact": fit(inexact, missing="integrate"),
        "ordered": fit("ordered(w) + flag + y1 ~ x"),
        "source": fit("y1 + y2 ~ scale(x) + g", chunks, solver="newton"),
        "cvxpy": fit(solver="cvxpy", warp=None, support="range"),
        "sampled_fit": fit(coreset="rootl2", k=150, cluster="site"),
        "calibrated_fit": fit(coreset="calibrated", k=150, cluster="site"),
        "calibrated_coreset": coreset("calibrated", weights="w", weight_type="sampling"),
        "auto_coreset": coreset("l2hull", basis="auto"),
        "uniform_coreset": coreset("uniform", support={"y1": table["y1"].quantile([0.05, 0.95])}),
        "stream_coreset": stream.coreset(),
        "survey": fit(weights="w", cluster="site", sampling_strata="g"),
        "blocks": fit(block=10, coreset="l2hull", k=150),
        "jackknife": fit(cluster="clinic", cov_type="jackknife"),
        "calibrated_jackknife": fit(coreset="calibrated", k=150, cluster="clinic", cov_type="jackknife"),
        "t": fit(copula="t", dependence="v", fixed={"df": 5}),
        "mixture": fit(copula="mixture", components=2, dependence="v"),
        "calibrated_mixture": coreset("calibrated", copula="mixture", components=2),
        "smooths": fit("y1 + y2 ~ s(x, by=g, k=6)", scale="s(u, period=12, k=5)", dependence="s(v, k=5)"),
        "location_scale": fit("y1 + y2 ~ g + offset(x / 3)", scale="v", scale_shift=True, link="logit"),
        "count_and_entry": fit("Count(floor(u)) + Surv(y1 * u / 24, y1, y1 < 2) ~ x", warp={"y1": "log"}),
        "r_operators": fit("y1 + y2 ~ I((x + 1)^2) + I(x > 1 & flag) + as.numeric(grade) + holed.fillna(0)"),
        "masses": fit("I(round(y1.clip(0, 3), 1)) + I(w * (u > 4)) + y2 ~ x", order=None),
        "flexible": fit(copula="flexible", components=2),
        "flexible_t": fit("I(x / sqrt(u)) + I(v / sqrt(u)) ~ 1", order=None),
        "flexible_gaps": fit("y1 + y2 + holed ~ x", copula="flexible", components=2, missing="integrate"),
        "flexible_coreset": coreset("l2hull", copula="flexible", components=2),
        "surfaces": fit("y1 + y2 ~ s(x, v, k=12) + te(x, u, k=5)", scale={"y1": "g"}),
        "groups": fit("y1 + y2 ~ x + (1 | site/g)", scale={"y2": "(1 | site)"}),
        "crossed_groups": fit("y1 + flag ~ x + (1 | site) + (1 | g)"),
        "strata_and_spline": fit("y1 + y2 ~ ns(x, df=3)", strata="x", order=2),
    }
    with warnings.catch_warnings(action="ignore"):  # of its empty cells
        samples["nested"] = fit("y1 + y2 ~ g / interaction(g, flag)")
    return {f"table_{name}": item for name, item in samples.items()}


def answers_of(item, name):
    return table_answers(item, name) if name.startswith("table_") else answers(item)


if __name__ == "__main__":
    folder = FOLDER / f"version{VERSION}"
    folder.mkdir(exist_ok=True)
    for name, item in (penguin_samples() | table_samples()).items():
        path = folder / f"{name}.mctm"
        if not path.exists():
            found = answers_of(item, name)
            item.save(path)
            path.with_suffix(".json").write_text(json.dumps(found) + "\n")
