"""What became of the rows of a table or source, and what their weights and blocks stand for."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.options import Options
from mctmstat.inputs.tables.fingerprints import Fingerprint
from mctmstat.model.margins.options import AUTO

MOST_FREQUENCY = 3  # the median of whole weights, up to which no survey would have them
LEAST_BLOCKS = 8  # under block="auto"


@dataclass(frozen=True)
class Counts:
    """What became of all the rows of a table or source."""

    used: int
    incomplete: int
    zero_weight: int
    weight: float  # the sum over the rows used
    squared_weight: float
    clusters: int | None  # or blocks; of a source, also those without a usable row
    are_whole: bool  # the weights
    weight_type: str  # never "auto"
    block: int | None  # its length in rows
    partial: int | None  # of the rows used, those that lack a response. None if that is not known
    scales_llf: bool = True  # False in an older file, whose `llf` stays as it was published

    @property
    def nobs(self) -> float:
        """The number of observations: the sum of frequency weights, or else the number of rows."""
        if self.weight_type == "sampling":
            return self.used
        return int(self.weight) if self.weight.is_integer() else self.weight

    def with_blocks_of(self, rows: Rows) -> "Counts":
        """With the number of blocks that these rows, which are all, lie in."""
        if self.block is None or rows.clusters is None:
            return self
        return replace(self, clusters=len(np.unique(rows.clusters)))

    def in_blocks(self, rows: Rows, kept: Array, start: int = 0) -> Rows:
        """The rows with any blocks as their clusters. `kept` marks them in a table that begins at `start`."""
        if self.block is None:
            return rows
        return replace(rows, clusters=((start + np.flatnonzero(kept)) // self.block).astype(np.uint64))


@dataclass(frozen=True, eq=False)
class Tally:
    """What became of some rows. The tallies of a source's parts add up."""

    used: int
    incomplete: int
    zero_weight: int
    weight: float
    squared_weight: float
    gaps: Counter[str]  # missing values by column
    clusters: Array | None  # their distinct codes
    fingerprint: Fingerprint
    are_whole: bool
    small_weights: Array  # as `weight_histogram` gives them
    partial: int

    def __add__(self, other: "Tally") -> "Tally":
        clusters = None
        if self.clusters is not None and other.clusters is not None:
            clusters = np.union1d(self.clusters, other.clusters)
        return Tally(
            used=self.used + other.used,
            incomplete=self.incomplete + other.incomplete,
            zero_weight=self.zero_weight + other.zero_weight,
            weight=self.weight + other.weight,
            squared_weight=self.squared_weight + other.squared_weight,
            gaps=self.gaps + other.gaps,
            clusters=clusters,
            fingerprint=self.fingerprint + other.fingerprint,
            are_whole=self.are_whole and other.are_whole,
            small_weights=self.small_weights + other.small_weights,
            partial=self.partial + other.partial,
        )

    def counts(self, options: Options) -> Counts:
        """The counts of a whole table or source, which must have rows to fit."""
        gaps = ", ".join(f"{count:,} in {name!r}" for name, count in self.gaps.items())
        if self.incomplete and not self.used + self.zero_weight:
            raise MctmError(f"None of the {self.incomplete:,} rows is complete. Missing values: {gaps}.")
        if self.incomplete and options.missing == "raise":
            raise MctmError(f'The data has missing values: {gaps}. Leave out missing="raise".')
        if not self.used:
            raise MctmError("Every row has weight zero." if self.zero_weight else "The data has no rows.")
        clusters = None if self.clusters is None else len(self.clusters)
        if clusters == 1:
            raise MctmError(
                f"cluster={options.cluster!r} has a single group. Standard errors need many groups."
            )
        length = self.used + self.incomplete + self.zero_weight
        block = _block_length(options.block, self.used)
        return Counts(
            self.used,
            self.incomplete,
            self.zero_weight,
            self.weight,
            self.squared_weight,
            clusters if block is None else math.ceil(length / block),
            self.are_whole,
            self.weight_type(options),
            block,
            self.partial,
        )

    def weight_type(self, options: Options) -> str:
        """The one that was named, or else the only one that suits these weights."""
        if options.weight_type != AUTO:
            return options.weight_type
        if options.weights is None:
            return "frequency"
        if not self.are_whole or options.sampling_strata is not None:
            return "sampling"
        middles = np.searchsorted(np.cumsum(self.small_weights), [(self.used + 1) // 2, self.used // 2 + 1])
        if self.used and middles.mean() > MOST_FREQUENCY:
            raise MctmError(
                f"The weights are whole numbers that add up to {self.weight:,.0f} in {self.used:,} rows, so "
                'they could be of either kind. If they are a survey\'s, add weight_type="sampling". If each '
                'row was observed that many times, add weight_type="frequency".'
            )
        return "frequency"


def weight_histogram(weights: Array) -> Array:
    """How many weights are 0, 1, 2 and so on. Large ones share a bin, which leaves a small median exact."""
    last = 2 * MOST_FREQUENCY
    return np.bincount(weights.clip(max=last).astype(np.intp), minlength=last + 1)


def _block_length(asked: int | str | None, n_rows: int) -> int | None:
    """Left open, the blocks are few and long, since the jackknife makes up for their number."""
    if isinstance(asked, str):
        return math.ceil(n_rows / max(round(n_rows ** (1 / 3)), LEAST_BLOCKS))
    if asked is not None and asked >= n_rows:
        raise MctmError(f'block={asked} leaves a single block of the {n_rows:,} rows. Try block="auto".')
    return asked
