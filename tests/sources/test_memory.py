from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from mctmstat.common import allocator
from mctmstat.sources.readers.parquet import Parquet


def test_a_huge_row_group_is_not_read_whole(tmp_path):
    rows = 3_000_000
    table = pa.table({"y": np.random.default_rng(0).normal(size=rows)})
    parquet.write_table(table, tmp_path / "all.parquet", row_group_size=rows)
    before = pa.total_allocated_bytes()
    held = Parquet(tmp_path, progress=False).total(lambda part: [pa.total_allocated_bytes() - before], ["y"])
    assert max(held) < table.nbytes / 2


@pytest.mark.parametrize(("trim", "is_changed"), [("65536", True), (str(2**30), False), ("", False)])
def test_a_workers_allocator_gets_its_settings_back(trim, is_changed, monkeypatch):
    settings = []
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", trim)
    monkeypatch.setattr(allocator.platform, "libc_ver", lambda: ("glibc", ""))
    monkeypatch.setattr(allocator, "_set_thresholds", lambda trim, mmap: settings.append(trim))
    with suppress(KeyError), allocator.keeping_freed_memory():
        with allocator.keeping_freed_memory():
            pass
        assert 65536 not in settings
        raise KeyError
    assert settings[-1:] == ([65536] if is_changed else [])
