"""What a chunk of rows contributes to the likelihood, whatever the parameters and weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.likelihood.censoring import Censoring
from mctmstat.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.rows.rows import CHUNK_ROWS, Rows

# Features of up to so many numbers are computed once and kept; larger ones again in every pass.
KEPT_NUMBERS = 4_000_000


@dataclass(frozen=True, eq=False)
class MarginFeatures:
    position: Array
    values: Array  # a(y), a row for each theta
    slopes: Array  # da/dt
    shift: Array
    scale: Array
    exact: Array | None = None  # a mask, unless all rows are


@dataclass(frozen=True, eq=False)
class Features:
    model: Model
    rows: Rows
    margins: tuple[MarginFeatures, ...]  # of an inexact response, at its first finite end
    censoring: Censoring | None = None
    upper_ends: tuple[MarginFeatures | None, ...] = ()  # for the margins with intervals that have two ends

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "Features":
        shared = {part: part(rows) for part in {p for m in model.margins for p in (m.shift, m.scale) if p}}
        absent = np.empty((0, len(rows)))

        def features(margin: Margin, t: Array, exact: Array | None = None) -> MarginFeatures:
            values, slopes = (margin.stratified(functions, rows) for functions in margin.basis(t))
            shift, scale = (shared[part] if part else absent for part in (margin.shift, margin.scale))
            return MarginFeatures(t, values, slopes, shift, scale, exact)

        if not model.inexact:
            positions = [margin.position(y) for margin, y in zip(model.margins, rows.responses, strict=True)]
            return cls(model, rows, tuple(map(features, model.margins, positions)))
        known, never = Censoring.of(model, rows), np.zeros(len(rows), dtype=bool)
        upper_ends = tuple(
            features(margin, np.where(both, high, anchor), never) if both.any() else None
            for margin, both, high, anchor in zip(
                model.margins, known.two_ended, known.high, known.anchor, strict=True
            )
        )
        return cls(
            model, rows, tuple(map(features, model.margins, known.anchor, known.exact)), known, upper_ends
        )

    @cached_property
    def log_jacobian(self) -> Array:
        """log dt/dy, summed over the exact responses."""
        pairs = zip(self.model.margins, self.margins, strict=True)
        slopes = np.array([margin.log_position_slope(part.position) for margin, part in pairs])
        return (self.censoring.log_jacobians(slopes) if self.censoring else slopes).sum(axis=0)

    @cached_property
    def stack(self) -> Array:
        """The margins' bases, then each distinct block of shift covariates, negated."""
        shifts = {m.shift: -part.shift for m, part in zip(self.model.margins, self.margins, strict=True)}
        return np.concatenate([*(part.values for part in self.margins), *shifts.values()])


def stack_places(model: Model) -> Array:
    """For each theta and beta in the model's order, the row of `Features.stack` that it multiplies."""
    basis_starts = np.cumsum([0, *(margin.theta.stop for margin in model.margins)])
    shifts = list(dict.fromkeys(margin.shift for margin in model.margins))
    shift_starts = np.cumsum([basis_starts[-1], *(len(shift or ()) for shift in shifts)])
    places = []
    for j, margin in enumerate(model.margins):
        block = shifts.index(margin.shift)
        places += [np.arange(*basis_starts[j : j + 2]), np.arange(*shift_starts[block : block + 2])]
    return np.concatenate(places)


def fits_in_cache(model: Model, rows: Rows) -> bool:
    return len(rows) * model.margins_size <= KEPT_NUMBERS


def chunk_rows(numbers_per_row: int) -> int:
    """A chunk size that bounds the memory of wide models."""
    return int(np.clip(KEPT_NUMBERS // max(numbers_per_row, 1), 16, CHUNK_ROWS))
