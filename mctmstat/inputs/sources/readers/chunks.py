"""The reader for a function that returns an iterator of tables."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from mctmstat.core.errors import MctmError
from mctmstat.inputs.sources.parts import LocalSource, check_same_columns
from mctmstat.inputs.tables.table import Table


class Chunks(LocalSource):
    """A function that returns a fresh iterator of tables. It is called once for each pass."""

    @staticmethod
    def accepts(data: Any) -> bool:
        return callable(data)

    def __init__(self, data: Callable[[], Any], progress: bool | None) -> None:
        super().__init__(data, progress)
        self._factory = data
        tables = self._open()
        label, table = _first_with_rows(tables)
        self._names = table.names
        # The first pass goes on from this look at the columns, so that it costs no call of its own.
        self._first_pass: Iterator[tuple[str, Table]] | None = chain([(label, table)], tables)

    @property
    def names(self) -> list[str]:
        return self._names

    def _open(self) -> Iterator[tuple[str, Table]]:
        """Call the function, and yield each chunk's label and table."""
        chunks = self._factory()
        is_one_table = hasattr(chunks, "columns") or isinstance(chunks, dict)
        if is_one_table or not hasattr(chunks, "__iter__"):
            raise MctmError(
                f"The data function must return an iterator of tables, not a {type(chunks).__name__}."
            )
        for number, chunk in enumerate(chunks, start=1):
            label = f"chunk {number}"
            yield label, Table(chunk, label)

    def _tables(self, columns: list[str]) -> Iterator[tuple[str, Table]]:
        if self._first_pass is None:
            tables = self._open()
        else:
            tables = self._first_pass
            self._first_pass = None
        for label, table in tables:
            if len(table):
                check_same_columns(label, table.names, self._names)
            yield label, table


def _first_with_rows(tables: Iterator[tuple[str, Table]]) -> tuple[str, Table]:
    """Advance the iterator to its first table that has rows, and return that with its label."""
    for label, table in tables:
        if len(table):
            return label, table
    raise MctmError("The data function gave no rows. It must return a fresh iterator of tables each time.")
