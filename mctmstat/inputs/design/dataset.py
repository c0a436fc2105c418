"""The encoded rows that a model is fitted to, and where they came from."""

from dataclasses import dataclass, field
from typing import Any

from mctmstat.core.arrays import Array
from mctmstat.core.rows import AnyRows, Rows
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.design.variables import Variables
from mctmstat.inputs.tables.fingerprints import Fingerprint
from mctmstat.inputs.tables.table import Table


@dataclass(frozen=True, eq=False)
class Dataset:
    """All the rows of a fit: a private copy of a table's, or a way to read a source's."""

    rows: AnyRows
    counts: Counts
    fingerprint: Fingerprint
    table: Any = field(default=None, repr=False)  # the caller's, if the data is in memory
    kept: Array | None = None  # a mask of that table's rows


def read_table(design: Design, data: Any) -> Dataset:
    """A table's rows under a known design."""
    selection = Selection.of(Table(data), design)
    counts = selection.tally.counts(design.options)
    rows = counts.in_blocks(encode(design, selection), selection.kept)
    return Dataset(rows, counts.with_blocks_of(rows), selection.tally.fingerprint, data, selection.kept)


def encode(design: Design, selection: Selection) -> Rows:
    """The selected rows as the model sees them."""
    variables = Variables.of(design, selection)
    covariates = [block(variables.values, len(selection)) for block in design.blocks]
    model = design.model
    fillers = [margin.support[0] for margin in model.margins] if model.inexact else None
    return model.with_intervals(
        variables.rows(covariates, design.binaries, fillers, design.axes), model.massed
    )
