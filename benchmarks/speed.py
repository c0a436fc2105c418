"""Time in yardsticks, and memory, from a DataFrame to the result:

python benchmarks/speed.py [word in a name ...]
"""

import sys
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
from common import (
    PAPER,
    all_columns,
    covertype,
    cpu_seconds,
    data_file,
    equicorrelated,
    markdown,
    stocks,
    yardstick,
)
from scipy import stats

from mctmstat import datasets, mctm

TRAM = {"timing_n10000_J10": 1400, "timing_n100000_J2": 760, "undernutrition": 800}  # in yardsticks
forest = cache(covertype)


def forest_fit(rows=slice(None), **options):
    return mctm(all_columns(forest()), forest()[rows], seed=1, **options)


def timing_table(name):
    table = pd.read_csv(data_file(f"{name}.csv.xz"))
    return lambda: mctm(all_columns(table), table, parametrization="conditional", **PAPER)


def undernutrition():
    table = pd.read_csv(data_file("undernutrition/data.csv"))
    options = {
        "strata": "cage",
        "dependence": "bernstein(cage, 6, (4, 31))",
        "parametrization": "conditional",
    }
    return lambda: mctm(
        "stunting2 + wasting2 + underweight2 ~ 1", table, warp=None, support=(-4, 4), **options
    )


def regression(**options):
    """A million rows, three responses, and five covariates in the margins and in Lambda."""
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(5, 1_000_000)), rng.normal(size=(3, 1_000_000))
    z = noise + (0.5 + 0.2 * x[0]) * np.vstack([np.zeros_like(x[0]), noise[:2]])
    table = pd.DataFrame(np.vstack([np.exp(z / 3 + x[:3] / 9), x]).T, columns=["y1", "y2", "y3", *"abcde"])
    return lambda: mctm(
        "y1 + y2 + y3 ~ a + b + c + d + e", table, dependence="a + b + c + d + e", seed=1, **options
    )


def incomplete():
    rng = np.random.default_rng(1)
    y = rng.multivariate_normal(np.zeros(5), equicorrelated(5), 100_000)
    table = pd.DataFrame(np.where(rng.random(y.shape) < 0.2, np.nan, np.exp(y / 2)), columns=[*"abcde"])
    table = table.assign(seen=table["a"] > 0.8, a=table["a"].clip(0.8))
    return lambda: mctm("Surv(a, seen, type='left') + b + c + d + e ~ 1", table, missing="integrate")


def many_clusters():
    """A million rows of five responses and a covariate, from the table to 1,000 replicates."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        rng.multivariate_normal(np.zeros(5), equicorrelated(5), 1_000_000), columns=[*"abcde"]
    )
    table = table.assign(x=rng.normal(size=len(table)), group=rng.integers(100_000, size=len(table)))
    return lambda: mctm("a + b + c + d + e ~ x", table, cluster="group").bootstrap(1000, k=500, seed=1)


def smooths(n_rows, **options):
    """Two responses, each with smooths of three covariates of its own."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((n_rows, 6)), columns=[*"abcdef"])
    z = rng.multivariate_normal(np.zeros(2), equicorrelated(2), n_rows).T
    table["y1"] = np.exp((z[0] + table.eval("sin(6 * a) + b**2 + c")) / 3)
    table["y2"] = z[1] + table.eval("cos(9 * d) + abs(e - 0.5)")
    return lambda: mctm(["y1 ~ s(a) + s(b) + s(c)", "y2 ~ s(d) + s(e) + s(f)"], table, **options)


def replicates(count, **options):
    fit = forest_fit(**options)
    return lambda: fit.bootstrap(count, seed=1).conf_int("correlation", method="normal")


def draws():
    fit = forest_fit()
    return lambda: fit.sample(1_000_000, seed=1)


def table_fit(table, **options):
    return lambda: mctm(all_columns(table), table, **options)


def delays():
    return datasets.flights()[["dep_delay", "arr_delay"]]


def density_table(name):
    return pd.read_csv(data_file(f"density/{name}.csv.xz")).query("set == 'train'").drop(columns="set")


def late_interval():
    fit = table_fit(delays(), copula="mixture")()
    late = {"dep_delay": 60, "arr_delay": 60}
    return lambda: fit.bootstrap(1000, k=500, seed=1).conf_int(lambda d: d.sf(late))


# Each function prepares a piece of work, and returns it.
WORK = {
    "timing_n10000_J10": lambda: timing_table("timing_n10000_J10"),
    "timing_n100000_J2": lambda: timing_table("timing_n100000_J2"),
    "undernutrition": undernutrition,
    "Covertype, a tenth of the rows": lambda: lambda: forest_fit(slice(None, None, 10)),
    "Covertype": lambda: forest_fit,
    "Covertype, with summary": lambda: lambda: forest_fit().summary(),
    "Covertype, l2hull, k = 500": lambda: lambda: forest_fit(coreset="l2hull", k=500),
    "Covertype, calibrated, k = 500": lambda: lambda: forest_fit(coreset="calibrated", k=500),
    "1,000 replicates on that calibrated coreset": lambda: replicates(1000, coreset="calibrated", k=500),
    "20 replicates on all rows of Covertype": lambda: replicates(20),
    "A million draws, J = 10": draws,
    "A million rows with Lambda(x)": regression,
    "A million rows with Lambda(x), l2hull, k = 2,000": lambda: regression(coreset="l2hull", k=2000),
    "A million rows in 100,000 clusters, to 1,000 replicates": many_clusters,
    "100,000 rows, censored and 20% missing": incomplete,
    "100,000 rows, two responses with three smooths each": lambda: smooths(100_000),
    "A million rows with those smooths": lambda: smooths(1_000_000),
    "100,000 rows with those smooths and logit links": lambda: smooths(100_000, link="logit"),
    "A million rows with those smooths and logit links": lambda: smooths(1_000_000, link="logit"),
    "Ten stocks, t copula": lambda: table_fit(stocks(10), copula="t"),
    "All the flights, mixture": lambda: table_fit(delays(), copula="mixture"),
    "A probability of that mixture, from 1,000 calibrated replicates": late_interval,
    'All the flights, mixture, basis="auto"': lambda: table_fit(delays(), copula="mixture", basis="auto"),
    '3,000 rows of Covertype, mixture, basis="auto"': lambda: table_fit(
        density_table("covertype"), copula="mixture", basis="auto"
    ),
}


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return round(peak / 1e6)


def cdf_against_scipy(size):
    """On points drawn from the distribution itself."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.multivariate_normal(np.zeros(size), equicorrelated(size), 5000)).add_prefix("y")
    fit, points = mctm(all_columns(table), table, order=1, warp=None), table[:200]
    normal = stats.multivariate_normal(table.mean(), table.cov(ddof=0))
    return cpu_seconds(lambda: fit.cdf(points)) / cpu_seconds(lambda: normal.cdf(points), 1)


def main(*words):
    forest()
    records = []
    for name, prepare in WORK.items():
        if not words or any(word in name for word in words):
            work = prepare()
            peak, unit = peak_megabytes(work), yardstick()  # taken anew, as a shared machine's speed drifts
            yardsticks = cpu_seconds(work, 2) / unit
            ratio = f"{TRAM[name] / yardsticks:,.0f}" if name in TRAM else ""
            records.append([name, f"{yardsticks:.3g}", peak, ratio, f"{unit:.3f}"])
    print(
        markdown(
            pd.DataFrame(
                records, columns=["Work", "Yardsticks", "Peak MB", "Times tram's speed", "Yardstick, s"]
            )
        )
    )
    if not words:
        print(
            "\ncdf, as a share of scipy's time:",
            ", ".join(f"J = {size}: {cdf_against_scipy(size):.2f}" for size in (3, 10)),
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
