"""How often a mixture's 95% intervals hold the truth: python benchmarks/mixture_coverage.py --help

The size is chosen anew from each data set. Of the laws, only the first is a mixture itself.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from common import markdown, plain_mctm
from scipy import special, stats
from threadpoolctl import threadpool_limits

K = 500
TAIL = 0.9  # the probability is that of both responses above their true quantiles at this level
TRUTH_ROWS = 10_000_000
QUANTITIES = ["probability", "spearman"]


def mixture(rng, rows):
    """Calm days, wild days that move together, and a small cluster apart."""
    component = rng.choice(3, rows, p=[0.6, 0.3, 0.1])
    means = np.array([[0, 0], [0.8, 0.8], [-1.5, 1.5]])[component]
    spreads = np.array([0.7, 1.3, 0.5])[component, None]
    correlation = np.array([0.1, 0.85, -0.3])[component]
    first, other = rng.standard_normal((2, rows))
    second = correlation * first + np.sqrt(1 - correlation**2) * other
    z = means + spreads * np.c_[first, second]
    return np.c_[np.exp(z[:, 0] / 2), z[:, 1]]


def clayton(rng, rows):
    """Clayton's copula with the parameter 1.5, turned so that the high tails depend on each other."""
    frailty = rng.gamma(1 / 1.5, size=(rows, 1))
    above = (1 + rng.exponential(size=(rows, 2)) / frailty) ** (-1 / 1.5)
    return np.c_[np.exp(-special.ndtri(above[:, 0]) / 2), special.gammainccinv(3, above[:, 1])]


def student(rng, rows):
    """A t copula with 4 degrees of freedom and the correlation 0.5."""
    x = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=4).rvs(rows, random_state=rng)
    z = special.ndtri(special.stdtr(4, x))
    return np.c_[np.exp(z[:, 0] / 2), z[:, 1]]


LAWS = {"mixture": mixture, "Clayton": clayton, "t": student}


def truth(law):
    """The corner, and the true values of the quantities."""
    y = law(np.random.default_rng(0), TRUTH_ROWS)
    corner = np.quantile(y, TAIL, axis=0)
    true = [(y > corner).all(axis=1).mean(), stats.spearmanr(y).statistic]
    return dict(zip(["y1", "y2"], corner, strict=True)), true


def one_data_set(name, corner, true, options, seed):
    rng = np.random.default_rng([3, seed])
    data = pd.DataFrame(LAWS[name](rng, options.rows), columns=["y1", "y2"])
    records = []
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = plain_mctm("y1 + y2 ~ 1", data, copula="mixture")
        boot = fit.bootstrap(options.replicates, k=K, seed=rng)
        for method, source in {"delta": fit, "calibrated": boot}.items():
            table = pd.concat([source.conf_int(lambda d: d.sf(corner)), source.conf_int("spearman")])
            records.append(table.assign(law=name, method=method, quantity=QUANTITIES, true=true))
    count = fit._design.model.family.count
    return pd.concat(records).assign(components=count, failed=boot.n_failed, warned=bool(caught))


def report(records):
    records["covers"] = 100 * records["true"].between(records["lower"], records["upper"])
    records["error"] = records["estimate"] - records["true"]
    records["claimed"] = (records["upper"] - records["lower"]) / 3.92
    cells = records.groupby(["law", "quantity", "method"], sort=False)
    spread = cells["error"].std()
    table = {
        "coverage": cells["covers"].mean().round(1),
        "bias / sd": (cells["error"].mean() / spread).round(2),
        "claimed / sd": (cells["claimed"].mean() / spread).round(2),
        "components": cells["components"].median(),
        "failed": cells["failed"].sum(),
        "warned": cells["warned"].sum(),
    }
    print(markdown(pd.DataFrame(table).reset_index()), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=list(LAWS))
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--replicates", type=int, default=399)
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for name in options.laws:
            work = partial(one_data_set, name, *truth(LAWS[name]), options)
            report(pd.concat(pool.map(work, range(options.sets), chunksize=5), ignore_index=True))


if __name__ == "__main__":
    main()
