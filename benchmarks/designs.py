"""Intervals for surveys and for series: python benchmarks/designs.py [surveys] [series] [--sets N]"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

from mctmstat import mctm

SERIES_ROWS = 5000
LEVELS = [0.01, 0.5, 0.95]
REPLICATES = 199


def survey(rng, n_strata, n_units, rows=20):
    """Clusters within strata that have their own means and weights; and the population's mean."""
    means = 2 * stats.norm.ppf((np.arange(n_strata) + 0.5) / n_strata)
    weights = np.linspace(100, 400, n_strata).round()[np.random.default_rng(0).permutation(n_strata)]
    stratum, unit, _ = np.indices((n_strata, n_units, rows)).reshape(3, -1)
    y = means[stratum] + rng.normal(size=(n_strata, n_units))[stratum, unit] + rng.normal(size=len(unit))
    table = pd.DataFrame({"stratum": stratum, "unit": unit, "w": weights[stratum], "y": y})
    return table, np.average(means, weights=weights)


def textbook_error(table):
    residuals = table["w"] * (table["y"] - np.average(table["y"], weights=table["w"])) / table["w"].sum()
    totals = residuals.groupby([table["stratum"], table["unit"]]).sum().groupby("stratum")
    return np.sqrt((totals.count() * totals.var()).sum())


def holds(intervals, truth):
    return ((intervals["lower"] <= truth) & (truth <= intervals["upper"])).to_numpy()


def surveys(sets):
    def mean(law):
        return law.mean()

    for n_strata, n_units in [(15, 2), (10, 6), (50, 2)]:
        rng = np.random.default_rng([n_strata, n_units])
        found = []
        for _ in range(sets):
            table, truth = survey(rng, n_strata, n_units)
            fit = mctm("y ~ 1", table, weights="w", cluster="unit", sampling_strata="stratum")
            # At the level of one standard deviation, a t quantile is all but that of the design's degrees.
            level = 2 * stats.t.cdf(1, n_strata * (n_units - 1)) - 1
            error = np.ptp(fit.conf_int(mean, level)[["lower", "upper"]].to_numpy()) / 2
            found.append([error / textbook_error(table), holds(fit.conf_int(mean), truth)[0]])
        ratios, covers = np.transpose(found)
        print(
            f"{n_strata} strata of {n_units} clusters: {ratios.mean():.3f} times the textbook's error, "
            f"{np.mean(abs(ratios - 1) < 0.03):.0%} within 3%; covers {covers.mean():.1%}",
            flush=True,
        )


def autoregressive(rng, rows, count):
    return signal.lfilter([1], [1, -0.8], rng.normal(size=(rows + 500, count)), axis=0)[500:]


def garch(memory, rng, rows, count):
    y = rng.normal(size=(rows + 500, count))
    variance = np.ones(count)
    for values in y:
        values *= np.sqrt(variance)
        variance = 0.9 - memory + 0.1 * values**2 + memory * variance
    return y[500:]


PROCESSES = {
    "AR(1), 0.8": autoregressive,
    "GARCH, 0.1 and 0.85": partial(garch, 0.85),
    "GARCH, 0.1 and 0.88": partial(garch, 0.88),
}


def series(sets):
    def quantiles(law):
        return law.quantile(LEVELS)

    print(f"Coverage of the quantiles {LEVELS}")
    for name, process in PROCESSES.items():
        rng = np.random.default_rng(1)
        truth = np.quantile(process(rng, SERIES_ROWS, 2000), LEVELS)
        found = []
        n_warned = 0
        for y in process(rng, SERIES_ROWS, sets).T:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                plain = mctm("y ~ 1", {"y": y}).conf_int(quantiles)
            n_warned += any("block=" in str(warning.message) for warning in caught)
            fit = mctm("y ~ 1", {"y": y}, block="auto")
            boot = fit.bootstrap(REPLICATES, k=500, seed=rng)
            found.append(
                [holds(ends, truth) for ends in (plain, fit.conf_int(quantiles), boot.conf_int(quantiles))]
            )
        plain, delta, bootstrap = (100 * np.mean(found, axis=0)).round(1)
        print(
            f"{name}: without blocks {plain}, {n_warned / sets:.0%} warned; with them {delta}, "
            f"and by the calibrated bootstrap {bootstrap}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["surveys", "series"])
    parser.add_argument("--sets", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.studies:
        {"surveys": surveys, "series": series}[name](options.sets)
