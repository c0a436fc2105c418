"""The encoded rows that a model is fitted to, and where they came from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mctmstat.core.arrays import Array, spans
from mctmstat.core.rows import DataRows, Rows, Sums, add_up
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.groups import with_units
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.design.variables import Variables
from mctmstat.inputs.tables.fingerprints import Fingerprint
from mctmstat.inputs.tables.table import Table

TABLE_CHUNK_ROWS = 2**15  # many, since each chunk of a table is slow to take and to read


@dataclass(frozen=True, eq=False)
class Dataset:
    """All the rows of a fit: a private copy of a table's, or a way to read a source's."""

    rows: DataRows
    counts: Counts
    fingerprint: Fingerprint
    table: Any = field(default=None, repr=False)  # the caller's, if the data is in memory
    kept: Array | None = None  # a mask of that table's rows


@dataclass(frozen=True, eq=False)
class TableRows:
    """Encoded rows beside the table that they are from."""

    table: Table
    places: Array  # (rows,): in the table
    rows: Rows

    def total_with_tables(self, function: Callable[[pd.DataFrame, Rows], Sums], columns: list[str]) -> Sums:
        """As `Rows.total`, for a function that also takes these columns of the table."""
        chunks = spans(len(self.rows), TABLE_CHUNK_ROWS)
        return add_up(
            function(self.table.take(self.places[span], columns), self.rows[span]) for span in chunks
        )


def read_table(design: Design, data: Any) -> Dataset:
    """A table's rows under a known design."""
    selection = Selection.of(Table(data), design)
    counts = selection.tally.counts(design.options)
    rows = counts.in_blocks(encode(design, selection), selection.kept)
    dataset = Dataset(rows, counts.with_blocks_of(rows), selection.tally.fingerprint, data, selection.kept)
    return with_own_units(design, dataset)


def with_own_units(design: Design, dataset: Dataset) -> Dataset:
    """The dataset, with any groups as its clusters."""
    if not design.model.groups:
        return dataset
    assert isinstance(dataset.rows, Rows)
    rows, counts = with_units(design.model.groups, design.options, dataset.rows, dataset.counts)
    return replace(dataset, rows=rows, counts=counts)


def encode(design: Design, selection: Selection) -> Rows:
    """The selected rows as the model sees them."""
    variables = Variables.of(design, selection)
    covariates = [block(variables.values, len(selection)) for block in design.blocks]
    model = design.model
    fillers = [margin.support[0] for margin in model.margins] if model.inexact else None
    return model.with_intervals(
        variables.rows(covariates, design.binaries, fillers, design.axes), model.massed
    )
