import tracemalloc

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from mctmstat import datasets, mctm
from mctmstat.inputs.sources.readers.parquet import Parquet


def test_a_huge_row_group_is_not_read_whole(tmp_path):
    rows = 3_000_000
    table = pa.table({"y": np.random.default_rng(0).normal(size=rows)})
    parquet.write_table(table, tmp_path / "all.parquet", row_group_size=rows)
    before = pa.total_allocated_bytes()
    held = Parquet(tmp_path, progress=False).total(lambda part: [pa.total_allocated_bytes() - before], ["y"])
    assert max(held) < table.nbytes / 2


def test_draws_need_little_more_memory_than_they_fill():
    fit = mctm("y1 + y2 ~ 1", datasets.simulate("bivariate_normal", 300, seed=1))
    tracemalloc.start()
    draws = fit.sample(2_000_000, seed=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5 * draws.memory_usage().sum()
