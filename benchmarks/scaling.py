"""Time and memory at a usual size and at ten times that, and what a second core gains:

python benchmarks/scaling.py [sizes] [cores]
"""

import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pandas as pd
from common import cpu_seconds, markdown, peak_megabytes, plain_mctm, wall_seconds, yardstick
from threadpoolctl import threadpool_limits
from workloads import synthetic


def fit(rows=50_000, responses=3, covariates=0, levels=0):
    table = synthetic(rows, responses, covariates, levels)
    terms = " + ".join(table.columns[responses:]) or "1"
    return partial(plain_mctm, f"{' + '.join(table.columns[:responses])} ~ {terms}", table)


def replicates(count):
    fitted = fit()()
    return lambda: fitted.bootstrap(count, k=500, seed=1).conf_int("correlation")


# The usual size of each, and the work at a size.
SIZES = {
    "Rows": (500_000, lambda size: fit(rows=size)),
    "Responses": (10, lambda size: fit(rows=5000, responses=size)),
    "Covariates": (10, lambda size: fit(covariates=size)),
    "Levels": (100, lambda size: fit(levels=size)),
}


def sizes():
    cases = dict(SIZES)
    for name, (usual, prepare) in SIZES.items():
        cases[f"{name}, with standard errors"] = usual, partial(with_errors, prepare)
    cases["Replicates at k = 500"] = 1000, replicates
    records = []
    for name, (usual, prepare) in cases.items():
        works = [prepare(usual), prepare(10 * usual)]
        peaks = [peak_megabytes(work) for work in works]
        unit = yardstick()
        times = [f"{cpu_seconds(work, 2) / unit:.3g}" for work in works]
        records.append([name, f"{usual:,}", *times, *peaks])
    columns = ["Of", "Usual size", "Yardsticks", "At ten times", "Peak MB", "At ten times"]
    print(markdown(pd.DataFrame(records, columns=columns)))


def with_errors(prepare, size):
    work = prepare(size)
    return lambda: work().bse


def bootstrap_of_all_rows():
    fitted = fit(rows=100_000)()
    return partial(fitted.bootstrap, 128, seed=1)


def discarding(work):
    work()


def cores():
    """Twice the work on two cores, against twice on one. That is the most that splitting it could gain."""
    records = []
    for name, work in {
        "A fit of two million rows": fit(rows=2_000_000),
        "A bootstrap on 100,000 rows": bootstrap_of_all_rows(),
    }.items():
        once = wall_seconds(work, 3)
        gains = []
        for executor in (ThreadPoolExecutor, ProcessPoolExecutor):
            with executor(2) as pool:
                gains.append(2 * once / wall_seconds(partial(twice, pool, work), 3))
        records.append([name, *(f"{gain:.2f}" for gain in gains)])
    print(markdown(pd.DataFrame(records, columns=["Times as fast", "Two threads", "Two processes"])))

    wide = with_errors(lambda size: fit(levels=size), 1000)
    with threadpool_limits(1):
        on_one = wall_seconds(wide)
    gain = on_one / wall_seconds(wide)
    print(f"\nBLAS's threads make 1,000 levels with standard errors {gain:.2f} times as fast.")


def twice(pool, work):
    list(pool.map(discarding, [work, work]))


if __name__ == "__main__":
    for study in sys.argv[1:] or ["sizes", "cores"]:
        {"sizes": sizes, "cores": cores}[study]()
