"""How often a summary has a POOR check although the data follows the model:

python benchmarks/false_alarms.py [--sets 100] [--rows 100 1000 10000 100000] [--copulas gaussian t mixture]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from common import equicorrelated, markdown, plain_mctm
from scipy import special, stats
from threadpoolctl import threadpool_limits

# Each data set takes the next of these in turn. All have the covariates x and g.
DESIGNS = [
    ("y1 + y2 + y3", {}),
    ("y1 + y2", {"weights": "w", "weight_type": "sampling"}),
    ("Surv(time, seen) + y2", {}),
    ("y1 + y2", {"cluster": "group"}),
    ("y1 + y2", {"coreset": "l2hull"}),
    ("ordered(grade) + y2", {}),
]


def scores(copula, rng, count, size):
    """(rows, 3), with the rows in clusters of this size that share a part of their noise."""
    law = stats.multivariate_normal(cov=equicorrelated(3))
    shared = np.repeat(law.rvs(count // size + 1, rng).reshape(-1, 3), size, axis=0)[:count]
    z = np.sqrt(0.3) * shared + np.sqrt(0.7) * law.rvs(count, rng)
    if copula == "t":
        return special.ndtri(special.stdtr(5, z / np.sqrt(rng.chisquare(5, (count, 1)) / 5)))
    if copula == "mixture":
        return np.where(rng.random((count, 1)) < 0.3, 0.6 * z + [1.2, 1.2, -0.5], 0.8 * z - 0.5)
    return z


def one_summary(copula, count, seed):
    rng = np.random.default_rng([6, count, seed])
    left, options = DESIGNS[seed % len(DESIGNS)]
    x = rng.normal(size=count)
    g = rng.choice(["a", "b", "c"], count)
    size = 5 if "cluster" in options else 1
    h = scores(copula, rng, count, size) + (0.5 * x + 0.4 * (g == "b"))[:, None]
    limit = rng.normal(1, 1, count)
    data = pd.DataFrame({"y1": np.sinh(h[:, 0] / 2), "y2": 20 + h[:, 1], "y3": h[:, 2], "x": x, "g": g})
    data = data.assign(
        time=np.minimum(h[:, 0], limit), seen=h[:, 0] < limit, grade=np.digitize(h[:, 0], [-0.7, 0.2, 1])
    )
    data = data.assign(w=rng.exponential(size=count) + 0.2, group=np.arange(count) // size)
    if "coreset" in options:
        options = options | {"k": min(count // 2 + 20, 1000), "seed": rng}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        components = 2 if copula == "mixture" else None
        fit = plain_mctm(f"{left} ~ x + g", data, copula=copula, components=components, **options)
        checks = fit.summary().tables["checks"]
    poor = checks.query("verdict == 'POOR'")
    return {
        "poor": len(poor) > 0,
        "unclear": (checks["verdict"] == "unclear").mean(),
        "kinds": set(poor["check"]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=120)
    parser.add_argument("--rows", type=int, nargs="+", default=[100, 1000, 10_000, 100_000])
    parser.add_argument("--copulas", nargs="+", default=["gaussian", "t", "mixture"])
    options = parser.parse_args()
    table = []
    with ProcessPoolExecutor() as pool:
        for copula in options.copulas:
            for count in options.rows:
                sets = options.sets if count <= 10_000 else options.sets // 5
                found = pd.DataFrame(pool.map(partial(one_summary, copula, count), range(sets)))
                kinds = found["kinds"].explode().value_counts().to_dict()
                unclear = round(100 * found["unclear"].mean(), 1)
                table.append([copula, count, sets, found["poor"].sum(), unclear, kinds or ""])
    columns = ["Copula", "Rows", "Summaries", "With a POOR", "Unclear checks, %", "Kinds"]
    print(markdown(pd.DataFrame(table, columns=columns)))


if __name__ == "__main__":
    main()
