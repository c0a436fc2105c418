"""Base classes for data that is read in parts.

A source is a sequence of tables. A pass applies a function to each table and adds up the results.
The kinds of source are in `mctmstat.inputs.sources.readers`.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

from mctmstat.core.errors import MctmError, listing
from mctmstat.core.progress import progress_bar
from mctmstat.inputs.tables.names import Names
from mctmstat.inputs.tables.table import Table


class Part(NamedTuple):
    """One table of a source."""

    number: int  # its place in the source, from 0
    label: str  # names it in an error
    table: Table


class Source(ABC):
    """Data that is read again, part by part, in every pass."""

    def __init__(self, data: Any, progress: bool | None) -> None:
        """Every reader takes these arguments. It opens `data` itself, in its own constructor."""
        self.progress = progress
        self.passes = 0

    @staticmethod
    @abstractmethod
    def accepts(data: Any) -> bool:
        """Whether this class reads such data. It must not open or consume the data."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the columns."""

    def total(self, function: Callable[[Part], Any], columns: list[str], rows: int | None = None) -> Any:
        """The sum of the function's results on the parts that have rows, in their order. None if none has.

        Only `columns` need be read. `rows` is the number of rows, if known, for the progress bar.
        """
        self.passes += 1
        columns = list(map(Names(self.names).spelt, columns))
        unit, length = self._extent(rows)
        title = f"Pass {self.passes} over the data"
        with progress_bar(self.progress, title, unit, length) as bar:
            return self._total(function, columns, bar.update)

    def _extent(self, rows: int | None) -> tuple[str, int | None]:
        """The unit that the progress bar counts, and how many of them a pass has."""
        return "rows", rows

    @abstractmethod
    def _total(
        self, function: Callable[[Part], Any], columns: list[str], advance: Callable[[int], Any]
    ) -> Any:
        """Make one pass for `total`, and call `advance` with each number of units done."""


class LocalSource(Source):
    """A source whose parts are read one after another, in this process."""

    @abstractmethod
    def _tables(self, columns: list[str]) -> Iterator[tuple[str, Table]]:
        """Each part's label and table, in the same order in every pass."""

    def _total(
        self, function: Callable[[Part], Any], columns: list[str], advance: Callable[[int], Any]
    ) -> Any:
        total = None
        for number, (label, table) in enumerate(self._tables(columns)):
            if len(table):
                part = Part(number, label, table)
                total = add_results(total, apply_to_part(function, part))
            advance(len(table))
        return total


def apply_to_part(function: Callable[[Part], Any], part: Part) -> Any:
    """Call the function on a part, and name that part in any MctmError."""
    try:
        return function(part)
    except MctmError as error:
        raise MctmError(f"In {part.label}: {error}") from None


def add_results(*results: Any) -> Any:
    """The sum of the results that are not None, or None if they all are."""
    present = [result for result in results if result is not None]
    if not present:
        return None
    return reduce(operator.add, present)


def check_same_columns(label: str, names: list[str], expected: list[str]) -> None:
    """Refuse a part whose columns are not those of the first part. Their order may differ."""
    lacking = [name for name in expected if name not in names]
    extra = [name for name in names if name not in expected]
    faults = []
    if lacking:
        faults.append(f"lacks {listing(lacking)}")
    if extra:
        faults.append(f"adds {listing(extra)}")
    if faults:
        raise MctmError(f"The columns of {label} differ from those of the first: it {' and '.join(faults)}.")
