"""Held-out density beside a Gaussian mixture and a vine: python benchmarks/density.py --help

It needs the extra `mctmstat[rivals]`.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from common import all_columns, data_file, markdown, yardstick
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from mctmstat import datasets, mctm

TABLES = ["stocks", "faithful", "flights", "weather", "nhanes", "covertype"]
GMM_SIZES = [1, 2, 3, 4, 6, 8, 11, 15, 20, 26]
FLOOR = 30  # below the GMM's median, so that one row cannot decide
TEST_ROWS = 10_000
FALSE_POSITIVE_RATES = np.array([0.01, 0.02, 0.05, 0.1, 0.2])


def gmm(train, test):
    """scikit-learn's, on standardized columns, by BIC."""
    centre = train.mean().to_numpy()
    spread = train.std().to_numpy()
    standard = (train.to_numpy() - centre) / spread
    fits = [GaussianMixture(size, random_state=0).fit(standard) for size in GMM_SIZES]
    best = min(fits, key=lambda fit: fit.bic(standard))
    return best.score_samples((test.to_numpy() - centre) / spread) - np.log(spread).sum()


def vine(train, test):
    """pyvinecopulib's, with kernel margins and local likelihood pair copulas."""
    controls = pv.FitControlsVinecop(family_set=[pv.BicopFamily.tll])
    fitted = pv.Vinedist.from_data(train.to_numpy(), controls=controls)
    with np.errstate(divide="ignore"):
        return np.log(fitted.pdf(test.to_numpy()))


def fitted(train, copula, **options):
    """Without point masses, since the rivals have only densities."""
    return mctm(all_columns(train), train, copula=copula, masses=None, **options)


def compared(train, test, unit):
    start = time.process_time()
    mixture = fitted(train, "mixture")
    seconds = time.process_time() - start
    densities = {
        "Gaussian": fitted(train, "gaussian").logpdf(test),
        "t": fitted(train, "t").logpdf(test),
        "Default": fitted(train, "auto").logpdf(test),
        "Mixture": mixture.logpdf(test),
        "GMM": gmm(train, test),
        "Vine": vine(train, test),
    }
    floor = np.median(densities["GMM"]) - FLOOR
    row = {name: np.fmax(values, floor).mean() for name, values in densities.items()}
    row["Lead"] = row["Mixture"] - max(row["GMM"], row["Vine"])
    return row | {"Components": mixture._design.model.family.count, "Yardsticks": round(seconds / unit)}


def tables(options):
    for name in TABLES:
        table = pd.read_csv(data_file(f"density/{name}.csv.xz"))
        is_train = table.pop("set") == "train"
        yield name, table[is_train], table[~is_train]


def processes(options):
    for name in datasets.PROCESSES:
        yield name, datasets.simulate(name, options.rows, seed=1), datasets.simulate(name, TEST_ROWS, seed=2)


def magic():
    """Classify the test rows by the ratio of the two particles' densities."""
    table = pd.read_csv(data_file("magic.csv.xz"))
    is_gamma = table.pop("particle") == "g"
    is_train = table.pop("set") == "train"
    test = table[~is_train]
    # By default the more numerous gammas get sharper margins, and a ratio mistakes that for a difference.
    for copula in ["gaussian", "t", "flexible", "mixture"]:
        gamma = fitted(table[is_train & is_gamma], copula, adapt=False)
        hadron = fitted(table[is_train & ~is_gamma], copula, adapt=False)
        ratios = gamma.logpdf(test) - hadron.logpdf(test)
        thresholds = np.quantile(ratios[~is_gamma], 1 - FALSE_POSITIVE_RATES)
        rates = [(ratios[is_gamma] > threshold).mean() for threshold in thresholds]
        print(f"MAGIC, {copula}: true positive rates {np.round(rates, 3)}, mean {np.mean(rates):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["tables", "processes", "magic"])
    parser.add_argument("--rows", type=int, default=3000, help="to train on, from each process")
    options = parser.parse_args()
    unit = yardstick()
    for study in options.studies:
        if study == "magic":
            magic()
            continue
        splits = {"tables": tables, "processes": processes}[study](options)
        rows = [{"Data": name} | compared(train, test, unit) for name, train, test in splits]
        print(markdown(pd.DataFrame(rows).round(2)), end="\n\n")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    with threadpool_limits(1):
        main()
