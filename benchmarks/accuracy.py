"""Errors of the approximations:

python benchmarks/accuracy.py [cdf] [calibration] [spread] [stream]
"""

import sys

import numpy as np
import pandas as pd
from common import MissingTable, all_columns, covertype, equicorrelated, markdown, plain_mctm, stocks
from scipy import special, stats

from mctmstat import CoresetStream, build_coreset, datasets
from mctmstat.core.normal.orthant import log_orthant


def real_tables():
    delays = datasets.flights()[["dep_delay", "arr_delay"]].dropna()
    tables = {}
    for name, read in {"Covertype": covertype, "10 stocks": lambda: stocks(10)}.items():
        try:
            tables[name] = read()
        except MissingTable as missing:
            print(f"Skipped {name}: {missing}")
    return tables | {"Flight delays": delays}


def cdf():
    """Against one-factor correlations, whose probabilities are a single integral."""
    rng, factor, records = np.random.default_rng(1), np.arange(-9000, 9001) / 500, []
    for size in (2, 3, 5, 10, 20):
        exact, found = [], []
        for loadings in (np.full(size, 0.5**0.5), np.full(size, 0.95), *rng.uniform(-0.95, 0.95, (4, size))):
            correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
            bounds = rng.normal(np.linspace(-4, 2.5, 100), 0.7, (size, 100))
            found.append(log_orthant(bounds, correlation))
            for own in bounds.T:
                given = special.log_ndtr(
                    (own[:, None] - np.outer(loadings, factor)) / np.sqrt(1 - loadings**2)[:, None]
                )
                exact.append(special.logsumexp(given.sum(axis=0) + stats.norm.logpdf(factor)) - np.log(500))
        exact, found = np.array(exact), np.concatenate(found)
        relative = np.abs(np.expm1(found - exact))[exact > np.log(1e-10)]
        records.append([size, f"{np.abs(np.exp(found) - np.exp(exact)).max():.0e}", f"{relative.max():.2%}"])
    return pd.DataFrame(
        records, columns=["J", "Largest absolute error", "Largest relative error, above 1e-10"]
    )


def calibration(seeds=20):
    """The total log-likelihood that a cold start on the coreset alone loses."""
    tables = {name: [(table, 500)] for name, table in real_tables().items()}
    tables["14 processes"] = [(datasets.simulate(name, 10_000, seed=1), 30) for name in datasets.PROCESSES]
    records = []
    for name, cases in tables.items():
        losses, rows, weights = [], [], []
        for table, k in cases:
            formula = all_columns(table)
            for seed in range(seeds):
                coreset = build_coreset(formula, table, "calibrated", k, seed=seed, adapt=False)
                fit = plain_mctm(formula, coreset=coreset)
                losses.append(abs(fit.llf - fit.logpdf(table).sum()))
                rows.append(len(coreset))
                weights.append(coreset.weights.min())
        records.append([name, k, len(losses), max(rows), f"{min(weights):.2g}", f"{max(losses):.0e}"])
    return pd.DataFrame(
        records, columns=["Data", "k", "Coresets", "Most rows", "Least weight", "Largest loss"]
    )


def spread(replicates=1000):
    """The calibrated bootstrap's standard errors against the full data's sandwich, as root mean squares."""
    records = []
    for name, table in real_tables().items():
        names, levels = list(table.columns), table.quantile([0.1, 0.5, 0.9])
        pairs = list(zip(names[::2], names[1::2], strict=True))
        questions = {
            "Correlations": "correlation",
            "Quantiles": lambda d, names=names: [d.marginal(y).quantile([0.05, 0.5, 0.95]) for y in names],
            "Joint probabilities": lambda d, pairs=pairs, levels=levels: [
                d.marginal(*pair).sf(levels) for pair in pairs
            ],
        }
        fit, record = plain_mctm(all_columns(table), table), {"Data": name}
        boot = fit.bootstrap(replicates, k=500, seed=1)
        for label, what in questions.items():
            analytic = fit.conf_int(what)
            ratios = boot.draws(what).std() / (
                (analytic["upper"] - analytic["lower"]) / (2 * stats.norm.ppf(0.975))
            )
            record[label] = f"{np.sqrt(np.mean((ratios - 1) ** 2)):.1%}"
        sampled = plain_mctm(all_columns(table), table, coreset="l2hull", k=500, seed=1).conf_int(
            "correlation"
        )
        widths = [
            intervals["upper"] - intervals["lower"] for intervals in (sampled, fit.conf_int("correlation"))
        ]
        records.append(record | {"l2hull's width, times": f"{(widths[0] / widths[1]).median():.0f}"})
    return pd.DataFrame(records)


def streamed(table, parts, k, seed):
    sites = [CoresetStream(all_columns(table), k, seed=seed + site, adapt=False) for site in range(2)]
    for number, places in enumerate(np.array_split(np.arange(len(table)), parts)):
        sites[2 * number // parts].update(table.iloc[places])
    return sites[0].merge(sites[1]).coreset()


def stream(seeds=10, data_sets=400):
    """Two sites take half of the chunks each, and merge."""
    forest = covertype()
    formula, best = all_columns(forest), plain_mctm(all_columns(forest), forest).llf
    whole = np.mean(
        [best - plain_mctm(formula, forest, coreset="l2hull", k=2000, seed=seed).llf for seed in range(seeds)]
    )
    parts = np.mean(
        [
            best - plain_mctm(formula, forest, coreset=streamed(forest, 50, 2000, 2 * seed)).llf
            for seed in range(seeds)
        ]
    )
    covered = 0
    for seed in range(data_sets):
        y = np.random.default_rng(seed).multivariate_normal([0, 0], equicorrelated(2), 40_000)
        table = pd.DataFrame(np.exp(y / 2), columns=["y1", "y2"]).sort_values("y1")
        interval = (
            plain_mctm(all_columns(table), coreset=streamed(table, 16, 400, 2 * seed))
            .conf_int("correlation")
            .iloc[0]
        )
        covered += interval["lower"] <= 0.5 <= interval["upper"]
    rows = {
        "Excess on Covertype, over l2hull's on the whole": f"{parts / whole:.2f}",
        "Coverage on sorted data": f"{covered / data_sets:.1%}",
    }
    return pd.DataFrame(rows.items(), columns=["Measure", "Value"])


if __name__ == "__main__":
    studies = {study.__name__: study for study in (cdf, calibration, spread, stream)}
    for name in sys.argv[1:] or studies:
        print(f"\n{name}\n\n{markdown(studies[name]())}", flush=True)
