"""The correlations of each kind as a quantity."""

from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError, warn
from mctmstat.core.normal.matrices import lower_entries
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.diagonal import Diagonal
from mctmstat.inference.quantities.base import Quantity
from mctmstat.inference.scales import (
    FISHER,
    Scale,
)
from mctmstat.inputs.design.design import Design
from mctmstat.prediction.joint import dependence_rows

TIED_STEP = 1e-5  # of a family's parameter, for the slopes of a rank correlation with ties
LEAST_SLOPE = 1e-200  # of a correlation in its base kind, so that underflow does not lose an interval's width
TAIL_AT_BOUND = (
    "df is at its bound, where the copula is Gaussian, so the delta method gives no interval for the tail "
    "dependence. Use bootstrap()."
)


def symbol_of(kind: str) -> str:
    """What the rows of a kind of correlation are named by."""
    return "corr" if kind == "latent" else kind


class Correlations(Quantity):
    """The correlations below the diagonal. `newdata` may also be the model's own average row."""

    limits = (-1.0, 1.0)

    def __init__(self, design: Design, params: Array, kind: str, newdata: Any) -> None:
        super().__init__(design, params)
        if not self.model.family.n_pairs:
            raise MctmError("A model of one response has no correlation.")
        self.kind = kind
        if kind == "tail":
            self.limits = (0.0, 1.0)
        names = [f"{symbol_of(kind)}[{j},{k}]" for j, k in self.model.pairs]
        self.labels = pd.Index(names)
        if isinstance(newdata, Rows):
            self.rows = newdata
            self.usable = np.ones(1, dtype=bool)
        else:
            new = dependence_rows(design, newdata)
            self.rows = new.rows
            self.usable = new.usable
            if newdata is not None:
                self.labels = new.index_with(names, "name")

    def by_symbol(self) -> dict[str, dict[int, str]]:
        """As `Parameters.by_symbol`, for a single row."""
        return {"corr": {place: ",".join(pair) for place, pair in enumerate(self.model.pairs)}}

    def _values(self, replicates: Array, kind: str) -> Array:
        """The correlations of one kind, (replicates, labels)."""
        size = len(self.model.margins)
        values = np.full((len(replicates), len(self.usable), self.model.family.n_pairs), np.nan)
        batch_size = rows_at_a_time(size**2 * len(self.rows))
        for span in spans(len(replicates), batch_size):
            lower = self.model.correlation(replicates[span], self.rows, kind)[lower_entries(size)]
            if not self.model.family.covariates:  # all rows share it
                lower = lower[..., None]
            values[span, self.usable] = np.moveaxis(lower, 0, -1)
        return values.reshape(len(replicates), len(self.labels))

    def __call__(self, replicates: Array) -> Array:
        return self._values(replicates, self.kind)

    @cached_property
    def _base(self) -> Array:
        """The estimates of the base kind, whose intervals are transformed into those of this kind."""
        return self._values(self.params[None], self._base_kind)[0]

    @property
    def _base_kind(self) -> str:
        return self.kind if self.model.has_ties(self.kind) else self.model.family.interval_kind(self.kind)

    def _from_base(self, values: Array) -> Array:
        return (
            values
            if self.model.has_ties(self.kind)
            else self.model.family.from_interval_kind(values, self.kind)
        )

    def _slopes(self, row: Rows) -> Array:
        """The derivatives of one row's correlations of the base kind, (pairs, the family's parameters)."""
        model = self.model
        if not model.has_ties(self.kind):
            return model.family.correlation_slopes(self.params[model.family_slice], row, self._base_kind)
        moves = TIED_STEP * np.eye(model.size)[model.family_slice]
        matrices = model.correlation(np.vstack([self.params, self.params + moves]), row, self.kind)
        here, *moved = matrices[lower_entries(model.family.size)].reshape(model.family.n_pairs, -1).T
        return (np.reshape(moved, (-1, len(here))) - here).T / TIED_STEP

    def slopes(self, covariance: Covariance) -> Array:
        rows = self.rows.chunks(1) if self.model.family.covariates else [self.rows]
        of_family = np.vstack([self._slopes(row) for row in rows])
        return np.pad(
            of_family, ((0, 0), (self.model.margins_size, self.model.size - self.model.family_slice.stop))
        )

    @cached_property
    def _slopes_in_base(self) -> Array:
        low = np.maximum(self._base - 1e-7, -1)
        high = np.minimum(self._base + 1e-7, 1)
        rise = self._from_base(high) - self._from_base(low)
        return np.maximum(rise / (high - low), LEAST_SLOPE)

    def _spread(self, covariance: Covariance) -> Spread:
        if self.kind == "tail" and self._is_infinite.any():
            warn(TAIL_AT_BOUND)
            return Spread.unknown(len(self.labels))
        family = self.model.family
        places = self.model.family_slice
        rows = self.rows.chunks(1) if family.covariates else [self.rows]
        found = [covariance.spread(self._slopes(row), places.start) for row in rows]
        by_row = iter(found) if family.covariates else repeat(found[0])
        unknown = Spread.unknown(family.n_pairs)
        spread = Spread.joined(
            [Spread.unknown(0), *(next(by_row) if usable else unknown for usable in self.usable)]
        )
        return spread._replace(errors=spread.errors * self._slopes_in_base)

    def spread_from(self, diagonal: Diagonal) -> Spread | None:
        if self._base_kind != "latent" or len(self.labels) != len(diagonal.correlations):
            return None
        return Spread.normal(diagonal.correlations * self._slopes_in_base)

    def _default_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        """The ends from Fisher's scale, which keeps them within [-1, 1]."""
        inner = self._base.clip(-1 + 1e-15, 1 - 1e-15)
        fisher_margins = margins / self._slopes_in_base / (1 - inner**2)

        def end(sign: int) -> Array:
            base_end = np.tanh(np.arctanh(inner) + sign * fisher_margins)
            return np.where(margins == 0, estimate, self._from_base(base_end))

        return end(-1), end(1)

    @property
    def natural_scale(self) -> Scale:
        return FISHER
