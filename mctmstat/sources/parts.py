"""A source is a sequence of tables, over which a function can be mapped and its results added up."""

import operator
import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mctmstat.common.arrays import spans
from mctmstat.common.errors import MctmError, listing
from mctmstat.common.progress import progress_bar
from mctmstat.tables.table import Table

BATCH_ROWS = 2**17
BOOLEANS = {"true": True, "false": False, "True": True, "False": False}  # as a folder's name spells them


class Part(NamedTuple):
    number: int
    label: str  # names it in an error
    table: Table


def _apply(function: Callable[[Part], Any], part: Part) -> Any:
    try:
        return function(part)
    except MctmError as error:
        raise MctmError(f"In {part.label}: {error}") from None


class Source(ABC):
    def __init__(self, progress: bool | None) -> None:
        self.progress, self.passes = progress, 0

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Its columns."""

    def total(self, function: Callable[[Part], Any], columns: list[str], rows: int | None = None) -> Any:
        """The sum of the function's results on the parts that have rows, in their order. None if none has."""
        self.passes += 1
        with progress_bar(self.progress, f"Pass {self.passes} over the data", *self._extent(rows)) as bar:
            return self._total(function, columns, bar.update)

    def _extent(self, rows: int | None) -> tuple[str, int | None]:
        return "rows", rows

    @abstractmethod
    def _total(
        self, function: Callable[[Part], Any], columns: list[str], advance: Callable[[int], Any]
    ) -> Any: ...


class LocalSource(Source):
    @abstractmethod
    def _tables(self, columns: list[str]) -> Iterator[tuple[str, Table]]: ...

    def _total(
        self, function: Callable[[Part], Any], columns: list[str], advance: Callable[[int], Any]
    ) -> Any:
        total = None
        for number, (label, table) in enumerate(self._tables(columns)):
            total = _added(total, _apply(function, Part(number, label, table)) if len(table) else None)
            advance(len(table))
        return total


def _added(*results: Any) -> Any:
    present = [result for result in results if result is not None]
    return reduce(operator.add, present) if present else None


class Chunks(LocalSource):
    """A function that returns a fresh iterator of tables."""

    def __init__(self, factory: Callable[[], Any], progress: bool | None) -> None:
        super().__init__(progress)
        self._factory = factory
        # The first pass goes on from this look at the columns, so that it costs no call of its own.
        tables = self._open()
        first = next((item for item in tables if len(item[1])), None)
        if first is None:
            raise MctmError(
                "The data function gave no rows. It must return a fresh iterator of tables each time."
            )
        self._names = first[1].names
        self._opened: Iterator[tuple[str, Table]] | None = chain([first], tables)

    @property
    def names(self) -> list[str]:
        return self._names

    def _open(self) -> Iterator[tuple[str, Table]]:
        chunks = self._factory()
        if hasattr(chunks, "columns") or isinstance(chunks, dict) or not hasattr(chunks, "__iter__"):
            raise MctmError(
                f"The data function must return an iterator of tables, not a {type(chunks).__name__}."
            )
        for number, chunk in enumerate(chunks, start=1):
            yield f"chunk {number}", Table(chunk, f"chunk {number}")

    def _tables(self, columns: list[str]) -> Iterator[tuple[str, Table]]:
        tables, self._opened = self._opened or self._open(), None
        for label, table in tables:
            if len(table):
                check_same_columns(label, table.names, self._names)
            yield label, table


def check_same_columns(label: str, names: list[str], expected: list[str]) -> None:
    lacking, extra = [n for n in expected if n not in names], [n for n in names if n not in expected]
    if lacking or extra:
        faults = [
            f"{verb} {listing(found)}" for verb, found in (("lacks", lacking), ("adds", extra)) if found
        ]
        raise MctmError(f"The columns of {label} differ from those of the first: it {' and '.join(faults)}.")


class Parquet(LocalSource):
    """A file, or a folder of them with or without hive partitions."""

    def __init__(self, path: Path, progress: bool | None) -> None:
        super().__init__(progress)
        if {".csv", ".tsv", ".txt"} & set(path.suffixes):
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
            found = dataset.dataset(path.resolve(), format="parquet", partitioning="hive")
        except (ArrowException, OSError) as error:
            raise MctmError(f"Cannot read {str(path)!r} as Parquet: {error}") from None
        self._files, names = {}, []
        for part in found.get_fragments():
            self._files[part.path] = keys = {
                name: BOOLEANS.get(key, key)
                for name, key in dataset.get_partition_keys(part.partition_expression).items()
            }
            with _reading(part.path):
                names += [*part.physical_schema.names, *keys]
        if not self._files:
            raise MctmError(f"The folder {str(path)!r} has no Parquet files.")
        self._names = [
            n for n in dict.fromkeys(names) if not n.startswith(("__index_level_", "__null_dask_index"))
        ]

    @property
    def names(self) -> list[str]:
        return self._names

    def _tables(self, columns: list[str]) -> Iterator[tuple[str, Table]]:
        from pyarrow import parquet

        for path, keys in self._files.items():
            stored = [name for name in columns if name not in keys]
            with (
                _reading(path),
                parquet.ParquetFile(path, page_checksum_verification=True, pre_buffer=False) as file,
            ):
                if file.metadata.num_rows and (lacking := set(stored) - set(file.schema_arrow.names)):
                    raise MctmError(f"The Parquet part {path!r} has no column {listing(sorted(lacking))}.")
                unread, factors = file.metadata.num_rows, _numeric_factors(file.schema_arrow, stored)
                for batch in (
                    file.iter_batches(BATCH_ROWS, columns=stored, use_threads=False) if unread else ()
                ):
                    frame, unread = (
                        batch.replace_schema_metadata().to_pandas().astype(factors),
                        unread - len(batch),
                    )
                    yield (
                        repr(path),
                        Table(frame.assign(**{name: keys[name] for name in columns if name in keys})),
                    )
                if unread:
                    raise OSError(f"{unread:,} of its rows cannot be read")


def _numeric_factors(schema: Any, names: list[str]) -> dict[str, pd.CategoricalDtype]:
    """Parquet keeps a categorical of numbers as plain numbers, and only pandas' notes tell what it was."""
    from pyarrow import types

    notes = [
        note for note in (schema.pandas_metadata or {}).get("columns", []) if note["field_name"] in names
    ]
    return {
        note["field_name"]: pd.CategoricalDtype(ordered=note["metadata"]["ordered"])
        for note in notes
        if note["pandas_type"] == "categorical"
        and not types.is_dictionary(schema.field(note["field_name"]).type)
    }


@contextmanager
def _reading(path: str) -> Iterator[None]:
    from pyarrow import ArrowException

    try:
        yield
    except (ArrowException, OSError) as error:
        raise MctmError(f"The Parquet part {path!r} is damaged or gone: {error}") from None


class Dask(Source):
    """The work runs on the active scheduler, and only its sum comes back."""

    FAN_IN = 8

    def __init__(self, frame: Any, progress: bool | None) -> None:
        super().__init__(progress)
        self._frame = frame

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self._frame.columns]

    def _extent(self, rows: int | None) -> tuple[str, int | None]:
        return "partitions", self._frame.npartitions

    def _total(
        self, function: Callable[[Part], Any], columns: list[str], advance: Callable[[int], Any]
    ) -> Any:
        from dask import delayed

        labels = [label for label in self._frame.columns if str(label) in columns]
        task, add = delayed(partial(_on_partition, function), pure=False), delayed(_added, pure=False)
        results = [task(number, part) for number, part in enumerate(self._frame[labels].to_delayed())]
        # A fixed tree of sums gives the same digits whichever worker does what, and however often.
        while len(results) > 1:
            results = [add(*results[span]) for span in spans(len(results), self.FAN_IN)]
        return _compute(results[0], advance)


def _compute(result: Any, advance: Callable[[int], Any]) -> Any:
    """Dask's local schedulers tell of each part that is read. A cluster has its dashboard for that."""
    from dask.callbacks import Callback

    def report(key: Any, *_: Any) -> None:
        if str(key).startswith("_on_partition"):
            advance(1)

    with Callback(posttask=report):
        return result.compute()


def _on_partition(function: Callable[[Part], Any], number: int, frame: Any) -> Any:
    return _apply(function, Part(number, f"partition {number}", Table(frame))) if len(frame) else None


def open_source(data: Any, progress: bool | None) -> Source | None:
    """None for a table in memory."""
    if isinstance(data, str | os.PathLike):
        return Parquet(Path(data).expanduser(), progress)
    if (dask := sys.modules.get("dask.dataframe")) and isinstance(data, dask.DataFrame):
        return Dask(data, progress)
    if callable(data):
        return Chunks(data, progress)
    if isinstance(data, Iterator):
        raise MctmError(
            "An iterator can be read only once, and a fit needs several passes. Pass a function that "
            "returns a fresh one, such as lambda: pd.read_csv(path, chunksize=100_000), or use "
            "CoresetStream."
        )
    return None
