"""The `Coreset` that users hold."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.coresets.record import CoresetRecord
from mctmstat.results.storage.files import write_file


@dataclass(frozen=True, eq=False, repr=False)
class Coreset:
    """A few weighted rows that stand for a large table. `build_coreset` makes one.

    It remembers the basis and the factor levels of the full data, so `mctm(formula, coreset=c)` needs
    nothing else. Do not pass its `data` and `weights` to `mctm` yourself: they would count as
    frequencies, and the intervals of a sampled coreset would be far too narrow.
    """

    _record: CoresetRecord

    def __repr__(self) -> str:
        record = self._record
        return (
            f"<Coreset {self.method}: {len(self):,} rows for {record.counts.used:,}, {record.design.title}>"
        )

    def __len__(self) -> int:
        return len(self._record.rows)

    @property
    def method(self) -> str:
        """How the rows were chosen."""
        return self._record.method

    @property
    def data(self) -> pd.DataFrame:
        """The chosen rows, with all the table's columns; or if it was loaded, with those that were saved."""
        return self._record.data.copy()

    @property
    def weights(self) -> Array:
        """How much of the full data's weight each row stands for."""
        return self._record.rows.weights.copy()

    @property
    def positions(self) -> Array:
        """Where the rows stand in the full table, for `iloc`."""
        return self._record.positions.copy()

    @property
    def nobs(self) -> float:
        """The full data's number of observations, as in `Fit.nobs`."""
        return self._record.counts.nobs

    def save(self, path: str | os.PathLike[str], *, keep: Sequence[str] = ()) -> None:
        """Write it to one file, which `mctmstat.load` reads.

        The file holds the model's columns of its rows, and no labels of rows or clusters.

        Parameters
        ----------
        path : str or path
            The file to write. A failed save leaves an older one as it was.
        keep : sequence of str
            Columns of the rows to store besides the model's own, as other models will need them.
        """
        write_file(self._record, path, keep)
