"""How near the calibrated bootstrap's intervals are to those on all rows: python benchmarks/agreement.py"""

import warnings

import numpy as np
import pandas as pd
from common import PAPER, equicorrelated, markdown, plain_mctm

from mctmstat import datasets

REPLICATES = 2000


def normal(rng, rows, correlation=0.5):
    values = rng.multivariate_normal([0, 0], equicorrelated(2, correlation), rows)
    return pd.DataFrame(values, columns=["a", "b"])


def clustered(rng, codes, with_x=False):
    data = normal(rng, len(codes)).assign(c=codes)
    data["b"] += rng.normal(size=codes.max() + 1)[codes]
    data["x"] = rng.normal(size=codes.max() + 1)[codes]
    return plain_mctm("a + b ~ x" if with_x else "a + b ~ 1", data, cluster="c")


def fits(rng):
    pareto = (5 * rng.pareto(1, 6000)).astype(int)
    yield "Clusters of Pareto sizes", clustered(rng, pareto)
    yield "The same, with a covariate of the clusters", clustered(rng, pareto, with_x=True)
    yield "40 equal clusters", clustered(rng, np.arange(6000) % 40)
    yield "12 equal clusters, with a covariate of theirs", clustered(rng, np.arange(6000) % 12, with_x=True)
    data = normal(rng, 2000).assign(x=rng.lognormal(0, 2, 2000))
    yield "Covariate `exp(2 * normal)`", plain_mctm("a + b ~ x", data)
    pareto_x = data.assign(x=rng.pareto(1, 2000))
    yield "Covariate of Pareto's law, with index 1", plain_mctm("a + b ~ x", pareto_x)
    yield (
        "Sampling weights `exp(2 * normal)`",
        plain_mctm("a + b ~ 1", data, weights="x", weight_type="sampling"),
    )
    yield "Correlation 0.999", plain_mctm("a + b ~ 1", normal(rng, 2000, 0.999))
    yield (
        'Log-normal, `warp=None, support="range"`',
        plain_mctm("a + b ~ 1", np.exp(normal(rng, 2000)), **PAPER),
    )
    flights = datasets.flights()[::50].eval("date = 100 * month + day")
    for cluster in ("carrier", "date"):
        yield (
            f"Every 50th flight, by {cluster}",
            plain_mctm("dep_delay + arr_delay ~ month", flights, cluster=cluster),
        )


def intervals(boot):
    return pd.concat([boot.conf_int(), boot.conf_int("correlation")])[["lower", "upper"]]


def main():
    records = []
    for name, fit in fits(np.random.default_rng(0)):
        on_all_rows = fit.bootstrap(REPLICATES, seed=1)
        calibrated = fit.bootstrap(REPLICATES, k=500, seed=1)
        wanted = intervals(on_all_rows)
        gaps = (intervals(calibrated) - wanted).abs().max(axis=1) / (wanted["upper"] - wanted["lower"])
        is_theta = gaps.index.str.startswith("theta")
        failed = f"{on_all_rows.n_failed}, {calibrated.n_failed}"
        records.append([name, f"{gaps[~is_theta].max():.3f}", f"{gaps[is_theta].max():.3f}", failed])
    columns = ["Design", "Shifts, Lambda and correlation", "Theta", "Failed: all rows, calibrated"]
    print(markdown(pd.DataFrame(records, columns=columns)))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):  # several of the designs have few effective units
        main()
