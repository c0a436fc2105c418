"""How often 95% intervals hold the truth: python benchmarks/coverage.py --help"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from common import equicorrelated, markdown
from scipy import stats
from threadpoolctl import threadpool_limits

from mctmstat import mctm

ROWS, K, REPLICATES, CLUSTER_SIZE = 4000, 500, 299, 20
CORRELATION, SHIFT = 0.5, 0.4
POINT = {"y1": 1.5, "y2": 1.5, "x": 0.5}
QUANTITIES = ["correlation", "shift", "probability"]
SCENARIOS = {"J = 2": 2, "J = 5": 5, "t copula": 2, "clustered": 2}
FITS = {"full": {}, "l2hull": {"coreset": "l2hull", "k": K}, "calibrated": {"coreset": "calibrated", "k": K}}


def simulate(scenario, rows, rng):
    """Log-normal margins, shifted by x."""
    size = SCENARIOS[scenario]

    def normal(count):
        return rng.multivariate_normal(np.zeros(size), equicorrelated(size, CORRELATION), count)

    z, x, cluster = normal(rows), rng.normal(size=rows), np.arange(rows) // CLUSTER_SIZE
    if scenario == "t copula":
        z = stats.norm.ppf(stats.t.cdf(z / np.sqrt(rng.chisquare(3, (rows, 1)) / 3), 3))
    if scenario == "clustered":
        z = np.sqrt(0.7) * z + np.sqrt(0.3) * normal(cluster[-1] + 1)[cluster]
        x = np.sqrt(0.5) * (x + rng.normal(size=cluster[-1] + 1)[cluster])
    responses = {f"y{j + 1}": np.exp((z[:, j] + SHIFT * x) / 2) for j in range(size)}
    return pd.DataFrame(responses | {"x": x, "cluster": cluster})


def fit(scenario, data, **options):
    formula = " + ".join(data.columns[: SCENARIOS[scenario]]) + " ~ x"
    return mctm(formula, data, warp="log", cluster="cluster" if scenario == "clustered" else None, **options)


def probability(distribution):
    return distribution.marginal("y1", "y2").sf(POINT)


def intervals(source):
    rows = [
        source.conf_int("correlation").iloc[0],
        source.conf_int().loc["beta[y1,x]"],
        source.conf_int(probability).iloc[0],
    ]
    return pd.DataFrame(rows, QUANTITIES)


def truth(scenario):
    if scenario == "t copula":  # the model is wrong, so take the value that its fit tends to
        return intervals(fit(scenario, simulate(scenario, 8_000_000, np.random.default_rng(0))))["estimate"]
    bound = SHIFT * POINT["x"] - 2 * np.log(POINT["y1"])
    joint = stats.multivariate_normal(cov=equicorrelated(2, CORRELATION)).cdf([bound, bound])
    return pd.Series([CORRELATION, SHIFT, joint], QUANTITIES)


def one_data_set(scenario, true, fits, bootstrap, seed):
    rng, records = np.random.default_rng([1, seed]), []
    data = simulate(scenario, ROWS, rng)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in fits:
            sources = {"analytic": fit(scenario, data, seed=rng, **FITS[name])}
            if bootstrap:
                sources["bootstrap"] = sources["analytic"].bootstrap(REPLICATES, seed=rng)
            for method, source in sources.items():
                found = intervals(source)
                found["covers"] = (found["lower"] <= true) & (true <= found["upper"])
                found["error"], found["claimed"] = (
                    found["estimate"] - true,
                    (found["upper"] - found["lower"]) / 3.92,
                )
                records.append(
                    found.assign(
                        scenario=scenario, fit=name, interval=method, failed=getattr(source, "n_failed", 0)
                    )
                )
    return pd.concat(records).rename_axis("quantity").reset_index()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 400], help="the range of data sets")
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--bootstrap", action=argparse.BooleanOptionalAction, default=True)
    options, records = parser.parse_args(), []
    with ProcessPoolExecutor() as pool:
        for scenario in options.scenarios:
            work = partial(one_data_set, scenario, truth(scenario), options.fits, options.bootstrap)
            records += pool.map(work, range(*options.seeds))
    records = pd.concat(records)
    cells = records.groupby(["scenario", "fit", "interval", "quantity"], sort=False)
    coverage = (100 * cells["covers"].mean()).round(1)
    print(markdown(coverage.unstack(sort=False).reset_index()))
    print(
        f"\nFailed replicates: {records['failed'].sum() // 3}. Cells outside 93% to 97%, in standard "
        "deviations:"
    )
    spread = cells["error"].std()
    causes = pd.DataFrame(
        {
            "coverage": coverage,
            "bias": cells["error"].mean() / spread,
            "claimed": cells["claimed"].mean() / spread,
        }
    )
    print(markdown(causes[~coverage.between(93, 97)].round(2).reset_index()))


if __name__ == "__main__":
    main()
