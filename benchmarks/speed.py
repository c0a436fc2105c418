"""Time in yardsticks, and memory, from a DataFrame to the result:

python benchmarks/speed.py [word in a name ...]
"""

import sys

import defaults
import numpy as np
import pandas as pd
import workloads
from common import (
    MissingTable,
    all_columns,
    cpu_seconds,
    equicorrelated,
    markdown,
    peak_megabytes,
    yardstick,
)
from scipy import stats

from mctmstat import mctm

WORK = {f"Default: {name}": work for name, work in defaults.WORK.items()} | workloads.WORK
TRAM = {"10,000 rows, J = 10": 1400, "100,000 rows, J = 2": 760, "Undernutrition": 800}  # in yardsticks


def cdf_against_scipy(size):
    """On points drawn from the distribution itself."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.multivariate_normal(np.zeros(size), equicorrelated(size), 5000)).add_prefix("y")
    fit, points = mctm(all_columns(table), table, adapt=False, order=1, warp=None), table[:200]
    normal = stats.multivariate_normal(table.mean(), table.cov(ddof=0))
    return cpu_seconds(lambda: fit.cdf(points)) / cpu_seconds(lambda: normal.cdf(points), 1)


def main(*words):
    records = []
    for name, prepare in WORK.items():
        if not words or any(word in name for word in words):
            try:
                work = prepare()
            except MissingTable as missing:
                print(f"Skipped {name}: {missing}")
                continue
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
