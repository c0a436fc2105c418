"""Raw rows kept from a source, so that the design can be settled and checked as for a table in memory."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array

UNIFORM = np.uint64(0)
ROWS_PER_CELL = 4


@dataclass(frozen=True, eq=False)
class Witnesses:
    """Each row is kept for a reason: a uniform sample, an extreme, or a cell of the factors.

    Of the rows with one reason, those of least score stay.
    """

    table: pd.DataFrame
    reasons: Array
    scores: Array
    uniform_rows: int

    @property
    def uniform(self) -> pd.DataFrame:
        return self.table[self.reasons == UNIFORM]

    def __add__(self, other: "Witnesses") -> "Witnesses":
        reasons, scores = np.r_[self.reasons, other.reasons], np.r_[self.scores, other.scores]
        kept = least(reasons, scores, self.uniform_rows)
        own = kept[kept < len(self.table)]
        table = joined([self.table.iloc[own], other.table.iloc[kept[len(own) :] - len(self.table)]])
        return Witnesses(table, reasons[kept], scores[kept], self.uniform_rows)


def least(reasons: Array, scores: Array, uniform_rows: int) -> Array:
    """The places, in order, of the rows that stay."""
    order = np.lexsort([scores, reasons])
    ranks = np.arange(len(order)) - np.searchsorted(reasons[order], reasons[order])
    return np.sort(order[ranks < np.where(reasons[order] == UNIFORM, uniform_rows, ROWS_PER_CELL)])


def joined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One table. A column that is empty in some of them takes its type from the others."""
    tables = list(tables)
    filled = [table.dropna(axis=1, how="all") for table in tables if len(table)] or tables[:1]
    return pd.concat(filled).reindex(columns=tables[0].columns)
