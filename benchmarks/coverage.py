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

K = 500
REPLICATES = 299
POINT = {"y1": 1.5, "y2": 1.5, "x": 0.5}
QUANTITIES = ["correlation", "shift", "probability"]
FITS = {
    "full": {},
    "l2hull": {"coreset": "l2hull", "k": K},
    "calibrated": {"coreset": "calibrated", "k": K},
    "sandwich": {"cov_type": "sandwich"},
}
CELL = ["scenario", "fit", "interval"]


def probability(point, distribution):
    return distribution.marginal("y1", "y2").sf(point)


def point_of(scenario):
    return dict.fromkeys(scenario.covariates, 0.0) | POINT


def intervals(scenario, source):
    """From a fit, or from its bootstrap."""
    rows = [
        source.conf_int("correlation").iloc[0],
        source.conf_int().loc["beta[y1,x]"],
        source.conf_int(partial(probability, point_of(scenario))).iloc[0],
    ]
    return pd.DataFrame(rows, QUANTITIES)


def truth(scenario):
    bound = scenario.shift * POINT["x"] - 2 * np.log(POINT["y1"])
    if scenario.t_degrees:
        data = scenario.simulate(np.random.default_rng(0), rows=8_000_000)
        z = (2 * np.log(data[["y1", "y2"]])).sub(scenario.shift * data["x"], axis=0)
        return pd.Series([z.corr().iloc[0, 1], scenario.shift, (z > -bound).all(axis=1).mean()], QUANTITIES)
    joint = stats.multivariate_normal(cov=[[1, CORRELATION], [CORRELATION, 1]]).cdf([bound, bound])
    return pd.Series([CORRELATION, scenario.shift, joint], QUANTITIES)


def one_data_set(name, true, options, seed):
    """A row for each cell and quantity."""
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([2, seed])
    data = scenario.simulate(rng)
    records = []
    for kind, is_bootstrapped in scenario.fits.items():
        if kind not in options.fits or (kind == "calibrated" and seed >= options.bootstrapped):
            continue
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            fit = scenario.fit(data, seed=rng, **FITS[kind])
            found = {}
            if kind != "calibrated":  # whose analytic intervals are the full fit's
                found["analytic"] = intervals(scenario, fit).assign(failed=0)
            if is_bootstrapped and seed < options.bootstrapped:
                boot = fit.bootstrap(options.replicates, seed=rng)
                found["bootstrap"] = intervals(scenario, boot).assign(failed=boot.n_failed)
            by_jackknife = fit.cov_type == "jackknife"
        effective = fit._record.information.units.counts.min()
        for interval, table in found.items():
            labels = {"scenario": name, "fit": kind, "interval": interval, "seed": seed}
            records.append(table.assign(true=true, jackknife=by_jackknife, effective=effective, **labels))
    return pd.concat(records).rename_axis("quantity").reset_index()


def report(records):
    records["covers"] = records["true"].between(records["lower"], records["upper"])
    records["error"] = records["estimate"] - records["true"]
    records["claimed"] = (records["upper"] - records["lower"]) / 3.92
    cells = records.groupby([*CELL, "quantity"], sort=False)
    coverage = (100 * cells["covers"].mean()).round(1)
    table = coverage.unstack(sort=False)
    rows = records.groupby(CELL, sort=False)
    table["sets"] = rows["seed"].nunique()
    table["jackknife"] = (100 * rows["jackknife"].mean()).round(1)
    table["effective"] = rows["effective"].median().round().astype(int)
    print(markdown(table.reset_index()))
    print(f"\nFailed replicates: {records['failed'].sum() // len(QUANTITIES)}.")

    print("Cells outside 92% to 98%, with bias and claimed error in standard deviations of the estimate:")
    spread = cells["error"].std()
    causes = {"bias": cells["error"].mean() / spread, "claimed": cells["claimed"].mean() / spread}
    causes = pd.DataFrame({"coverage": coverage, **causes})
    print(markdown(causes[~coverage.between(92, 98)].round(2).reset_index()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 1000], help="the range of data sets")
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--bootstrapped", type=int, default=1000, help="the data sets to bootstrap, from 0")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    parser.add_argument("--keep", type=Path, help="a folder for each scenario's intervals, to resume from")
    options = parser.parse_args()

    tables = []
    with ProcessPoolExecutor(options.jobs) as pool:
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
