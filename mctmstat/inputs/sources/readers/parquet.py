"""The reader for Parquet files."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from mctmstat.core.errors import MctmError, listing
from mctmstat.inputs.sources.parts import LocalSource
from mctmstat.inputs.sources.readers.parquet_files import find_files, key_values
from mctmstat.inputs.tables.containers import INDEX_PREFIXES, from_arrow, stored_index
from mctmstat.inputs.tables.names import Names
from mctmstat.inputs.tables.table import Table

BATCH_ROWS = 2**17  # the most rows in one part
READ_BYTES = 2**20  # at a time; without this, Arrow reads a whole row group of each column
NOT_NUMBERS = ("unicode", "categorical")  # in pandas' record of a column
ENUM_LEVELS = b"_PL_ENUM_VALUES2"  # where polars writes them, each as its length, a semicolon and its text


class Parquet(LocalSource):
    """A Parquet file, a folder of them with or without hive partitions, a pattern, or a list of paths."""

    @staticmethod
    def accepts(data: Any) -> bool:
        paths = data if isinstance(data, list | tuple) and data else [data]
        return all(isinstance(path, str | os.PathLike) for path in paths)

    def __init__(self, data: Any, progress: bool | None) -> None:
        super().__init__(data, progress)
        spelt_keys = find_files(data)
        names = []
        index = []
        for path, keys in spelt_keys.items():
            with _reading(path):
                schema = parquet.read_schema(path)
            names += [*schema.names, *keys]
            index += stored_index(schema)
        self._names = Names(
            [name for name in dict.fromkeys(names) if not name.startswith(INDEX_PREFIXES)], index
        )

        values = {}
        written = _pandas_columns(schema)
        for name in {name for keys in spelt_keys.values() for name in keys}:
            texts = {keys[name] for keys in spelt_keys.values() if name in keys}
            values[name] = key_values(texts, was_text=written.get(name, {}).get("pandas_type") in NOT_NUMBERS)
        self._files = {
            path: {name: values[name][text] for name, text in keys.items()}
            for path, keys in spelt_keys.items()
        }

    @property
    def names(self) -> list[str]:
        return self._names

    def _tables(self, columns: list[str]) -> Iterator[tuple[str, Table]]:
        for path, keys in self._files.items():
            with _reading(path):
                for table in _read_batches(path, columns, keys):
                    yield repr(str(path)), table


def _read_batches(path: Path, columns: list[str], keys: dict[str, Any]) -> Iterator[Table]:
    """The named columns of one file, with its partition's `keys`, at most `BATCH_ROWS` rows at a time."""
    with parquet.ParquetFile(
        path, page_checksum_verification=True, pre_buffer=False, buffer_size=READ_BYTES
    ) as file:
        unread = file.metadata.num_rows
        if unread == 0:
            return
        stored = [name for name in columns if name in file.schema_arrow.names]
        lacking = set(columns) - set(stored) - set(keys)
        if lacking:
            raise MctmError(f"The Parquet part {str(path)!r} has no column {listing(sorted(lacking))}.")
        factors = {name: _declared_factor(file, name) for name in columns}
        for batch in file.iter_batches(BATCH_ROWS, columns=stored, use_threads=False):
            unread -= len(batch)
            found = {name: from_arrow(batch.column(name)) for name in stored}
            found |= {name: pd.Series([keys[name]] * len(batch)) for name in columns if name not in stored}
            yield _with_factors(found, factors)
        if unread:
            raise OSError(f"{unread:,} of its rows cannot be read")


def _pandas_columns(schema: Any) -> dict[str, Any]:
    return {
        column.get("field_name", column["name"]): column
        for column in (schema.pandas_metadata or {}).get("columns", [])
    }


def _declared_factor(file: Any, name: str) -> pd.CategoricalDtype | None:
    """What a column was when it was written, if reading does not give that. The levels may be unknown.

    Only a dictionary page that Arrow wrote and reads keeps the order of a factor's levels.
    """
    schema = file.schema_arrow
    field = schema.field(name) if name in schema.names else None
    if field is not None and ENUM_LEVELS in (field.metadata or {}):
        return pd.CategoricalDtype(_enum_levels(field.metadata[ENUM_LEVELS]), ordered=True)
    if field is not None and pa.types.is_dictionary(field.type):
        place = file.schema.names.index(name)
        is_kept = file.metadata.row_group(0).column(place).has_dictionary_page
        return None if is_kept else pd.CategoricalDtype(ordered=field.type.ordered)
    written = _pandas_columns(schema).get(name, {})
    if written.get("pandas_type") == "categorical":
        return pd.CategoricalDtype(ordered=written["metadata"]["ordered"])
    return None


def _enum_levels(packed: bytes) -> list[str]:
    levels = []
    place = 0
    while length := re.compile(rb"(\d+);").match(packed, place):
        place = length.end() + int(length[1])
        levels.append(packed[length.end() : place].decode())
    return levels


def _with_factors(columns: dict[str, pd.Series], factors: dict[str, pd.CategoricalDtype | None]) -> Table:
    """Numbers are taken to have been in their natural order. Text has lost its own."""
    lost_orders = set()
    for name, dtype in factors.items():
        if dtype is None:
            continue
        values = columns[name].astype(object) if columns[name].dtype == "category" else columns[name]
        factor = pd.Categorical(values, dtype.categories, dtype.ordered)
        if dtype.ordered and dtype.categories is None and factor.categories.inferred_type == "string":
            factor = factor.as_unordered()
            lost_orders.add(name)
        columns[name] = pd.Series(factor)
    return Table(columns, lost_orders=lost_orders)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn a failure to read a file into an MctmError that names it."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise MctmError(
            f"Cannot read {str(path)!r} as Parquet. That part is damaged or gone: {error}"
        ) from None
