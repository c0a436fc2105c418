"""The `Coreset` that users hold."""

import os
from dataclasses import dataclass

import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.coresets.calibration import Calibration
from mctmstat.design.design import Design
from mctmstat.design.selection import Counts
from mctmstat.rows.rows import Rows
from mctmstat.tables.fingerprints import Fingerprint


@dataclass(frozen=True, eq=False, repr=False)
class Coreset:
    """A few weighted rows that stand for a large table. `build_coreset` makes one.

    It remembers the basis and the factor levels of the full data, so `mctm(formula, coreset=c)` needs
    nothing else. Do not pass its `data` and `weights` to `mctm` yourself: they would count as
    frequencies, and the intervals of a sampled coreset would be far too narrow.

    Attributes
    ----------
    method : str
        How the rows were chosen.
    """

    method: str
    _data: pd.DataFrame
    _positions: Array
    _hull: Array
    _rows: Rows
    _design: Design
    _counts: Counts  # of the full data
    _fingerprint: Fingerprint
    _alpha: float
    _k: int
    _calibration: Calibration | None = None

    def __repr__(self) -> str:
        return f"<Coreset {self.method}: {len(self):,} rows for {self._counts.used:,}, {self._design.title}>"

    def __len__(self) -> int:
        return len(self._positions)

    @property
    def data(self) -> pd.DataFrame:
        """The chosen rows, with all the table's columns."""
        return self._data.copy()

    @property
    def weights(self) -> Array:
        """How much of the full data's weight each row stands for."""
        return self._rows.weights.copy()

    @property
    def positions(self) -> Array:
        """Where the rows stand in the full table, for `iloc`."""
        return self._positions.copy()

    @property
    def nobs(self) -> float:
        """The full data's number of observations, as in `Fit.nobs`."""
        return self._counts.nobs(self._design.options.weight_type)

    @property
    def _is_sampled(self) -> bool:
        return self._rows.draws is not None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file, which `mctmstat.load` reads. A failed save leaves an older file as it was."""
        from mctmstat.storage import save

        save(self, path)
