"""The pieces of work that speed.py measures with default arguments."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import all_columns, equicorrelated
from workloads import delays, five_million, forest, synthetic

from mctmstat import Fit, mctm

CARD = {"coreset": "l2hull", "k": 500, "seed": 1}


def fit_of(table, **options):
    return lambda: mctm(all_columns(table), table, **options)


def afresh(fit):
    """Without what it has worked out since it was fitted."""
    return Fit._of(replace(fit._record))


def replicates(work, **options):
    fit = work()
    return lambda: afresh(fit).bootstrap(1000, seed=1, **options)


def summary(work):
    fit = work()
    return lambda: afresh(fit).summary()


def many_levels():
    table = synthetic(50_000, 3, levels=1000)
    return lambda: mctm("y0 + y1 + y2 ~ g", table)


def gaussian_rows(count=1_000_000):
    y = np.random.default_rng(1).multivariate_normal(np.zeros(5), equicorrelated(5), count)
    return fit_of(pd.DataFrame(y).add_prefix("y"))


def from_parquet():
    folder = tempfile.TemporaryDirectory()
    for start in range(0, len(five_million()), 500_000):
        five_million()[start : start + 500_000].to_parquet(Path(folder.name, f"{start}.parquet"))
    formula = all_columns(five_million())
    return lambda: mctm(formula, folder.name, coreset="calibrated", k=500, seed=1).bootstrap(1000, seed=1)


def quantile_beside_levels():
    fit = mctm("y0 + y1 ~ g", synthetic(9000, 2, levels=300))
    fit.cov_params()
    return lambda: fit.conf_int(lambda d: d.marginal("y0").quantile(0.9, {"g": 7}))


def ordinal(levels):
    table = synthetic(20_000, 2, covariates=1)
    table["y0"] = pd.qcut(table["y0"], levels, labels=False)
    return lambda: mctm("ordered(y0) + y1 ~ x0", table)


def densities_beside_levels():
    table = synthetic(1_000_000, 2, levels=500)
    fit = mctm("y0 + y1 ~ g", table[:20_000])
    return lambda: fit.logpdf(table)


def draws():
    fit = gaussian_rows(10_000)()
    return lambda: fit.sample(1_000_000, seed=1)


# Each function prepares a piece of work, and returns it.
WORK = {
    "1,000 rows, J = 2": lambda: fit_of(synthetic(1000, 2)),
    "100,000 Gaussian rows, J = 5": lambda: gaussian_rows(100_000),
    "A million Gaussian rows, J = 5": gaussian_rows,
    "A million Gaussian rows, then 1,000 replicates at k = 500": lambda: replicates(gaussian_rows(), k=500),
    "All the flights": lambda: fit_of(delays()),
    "All the flights, then 1,000 replicates at k = 500": lambda: replicates(fit_of(delays()), k=500),
    "The flights, l2hull, k = 500": lambda: fit_of(delays(), **CARD),
    "The flights, l2hull, then 1,000 replicates": lambda: replicates(fit_of(delays(), **CARD)),
    "Covertype": lambda: fit_of(forest()),
    "Covertype, l2hull, k = 500": lambda: fit_of(forest(), **CARD),
    "Covertype, Gaussian copula": lambda: fit_of(forest(), copula="gaussian"),
    "Five million rows, from Parquet to 1,000 calibrated replicates": from_parquet,
    "5,000 rows, J = 100": lambda: fit_of(synthetic(5000, 100)),
    "5,000 rows, J = 100, then the summary": lambda: summary(fit_of(synthetic(5000, 100))),
    "50,000 rows, J = 3, 1,000 levels": many_levels,
    "50,000 rows, J = 3, 1,000 levels, then the summary": lambda: summary(many_levels()),
    "A quantile's interval by the delta method, beside 300 levels": quantile_beside_levels,
    "An ordinal response of 100 levels": lambda: ordinal(100),
    "An ordinal response of 1,000 levels": lambda: ordinal(1000),
    "A million densities, beside 500 levels": densities_beside_levels,
    "A million draws, J = 5": draws,
}
