"""A source's rows, which serve the same passes as rows in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array, spans
from mctmstat.common.errors import MctmError
from mctmstat.common.threads import blas_for
from mctmstat.design.dataset import encode
from mctmstat.design.design import Design
from mctmstat.design.selection import Counts, Selection
from mctmstat.rows.rows import CHUNK_ROWS, Pool, Rows, Sums, add_up
from mctmstat.sources.kept_rows import joined
from mctmstat.sources.parts import Part, Source
from mctmstat.sources.survey import Survey
from mctmstat.tables.fingerprints import Fingerprint
from mctmstat.tables.table import Table

ENCODED_NUMBERS = 2**23  # of one piece of a part, so that a wide design does not multiply a part's memory


@dataclass(frozen=True, eq=False)
class Checked:
    """Sums, with the evidence of which rows they are over."""

    sums: Sums | None
    rows: int
    fingerprint: Fingerprint

    def __add__(self, other: "Checked") -> "Checked":
        present = [sums for sums in (self.sums, other.sums) if sums is not None]
        return Checked(
            add_up(present) if present else None, self.rows + other.rows, self.fingerprint + other.fingerprint
        )


@dataclass(frozen=True, eq=False)
class SourceRows:
    source: Source
    design: Design
    counts: Counts
    survey: Survey
    sample: Rows  # a uniform one

    def __len__(self) -> int:
        return self.counts.used

    @property
    def weight(self) -> float:
        return self.counts.weight

    def thinned(self, most: int) -> Rows:
        return self.sample.thinned(most)

    def total(self, function: Callable[[Rows], Sums], size: int = CHUNK_ROWS) -> Sums:
        return self._pass(partial(_total, function, size))

    def pool(self, shares: Callable[[Rows], Array], count: float, entropy: int, size: int) -> Pool:
        (found,) = self._pass(partial(_pool, shares, count, entropy, size, self.design.columns))
        lengths = dict(sorted(self.survey.lengths.items()))
        starts = dict(zip(lengths, accumulate(lengths.values(), initial=0), strict=False))
        pools = [pool for _, pool in found]
        places = np.concatenate([starts[number] + pool.places for number, pool in found])
        by_factor = zip(*(pool.level_weights for pool in pools), strict=True)
        return Pool(
            Rows.joined([pool.rows for pool in pools]),
            np.concatenate([pool.shares for pool in pools]),
            np.concatenate([pool.keys for pool in pools]),
            places,
            [np.array(list(map(sum, zip_longest(*weights, fillvalue=0)))) for weights in by_factor],
            self.survey.with_factors(self.design, joined(pool.table for pool in pools)).set_axis(
                pd.Index(places)
            ),
        )

    def _pass(self, function: Callable[..., Sums]) -> Sums:
        expected = sum(self.survey.lengths.values())
        found = self.source.total(partial(_on_part, self.design, function), self.design.columns, expected)
        if found is None or found.rows < expected:
            raise MctmError(
                f"The data gave {expected:,} rows on its first pass, and {found.rows if found else 0:,} on "
                "a later one. It has changed, or its iterator is spent: the function must return a fresh "
                "one each time."
            )
        if found.rows != expected or found.fingerprint != self.survey.tally.fingerprint:
            raise MctmError("The data has changed since its first pass. Every pass must give the same rows.")
        return found.sums


def _on_part(design: Design, function: Callable[..., Sums], part: Part) -> Checked:
    total, columns = Checked(None, 0, Fingerprint()), 1 + sum(len(block.names) for block in design.blocks)
    pieces = spans(len(part.table), max(ENCODED_NUMBERS // columns, CHUNK_ROWS))
    for span in pieces:
        table = (
            part.table
            if len(pieces) == 1
            else Table(part.table.take(np.arange(span.start, span.stop), design.columns))
        )
        selection, sums = Selection.of(table, design), None
        if len(selection):
            with blas_for(design.model.size), np.errstate(all="ignore"):
                sums = function(encode(design, selection), part.number, span.start, table, selection.kept)
        total += Checked(sums, len(table), selection.tally.fingerprint)
    return total


def _total(function: Callable[[Rows], Sums], size: int, rows: Rows, *_: Any) -> Sums:
    return rows.total(function, size)


def _pool(
    shares: Callable[[Rows], Array],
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
    pool = rows.pool(shares, count, [entropy, number, start], size)
    places = np.flatnonzero(kept)[pool.places]
    raw = table.take(places, columns).reset_index(drop=True)
    return ([(number, Pool(pool.rows, pool.shares, pool.keys, start + places, pool.level_weights, raw))],)
