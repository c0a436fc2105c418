"""The reader for Parquet files. pyarrow is imported only when one is opened."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from mctmstat.common.errors import MctmError, listing
from mctmstat.sources.parts import LocalSource
from mctmstat.tables.table import Table

BATCH_ROWS = 2**17  # the most rows in one part
TEXT_SUFFIXES = {".csv", ".tsv", ".txt"}
BOOLEANS = {"true": True, "false": False, "True": True, "False": False}  # as a folder's name spells them
INDEX_PREFIXES = ("__index_level_", "__null_dask_index")  # pandas and Dask store an unnamed index so


class Parquet(LocalSource):
    """A Parquet file, or a folder of them with or without hive partitions."""

    @staticmethod
    def accepts(data: Any) -> bool:
        return isinstance(data, str | os.PathLike)

    def __init__(self, data: str | os.PathLike[str], progress: bool | None) -> None:
        super().__init__(data, progress)
        path = Path(data).expanduser()
        self._files: dict[str, dict[str, Any]] = {}  # each file's path, and its partition keys
        names = []
        for fragment in _open_dataset(path).get_fragments():
            keys = _partition_keys(fragment)
            self._files[fragment.path] = keys
            with _reading(fragment.path):
                names.extend(fragment.physical_schema.names)
            names.extend(keys)
        if not self._files:
            raise MctmError(f"The folder {str(path)!r} has no Parquet files.")
        self._names = [name for name in dict.fromkeys(names) if not name.startswith(INDEX_PREFIXES)]

    @property
    def names(self) -> list[str]:
        return self._names

    def _tables(self, columns: list[str]) -> Iterator[tuple[str, Table]]:
        for path, keys in self._files.items():
            stored = [name for name in columns if name not in keys]
            constants = {name: keys[name] for name in columns if name in keys}
            with _reading(path):
                for frame in _read_batches(path, stored):
                    yield repr(path), Table(frame.assign(**constants))


def _open_dataset(path: Path) -> Any:
    """The pyarrow dataset at a path."""
    if TEXT_SUFFIXES & set(path.suffixes):
        raise MctmError(
            f"A path must be Parquet. For CSV pass lambda: pd.read_csv({str(path)!r}, chunksize=100_000)."
        )
    if not path.exists():
        raise MctmError(f"There is no Parquet file or folder {str(path)!r}.")
    try:
        from pyarrow import ArrowException, dataset
    except ImportError:
        raise MctmError("Reading Parquet needs pyarrow. Install it.") from None
    try:
        return dataset.dataset(path.resolve(), format="parquet", partitioning="hive")
    except (ArrowException, OSError) as error:
        raise MctmError(f"Cannot read {str(path)!r} as Parquet: {error}") from None


def _partition_keys(fragment: Any) -> dict[str, Any]:
    """The columns that a file's folders give it, as `year=2013/` does, each with its one value."""
    from pyarrow import dataset

    keys = dataset.get_partition_keys(fragment.partition_expression)
    return {name: BOOLEANS.get(value, value) for name, value in keys.items()}


def _read_batches(path: str, columns: list[str]) -> Iterator[pd.DataFrame]:
    """The named columns of one file, at most `BATCH_ROWS` rows at a time."""
    from pyarrow import parquet

    with parquet.ParquetFile(path, page_checksum_verification=True, pre_buffer=False) as file:
        unread = file.metadata.num_rows
        if unread == 0:
            return
        lacking = set(columns) - set(file.schema_arrow.names)
        if lacking:
            raise MctmError(f"The Parquet part {path!r} has no column {listing(sorted(lacking))}.")
        factors = _numeric_factors(file.schema_arrow, columns)
        for batch in file.iter_batches(BATCH_ROWS, columns=columns, use_threads=False):
            unread -= len(batch)
            # Without pandas' metadata, a column that was the index stays a column.
            yield batch.replace_schema_metadata().to_pandas().astype(factors)
        if unread:
            raise OSError(f"{unread:,} of its rows cannot be read")


def _numeric_factors(schema: Any, names: list[str]) -> dict[str, pd.CategoricalDtype]:
    """The dtypes of the named columns that were categoricals of numbers when they were written.

    Parquet keeps such a column as plain numbers, and only pandas' metadata tells what it was.
    """
    from pyarrow import types

    metadata = schema.pandas_metadata or {}
    factors = {}
    for column in metadata.get("columns", []):
        name = column["field_name"]
        was_categorical = name in names and column["pandas_type"] == "categorical"
        if was_categorical and not types.is_dictionary(schema.field(name).type):
            factors[name] = pd.CategoricalDtype(ordered=column["metadata"]["ordered"])
    return factors


@contextmanager
def _reading(path: str) -> Iterator[None]:
    """Turn a failure to read a file into an MctmError that names it."""
    from pyarrow import ArrowException

    try:
        yield
    except (ArrowException, OSError) as error:
        raise MctmError(f"The Parquet part {path!r} is damaged or gone: {error}") from None
