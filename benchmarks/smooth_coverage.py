"""How often a smooth's pointwise 95% band holds the true curve, and how often its tests reject a true null:

python benchmarks/smooth_coverage.py [bands] [tests] [--sets 200] [--rows 2000]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from common import markdown, plain_mctm
from threadpoolctl import threadpool_limits

from mctmstat import anova

K = 300
GRID = pd.DataFrame({"x": np.linspace(0.02, 0.98, 25)})
SHIFTS = {
    "two waves": lambda x: np.sin(4 * np.pi * x) / 2,
    "a narrow bump": lambda x: np.exp(-((x - 0.6) ** 2) / 0.005),
    "nearly straight": lambda x: x + (x - 0.5) ** 2 / 2,
}
CORRELATIONS = {
    "one wave": lambda x: 0.3 + 0.4 * np.sin(2 * np.pi * x),
    "a slow rise": lambda x: 0.7 * x**2,
}


def rows(rng, count, shift, correlation):
    """A log-normal response whose median moves with x, and a normal one."""
    x = rng.random(count)
    first, noise = rng.normal(size=(2, count))
    second = correlation(x) * first + np.sqrt(1 - correlation(x) ** 2) * noise
    return pd.DataFrame({"y1": np.exp((first + shift(x)) / 3), "y2": second, "x": x})


def shift_bands(name, rng, count):
    fit = plain_mctm(["y1 ~ s(x)", "y2 ~ 1"], rows(rng, count, SHIFTS[name], lambda x: 0.5))
    median = {"what": lambda d: d.marginal("y1").quantile(0.5, GRID)}
    return fit, median, np.exp(SHIFTS[name](GRID["x"]) / 3)


def correlation_bands(name, rng, count):
    fit = plain_mctm("y1 + y2 ~ 1", rows(rng, count, np.zeros_like, CORRELATIONS[name]), dependence="s(x)")
    return fit, {"what": "correlation", "newdata": GRID}, CORRELATIONS[name](GRID["x"])


def one_band(name, options, seed):
    rng = np.random.default_rng([4, seed])
    fit, asked, true = (shift_bands if name in SHIFTS else correlation_bands)(name, rng, options.rows)
    boot = fit.bootstrap(options.replicates, k=K, seed=rng)
    record = {"edf": fit.edf.iloc[0], "failed": boot.n_failed}
    for method, source in {"delta": fit, "calibrated": boot}.items():
        _, lower, upper = source.conf_int(**asked).to_numpy().T
        record[method] = 100 * true.between(lower, upper).mean()
    return record


def one_test(count, seed):
    """x has no effect, and u a wavy one."""
    rng = np.random.default_rng([5, seed])
    x, u = rng.random((2, count))
    data = pd.DataFrame({"y": np.exp((rng.normal(size=count) + np.sin(6 * u)) / 3), "x": x, "u": u})
    without, straight, smooth = (plain_mctm(f"y ~ s(u){term}", data) for term in ("", " + x", " + s(x)"))
    return {
        "wald_test, flat": smooth.wald_test("s(x)")["p_value"],
        "anova, flat": anova(without, smooth)["p_value"][1],
        "anova, straight": anova(straight, smooth)["p_value"][1],
    }


def quietly(work, seed):
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(seed) | {"warned": bool(caught)}


def repeated(pool, work, sets):
    return pd.DataFrame(pool.map(partial(quietly, work), range(sets), chunksize=5))


def bands(pool, options):
    table = []
    for name in [*SHIFTS, *CORRELATIONS]:
        found = repeated(pool, partial(one_band, name, options), options.sets)
        row = {"Of": "shift" if name in SHIFTS else "correlation", "True curve": name}
        row |= found[["edf", "delta", "calibrated"]].mean().round(1).to_dict()
        row["standard error"] = round(found["delta"].sem(), 1)
        table.append(row | found[["failed", "warned"]].sum().to_dict())
    return pd.DataFrame(table)


def tests(pool, options):
    found = repeated(pool, partial(one_test, options.rows // 4), 5 * options.sets)
    p_values = found.drop(columns="warned")
    rejected = {f"below {level}, %": (100 * (p_values < level).mean()).round(1) for level in (0.05, 0.01)}
    return pd.DataFrame(rejected | {"no test": p_values.isna().sum()}).reset_index(names="Test")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["bands", "tests"])
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=399)
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for study in options.studies:
            print(markdown({"bands": bands, "tests": tests}[study](pool, options)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
