"""Contrasts, outcomes and imputations: python benchmarks/contrasts.py trials|imputations|speed"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import cpu_seconds, data_file, markdown, peak_megabytes, yardstick
from scipy import stats
from threadpoolctl import threadpool_limits

from mctmstat import datasets, mctm

# An outcome under each arm, from a baseline covariate and noise. The fit is always y ~ arm + x.
WRONG_MODELS = {
    "Unequal spreads": lambda arm, x, e: 1.5 * x + (1 + arm) * e * 0.7,
    "A missed curve": lambda arm, x, e: np.exp((1.5 * x + 0.4 * x**2 + e + 0.5 * arm) / 3),
    "A missed interaction": lambda arm, x, e: (1 + arm) * x + e + 0.5 * arm,
}
STATISTICS = {
    "mean": {},
    "share": {"outcomes": "y > 1"},
    "median": {"quantiles": 0.5},
    "90% quantile": {"quantiles": 0.9},
    "superiority": {"kind": "superiority"},
}


def true_contrasts(outcome):
    x, e, other_x, other_e = stats.qmc.MultivariateNormalQMC(np.zeros(4), seed=0).random(2**20).T
    control, treated = outcome(0, x, e), outcome(1, x, e)
    quantiles = np.quantile(treated, [0.5, 0.9]) - np.quantile(control, [0.5, 0.9])
    share = (treated > 1).mean() - (control > 1).mean()
    return [
        treated.mean() - control.mean(),
        share,
        *quantiles,
        (outcome(1, other_x, other_e) > control).mean(),
    ]


def one_trial(name, rows, hidden, true, seed):
    """A third of the rows are treated, so that unequal spreads matter."""
    rng = np.random.default_rng([rows, seed])
    x, e = rng.normal(size=(2, rows))
    arm = rng.random(rows) < 1 / 3
    data = {"y": WRONG_MODELS[name](arm, x, e), "arm": arm, "x": x}
    response = "y"
    if hidden == "missing":
        response = "other + y"
        data |= {
            "other": e + 2 * rng.normal(size=rows),
            "y": np.where(rng.random(rows) < 0.3, np.nan, data["y"]),
        }
    elif hidden == "censored":
        response = "Surv(y, event)"
        ends = rng.normal(3, 4, rows)
        data |= {"y": np.minimum(data["y"], ends), "event": data["y"] < ends}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        fit = mctm(f"{response} ~ arm + x", data)
        table = pd.concat(
            [fit.contrast("arm", **{"outcomes": "y"} | options) for options in STATISTICS.values()]
        )
    complete = WRONG_MODELS[name](arm, x, e)
    raw = stats.ttest_ind(complete[arm], complete[~arm], equal_var=False).confidence_interval()
    covers = (table["lower"] <= true) & (true <= table["upper"])
    width = (table["upper"] - table["lower"]).iloc[0] / (raw.high - raw.low)
    return [*covers, width]


def trials(pool, sets):
    lines = []
    cases = [*product(WRONG_MODELS, [100, 1000, 10_000], [""])]
    for name, rows, hidden in [*cases, *product(["Unequal spreads"], [1000], ["missing", "censored"])]:
        work = partial(one_trial, name, rows, hidden, true_contrasts(WRONG_MODELS[name]))
        count = sets if rows < 10_000 and not hidden else sets // 2
        lines.append(
            [
                f"{name} {hidden}",
                rows,
                count,
                *(100 * np.mean(list(pool.map(work, range(count), chunksize=20)), 0)).round(1),
            ]
        )
        print(lines[-1], flush=True)
    print(markdown(pd.DataFrame(lines, columns=["Model", "Rows", "Sets", *STATISTICS, "Width, % of raw"])))


def one_imputation(rows, seed):
    """A skewed response with zeros goes missing where another is high. Its mean, by Rubin's rules."""
    rng = np.random.default_rng([rows, seed])
    x, first, own = rng.normal(size=(3, rows))
    y = np.exp((0.4 * x + 0.6 * first + 0.7 * own) / 2).clip(0.6) - 0.6
    data = pd.DataFrame({"first": first, "y": y, "x": x})
    data["y"] = data["y"].mask(rng.random(rows) < stats.norm.cdf(first - 0.7))
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        imputed = mctm("first + y ~ x", data).impute(seed=rng)["y"]
    by_imputation = imputed.groupby("imputation")
    between = (1 + 1 / 20) * by_imputation.mean().var()
    variance = (by_imputation.var() / rows).mean() + between
    margin = stats.t.ppf(0.975, 19 * (variance / between) ** 2) * np.sqrt(variance)
    law = stats.lognorm(np.sqrt(0.4**2 + 0.6**2 + 0.7**2) / 2)
    return abs(imputed.mean() - law.expect(lambda value: value - 0.6, lb=0.6)) <= margin, imputed.min() >= 0


def imputations(pool, sets):
    for rows in (100, 1000):
        covers, keeps = 100 * np.mean(
            list(pool.map(partial(one_imputation, rows), range(sets), chunksize=20)), 0
        )
        print(f"{rows:,} rows: {covers:.1f}% of {sets} intervals cover, and {keeps:.0f}% keep to the bound.")


def speed(pool, sets):
    """The first answer after a fit also pays for the fit's covariance, if it needs that."""
    unit = yardstick()
    flights = datasets.flights()
    stocks = pd.read_csv(data_file("stocks10_logreturns.csv.xz")).select_dtypes("number")
    portfolio = f"({' + '.join(stocks)}) / 10"
    delays = "dep_delay + arr_delay ~ origin"
    cases = {
        "1,000 flights": (
            f"{delays} + hour",
            flights.sample(1000, random_state=1),
            lambda fit: fit.contrast("origin"),
        ),
        "All the flights": (f"{delays} + hour", flights, lambda fit: fit.contrast("origin", quantiles=0.9)),
        "Their departures, by 16 carriers": (
            "dep_delay ~ carrier + hour",
            flights,
            lambda fit: fit.contrast("carrier", quantiles=0.9),
        ),
        "A portfolio's shortfall": (
            f"{' + '.join(stocks)} ~ 1",
            stocks,
            lambda fit: fit.conf_int(lambda d: d.of(portfolio).shortfall(0.01)),
        ),
    }
    lines = []
    with warnings.catch_warnings(action="ignore"):
        for name, (formula, data, ask) in cases.items():
            work = partial(ask, mctm(formula, data))
            lines.append(
                [name, *(round(cpu_seconds(work, 1) / unit, 1) for _ in range(2)), peak_megabytes(work)]
            )
    print(markdown(pd.DataFrame(lines, columns=["Case", "First", "Again", "MB"])))


def main():
    studies = {study.__name__: study for study in (trials, imputations, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        studies[options.study](pool, options.sets)


if __name__ == "__main__":
    main()
