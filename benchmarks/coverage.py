"""How often 95% intervals hold the truth: python benchmarks/coverage.py --help"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown
from scenarios import CORRELATION, SCENARIOS
from scipy import stats
from threadpoolctl import threadpool_limits

from mctmstat.core.normal.rectangles import bivariate

K = 500
REPLICATES = 299
POINT = {"y1": 1.5, "y2": 1.5, "x": 0.5}
QUANTITIES = ["correlation", "shift", "probability"]
FITS = {
    "full": {},
    "l2hull": {"coreset": "l2hull", "k": K},
    "calibrated": {"coreset": "calibrated", "k": K},
    "jackknife": {"cov_type": "jackknife"},
}
CELL = ["scenario", "fit", "interval"]


def probability(point, distribution):
    return distribution.marginal("y1", "y2").sf(point)


def point_of(scenario):
    return dict.fromkeys(scenario.covariates, 0.0) | POINT


def analytic_intervals(scenario, fit):
    rows = [
        fit.conf_int("correlation").iloc[0],
        fit.conf_int().loc["beta[y1,x]"],
        fit.conf_int(partial(probability, point_of(scenario))).iloc[0],
    ]
    return pd.DataFrame(rows, QUANTITIES)


def probabilities(fit, params, correlations):
    """The joint probability for each row of parameters at once, which saves a third of the study's time."""
    scores = []
    for margin in fit._record.model.margins[:2]:
        name = margin.name
        low, high = np.log(margin.support)
        position = (np.log(POINT[name]) - low) / (high - low)
        theta = params.filter(like=f"theta[{name},").to_numpy()
        basis = stats.binom.pmf(np.arange(theta.shape[1]), theta.shape[1] - 1, position)
        scores.append(theta @ basis - POINT["x"] * params[f"beta[{name},x]"].to_numpy())
    return bivariate(-scores[0], -scores[1], correlations)


def percentile_intervals(scenario, fit, boot):
    correlation = fit.correlation().loc["y2", "y1"]
    joint = probability(point_of(scenario), fit).iloc[0]
    estimates = pd.Series([correlation, fit.params["beta[y1,x]"], joint], QUANTITIES)
    np.testing.assert_allclose(probabilities(fit, fit.params.to_frame().T, np.array([correlation])), joint)
    params = boot.draws().dropna()
    correlations = boot.draws("correlation").dropna().iloc[:, 0].to_numpy()
    draws = [correlations, params["beta[y1,x]"], probabilities(fit, params, correlations)]
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    return pd.DataFrame({"estimate": estimates, "lower": lower, "upper": upper})


def truth(scenario):
    if scenario.t_degrees:  # the model is wrong, so take the value that its fit tends to
        data = scenario.simulate(np.random.default_rng(0), rows=8_000_000)
        return analytic_intervals(scenario, scenario.fit(data))["estimate"]
    bound = scenario.shift * POINT["x"] - 2 * np.log(POINT["y1"])
    joint = stats.multivariate_normal(cov=[[1, CORRELATION], [CORRELATION, 1]]).cdf([bound, bound])
    return pd.Series([CORRELATION, scenario.shift, joint], QUANTITIES)


def one_data_set(name, true, options, seed):
    """A row for each cell and quantity."""
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([2, seed])
    data = scenario.simulate(rng)
    records = []
    for kind, is_bootstrapped in scenario.fits.items():
        if kind not in options.fits:
            continue
        with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = scenario.fit(data, seed=rng, **FITS[kind])
            found = {}
            if kind != "calibrated":  # whose analytic intervals are the full fit's
                found["analytic"] = analytic_intervals(scenario, fit).assign(failed=0)
            if is_bootstrapped and options.bootstrap:
                boot = fit.bootstrap(options.replicates, seed=rng)
                intervals = percentile_intervals(scenario, fit, boot)
                found["bootstrap"] = intervals.assign(failed=boot.n_failed)
        warned = any("jackknife" in str(warning.message) for warning in caught)
        effective = fit._record.information.units.counts.min()
        for interval, table in found.items():
            labels = {"scenario": name, "fit": kind, "interval": interval, "seed": seed}
            records.append(table.assign(true=true, warned=warned, effective=effective, **labels))
    return pd.concat(records).rename_axis("quantity").reset_index()


def report(records):
    records["covers"] = records["true"].between(records["lower"], records["upper"])
    records["error"] = records["estimate"] - records["true"]
    records["claimed"] = (records["upper"] - records["lower"]) / 3.92
    cells = records.groupby([*CELL, "quantity"], sort=False)
    coverage = (100 * cells["covers"].mean()).round(1)
    table = coverage.unstack(sort=False)
    rows = records.groupby(CELL, sort=False)
    table["warned"] = (100 * rows["warned"].mean()).round(1)
    table["effective"] = rows["effective"].median().round().astype(int)
    print(markdown(table.reset_index()))
    print(f"\nFailed replicates: {records['failed'].sum() // len(QUANTITIES)}.")

    print("Cells outside 93% to 97%, with bias and claimed error in standard deviations of the estimate:")
    spread = cells["error"].std()
    causes = {"bias": cells["error"].mean() / spread, "claimed": cells["claimed"].mean() / spread}
    causes = pd.DataFrame({"coverage": coverage, **causes})
    print(markdown(causes[~coverage.between(93, 97)].round(2).reset_index()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 1000], help="the range of data sets")
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--bootstrap", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    parser.add_argument("--keep", type=Path, help="a folder for each scenario's intervals, to resume from")
    options = parser.parse_args()

    tables = []
    with ProcessPoolExecutor() as pool:
        for name in options.scenarios:
            kept = options.keep and options.keep / f"{name.replace('/', 'over')}.csv"
            if kept and kept.exists():
                tables.append(pd.read_csv(kept))
                continue
            work = partial(one_data_set, name, truth(SCENARIOS[name]), options)
            tables.append(pd.concat(pool.map(work, range(*options.seeds), chunksize=5)))
            if kept:
                tables[-1].to_csv(kept, index=False)
    report(pd.concat(tables, ignore_index=True))


if __name__ == "__main__":
    main()
