"""From Parquet to a calibrated fit with bootstrap intervals:

python benchmarks/large.py [millions of rows ...]

Each measurement runs in a process of its own, so that its peak memory is its own. The files go to a
temporary folder, and take 40 MB for each million rows.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import equicorrelated, markdown
from pyarrow import parquet

from mctmstat import mctm

FORMULA = "y1 + y2 + y3 + y4 + y5 ~ 1"
PART_ROWS = 500_000


def write(folder, millions):
    for part in range(millions * 1_000_000 // PART_ROWS):
        path = folder / f"{part:04}.parquet"
        if not path.exists():
            y = np.random.default_rng(part).multivariate_normal(np.zeros(5), equicorrelated(5), PART_ROWS)
            pd.DataFrame(np.exp(y / 2), columns=[f"y{j}" for j in range(1, 6)]).to_parquet(path)


def analyse(data):
    fit = mctm(FORMULA, data, coreset="calibrated", k=500, seed=1)
    return fit.bootstrap(1000, seed=1).conf_int("correlation")


def measure(task, folder):
    if task.startswith("dask"):
        import dask.dataframe as dd
        from dask import config
        from dask.distributed import Client, LocalCluster

        # As the manual advises.
        config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
        options = {
            "n_workers": int(task[4:]),
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
        }
        with LocalCluster(**options) as cluster, Client(cluster):
            analyse(dd.read_parquet(folder).partitions[:2])  # the workers import the package
            return timed(lambda: analyse(dd.read_parquet(folder)))
    if task.startswith("join"):
        path = Path(task.removeprefix("join "), "all.parquet")
        return parquet.write_table(parquet.read_table(folder), path, row_group_size=2**26)
    if task == "read":
        return timed(
            lambda: [len(parquet.read_table(path, use_threads=False)) for path in Path(folder).iterdir()]
        )
    return timed(lambda: analyse(folder))


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_new_process(task, folder):
    run = subprocess.run(
        [sys.executable, __file__, "--measure", task, folder], capture_output=True, text=True, check=True
    )
    return json.loads(run.stdout)


def peak_from_one_row_group(folder):
    with tempfile.TemporaryDirectory() as other:
        in_new_process(f"join {other}", folder)
        return in_new_process("fit", other)[1]


def main(sizes):
    records = []
    with tempfile.TemporaryDirectory() as folder:
        for millions in sorted(sizes):
            write(Path(folder), millions)
            (reading, _), (seconds, peak) = in_new_process("read", folder), in_new_process("fit", folder)
            records.append(
                [
                    millions,
                    round(seconds),
                    f"{seconds / reading:.0f}",
                    round(peak),
                    round(peak_from_one_row_group(folder)),
                ]
            )
            if millions == min(sizes):
                tasks = ("fit", "dask1", "dask2")
                runs = [[in_new_process(task, folder)[0] for task in tasks] for _ in range(3)]
                direct, one, two = np.min(runs, axis=0)
    print(
        markdown(
            pd.DataFrame(
                records,
                columns=["Million rows", "Seconds", "Times one reading", "Peak MB", "From one row group"],
            )
        )
    )
    print(
        f"\nDask on {min(sizes)} million rows, as a share of the time from the folder: {one / direct:.2f} "
        f"on one worker, {two / direct:.2f} on two."
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main([int(size) for size in sys.argv[1:]] or [5, 50])
