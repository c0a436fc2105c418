"""Raw rows kept from a source, so that the design can be built and checked as for a table in memory."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array

UNIFORM = np.uint64(0)  # the reason of a row in the uniform sample
ROWS_PER_REASON = 4  # for every other reason


@dataclass(frozen=True, eq=False)
class KeptRows:
    """A uniform sample, each variable's extremes, and a few rows of each cell of the factors."""

    table: pd.DataFrame
    reasons: Array  # a code for why each row is kept, (rows,)
    ranks: Array  # of the rows with one reason, those of least rank stay
    uniform_rows: int  # the most in the uniform sample

    @property
    def uniform(self) -> pd.DataFrame:
        return self.table[self.reasons == UNIFORM]

    @property
    def others(self) -> pd.DataFrame:
        """The rows that are kept for an extreme or a cell."""
        return self.table[self.reasons != UNIFORM]

    def __add__(self, other: "KeptRows") -> "KeptRows":
        reasons = np.r_[self.reasons, other.reasons]
        ranks = np.r_[self.ranks, other.ranks]
        places = places_that_stay(reasons, ranks, self.uniform_rows)
        is_earlier = places < len(self.table)
        earlier_rows = self.table.iloc[places[is_earlier]]
        later_rows = other.table.iloc[places[~is_earlier] - len(self.table)]
        return KeptRows(joined([earlier_rows, later_rows]), reasons[places], ranks[places], self.uniform_rows)


def places_that_stay(reasons: Array, ranks: Array, uniform_rows: int) -> Array:
    """The places, in order, of the rows of least rank for each reason."""
    uniform = np.flatnonzero(reasons == UNIFORM)
    if len(uniform) > uniform_rows:
        uniform = uniform[np.argpartition(ranks[uniform], uniform_rows)[:uniform_rows]]
    others = np.flatnonzero(reasons != UNIFORM)
    others = others[np.lexsort([ranks[others], reasons[others]])]
    earlier_with_reason = np.arange(len(others)) - np.searchsorted(reasons[others], reasons[others])
    return np.sort(np.r_[uniform, others[earlier_with_reason < ROWS_PER_REASON]])


def joined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One table. A column that is empty in some of them takes its type from the others."""
    tables = list(tables)
    filled = [table.dropna(axis=1, how="all") for table in tables if len(table)]
    return pd.concat(filled or tables[:1]).reindex(columns=tables[0].columns)
