import numpy as np
import pyarrow as pa
from pyarrow import parquet

from mctmstat.inputs.sources.readers.parquet import Parquet


def test_a_huge_row_group_is_not_read_whole(tmp_path):
    rows = 3_000_000
    table = pa.table({"y": np.random.default_rng(0).normal(size=rows)})
    parquet.write_table(table, tmp_path / "all.parquet", row_group_size=rows)
    before = pa.total_allocated_bytes()
    held = Parquet(tmp_path, progress=False).total(lambda part: [pa.total_allocated_bytes() - before], ["y"])
    assert max(held) < table.nbytes / 2
