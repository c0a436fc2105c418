"""What the benchmarks share: the yardstick, the data, and how results are printed."""

import os
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from mctmstat import mctm

# The margins of the coreset paper, and of tram's timings.
PAPER = {"adapt": False, "warp": None, "support": "range"}

# For the studies of a method, in which the model must not change with the rows.
plain_mctm = partial(mctm, adapt=False, missing="drop")


def cpu_seconds(work, repeats=3):
    """The best CPU time of some runs, on one thread."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
    return min(times)


def wall_seconds(work, repeats=2):
    """The best wall time of some runs."""
    return min(timeit.repeat(work, number=1, repeat=repeats))


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return round(peak / 1e6)


def yardstick():
    """The CPU time of X'X for a 581,012 x 70 array: the floor for one pass over Covertype."""
    matrix = np.random.default_rng(0).random((581_012, 70))
    return cpu_seconds(lambda: matrix.T @ matrix, 5)


class MissingTable(SystemExit):
    """It ends a script with its message, unless the script can go on without the table."""


def data_file(name):
    path = Path(os.environ.get("MCTMSTAT_DATA", ""), name)
    if "MCTMSTAT_DATA" not in os.environ or not path.exists():
        raise MissingTable(f"{name} is not in MCTMSTAT_DATA. benchmarks/README.md says how to get it.")
    return path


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
