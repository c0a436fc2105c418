"""A source's rows, which serve the same passes as rows in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import CHUNK_ROWS, Pool, Rows, Sums, Weighed, add_up
from mctmstat.core.sizes import MEMORY_BUDGET, rows_at_a_time
from mctmstat.core.threads import blas_for
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.dataset import TableRows, encode
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.sources.kept_rows import joined
from mctmstat.inputs.sources.parts import Part, Source
from mctmstat.inputs.sources.survey import Survey
from mctmstat.inputs.tables.fingerprints import Fingerprint
from mctmstat.inputs.tables.table import Table


@dataclass(frozen=True, eq=False)
class Checked:
    """Sums over some rows, with the count and fingerprint that show whether the data has changed."""

    sums: Sums | None  # None if no row was usable
    rows: int  # all that were read, usable or not
    fingerprint: Fingerprint

    def __add__(self, other: "Checked") -> "Checked":
        present = [sums for sums in (self.sums, other.sums) if sums is not None]
        sums = add_up(present) if present else None
        return Checked(sums, self.rows + other.rows, self.fingerprint + other.fingerprint)


@dataclass(frozen=True, eq=False)
class SourceRows:
    """Rows that are read and encoded again for every pass. `Rows` describes each method."""

    source: Source
    design: Design
    counts: Counts
    survey: Survey  # what the first pass found
    sample: Rows  # a uniform sample, in memory

    def __len__(self) -> int:
        return self.counts.used

    @property
    def weight(self) -> float:
        return self.counts.weight

    def thinned(self, most: int) -> Rows:
        some = self.sample.thinned(most)
        if self.counts.block is None:
            return some
        return replace(some, clusters=np.arange(len(some), dtype=np.uint64))  # their places are not known

    def total(self, function: Callable[[Rows], Sums], size: int = CHUNK_ROWS) -> Sums:
        return self._pass(partial(_total, function, size))

    def total_with_tables(self, function: Callable[[pd.DataFrame, Rows], Sums], columns: list[str]) -> Sums:
        """As `total`, for a function that also takes these columns of the rows as they were read."""
        return self._pass(partial(_with_tables, function, columns), columns)

    def pool(self, weigh: Callable[[Rows], Weighed], count: float, entropy: int, size: int) -> Pool:
        found, *sums = self._pass(partial(_pool, weigh, count, entropy, size, self.design.columns))
        pools = [pool for _, pool in found]
        starts = self._part_starts()
        places = np.concatenate([starts[number] + pool.places for number, pool in found])
        table = self.survey.with_factors(self.design, joined(pool.table for pool in pools))
        return Pool(
            rows=Rows.joined([pool.rows for pool in pools]),
            shares=np.concatenate([pool.shares for pool in pools]),
            keys=np.concatenate([pool.keys for pool in pools]),
            places=places,
            level_weights=_summed_level_weights(pools),
            table=table.set_axis(pd.Index(places)),
            sums=tuple(sums),
        )

    def _part_starts(self) -> dict[int, int]:
        """The place in the source of each part's first row, by the part's number."""
        starts = {}
        start = 0
        for number, length in sorted(self.survey.lengths.items()):
            starts[number] = start
            start += length
        return starts

    def _pass(self, function: Callable[..., Sums], further: Sequence[str] = ()) -> Sums:
        """Add up a function over the source, as `_on_part` calls it. Refuse data that has changed."""
        expected = sum(self.survey.lengths.values())
        columns = list(dict.fromkeys([*self.design.columns, *further]))
        on_part = partial(_on_part, self.design, columns, self.counts, self._part_starts(), function)
        found = self.source.total(on_part, columns, expected)
        if found is None or found.rows < expected:
            raise MctmError(
                f"The data gave {expected:,} rows on its first pass, and {found.rows if found else 0:,} on "
                "a later one. It has changed, or its iterator is spent: the function must return a fresh "
                "one each time."
            )
        if found.rows != expected or found.fingerprint != self.survey.tally.fingerprint:
            raise MctmError("The data has changed since its first pass. Every pass must give the same rows.")
        return found.sums


def _summed_level_weights(pools: list[Pool]) -> list[Array]:
    """Each factor's weights `(levels,)` over all the pools."""
    summed = []
    for factor_weights in zip(*(pool.level_weights for pool in pools), strict=True):
        by_level = zip_longest(*factor_weights, fillvalue=0)  # a piece may lack the last levels
        summed.append(np.array([sum(weights) for weights in by_level]))
    return summed


def _on_part(
    design: Design,
    columns: list[str],
    counts: Counts,
    starts: dict[int, int],
    function: Callable[..., Sums],
    part: Part,
) -> Checked:
    """Encode one part in pieces, and add up a function over them.

    The function takes a piece's encoded rows, the part's number, the piece's start within the part,
    its table, and a mask of the table's rows that were encoded.
    """
    numbers_per_row = 1 + sum(len(block.names) for block in design.blocks)
    piece_rows = max(rows_at_a_time(numbers_per_row, 2 * MEMORY_BUDGET), CHUNK_ROWS)
    pieces = spans(len(part.table), piece_rows)
    total = Checked(None, 0, Fingerprint())
    for span in pieces:
        table = part.table
        if len(pieces) > 1:
            table = Table(part.table.take(np.arange(span.start, span.stop), columns))
        selection = Selection.of(table, design)
        sums = None
        if len(selection):
            with blas_for(design.model.size), np.errstate(all="ignore"):
                start = starts.get(part.number, 0) + span.start
                rows = counts.in_blocks(encode(design, selection), selection.kept, start)
                sums = function(rows, part.number, span.start, table, selection.kept)
        total += Checked(sums, len(table), selection.tally.fingerprint)
    return total


def _total(function: Callable[[Rows], Sums], size: int, rows: Rows, *_: Any) -> Sums:
    """One piece's sums, which do not depend on where it lies."""
    return rows.total(function, size)


def _with_tables(
    function: Callable[[pd.DataFrame, Rows], Sums], columns: list[str], rows: Rows, *piece: Any
) -> Sums:
    *_, table, kept = piece
    return TableRows(table, np.flatnonzero(kept), rows).total_with_tables(function, columns)


def _pool(
    weigh: Callable[[Rows], Weighed],
    count: float,
    entropy: int,
    size: int,
    columns: list[str],
    rows: Rows,
    number: int,
    start: int,
    table: Table,
    kept: Array,
) -> Sums:
    """One piece's pool with its part's number, in a list so that adding collects them all; and its sums."""
    pool = rows.pool(weigh, count, [entropy, number, start], size)
    places = np.flatnonzero(kept)[pool.places]  # in the table, which also has the unusable rows
    as_read = table.take(places, columns).reset_index(drop=True)
    in_part = replace(pool, places=start + places, table=as_read, sums=())
    return [(number, in_part)], *pool.sums
