"""What the benchmarks share: the yardstick, the data, and how results are printed."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

PAPER = {"warp": None, "support": "range"}  # the margins of the coreset paper, and of tram's timings


def cpu_seconds(work, repeats=3):
    """The best CPU time of some runs, on one thread."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
    return min(times)


def yardstick():
    """The CPU time of X'X for a 581,012 x 70 array: the floor for one pass over Covertype."""
    matrix = np.random.default_rng(0).random((581_012, 70))
    return cpu_seconds(lambda: matrix.T @ matrix, 5)


def data_file(name):
    if "MCTMSTAT_DATA" not in os.environ:
        print(f"Skipped: MCTMSTAT_DATA is not set, and {name} is needed.")
        sys.exit()
    return Path(os.environ["MCTMSTAT_DATA"], name)


def covertype():
    return pd.read_csv(data_file("covertype.csv.xz")).iloc[:, :10]


def stocks(count):
    return pd.read_csv(data_file(f"stocks{count}_logreturns.csv.xz"), index_col=0)


def all_columns(table):
    return " + ".join(f"`{name}`" for name in table.columns) + " ~ 1"


def equicorrelated(size, correlation=0.5):
    return correlation + (1 - correlation) * np.eye(size)


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
