"""The centring and whitening of the columns of one right-hand side."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.curves import LEAST_CURVE_SIZE, Curve, expanded
from mctmstat.core.factored import Matrix, dense
from mctmstat.core.rows import Rows
from mctmstat.core.wide_blocks import WIDE_BLOCK, centred_map

RARE_DEVIATION = 0.3  # of the indicator of a level with a tenth of the rows
SMALL_MEAN = 30  # times a column's deviation given the others


@dataclass(frozen=True, eq=False)
class Covariates:
    """A block of columns, whitened so that their units and origins cannot harm the solver."""

    # Only the names define the model. The other fields are working coordinates.
    block: int = field(compare=False)  # its place in Rows.covariates
    names: tuple[str, ...]  # of the columns
    labels: tuple[str, ...] = field(compare=False)  # the names, but shared by the columns of one curve
    centre: Array = field(compare=False)  # (columns,)
    whitening: Array = field(compare=False)  # (columns, columns)
    mean: Array = field(compare=False)  # (columns,); equal to the centre, unless the model forbids centring
    curves: tuple[Curve, ...] = field(default=(), compare=False)  # of its smooths, whose splines come last
    roughness: Array | None = field(default=None, compare=False)  # the penalty on each whitened column

    def __len__(self) -> int:
        return len(self.names)

    @property
    def n_unpenalized(self) -> int:
        return self.curves[0].first_column if self.curves else len(self)

    @property
    def n_spared(self) -> int:
        """The number of columns for which a penalty can stand in for the rows."""
        return sum(len(curve.columns) - LEAST_CURVE_SIZE for curve in self.curves)

    def columns(self, rows: Rows) -> Array:
        """The block's columns as they are, of shape (columns, rows)."""
        return expanded(self.curves, rows.covariates[self.block])

    def unpenalized_columns(self, rows: Rows) -> Array:
        """The first of those, which the rows alone must determine."""
        return rows.covariates[self.block][: self.n_unpenalized]

    def __call__(self, rows: Rows) -> Array:
        """The block's centred and whitened columns, of shape (columns, rows)."""
        return dense(self.factored(rows))

    def factored(self, rows: Rows) -> Matrix:
        """Those columns, as a `Factored` matrix if the block is wide."""
        return self.mapped(self.whitening, self.centre, rows)

    def mapped(self, linear: Array, centre: Array, rows: Rows) -> Matrix:
        """Likewise any linear map of the columns less a centre, which is zero or their mean."""
        if self.is_wide:
            return centred_map(linear, self.columns(rows), centre, self._has_small_mean)
        return linear @ (self.columns(rows) - centre[:, None])

    @cached_property
    def is_wide(self) -> bool:
        """Whether it may hold many indicators of a factor, which vary little. That decides only the speed."""
        if len(self) < WIDE_BLOCK:
            return False
        is_rare = np.linalg.norm(self.whitening, axis=0) > 1 / RARE_DEVIATION
        return bool(is_rare.mean() > 0.1)

    @cached_property
    def _has_small_mean(self) -> Array:
        """A mask (columns,). A smooth's columns are dense, and are left out."""
        is_small = np.abs(self.mean) * np.linalg.norm(self.whitening, axis=0) < SMALL_MEAN
        is_small[self.n_unpenalized :] = False
        return np.asarray(is_small)

    def predictor(self, coefficients: Array, rows: Rows) -> Array:
        """The sum (rows,) of the white columns times their coefficients, without making those columns."""
        slopes = coefficients @ self.whitening
        # Unlike BLAS, einsum rounds a row the same wherever it stands in the table.
        if self.is_wide and self._has_small_mean.all():
            return np.einsum("c,cn->n", slopes, self.columns(rows)) - slopes @ self.centre
        return np.einsum("c,cn->n", slopes, self.columns(rows) - self.centre[:, None])

    @property
    def white_centre(self) -> Array:
        """What centring takes from each whitened column, of shape (columns,)."""
        return self.whitening @ self.centre

    @classmethod
    def unchanged(cls, block: int, names: tuple[str, ...], labels: tuple[str, ...]) -> "Covariates":
        """A block that is neither centred nor whitened. Its mean gives each column an equal share."""
        count = len(names)
        return cls(
            block,
            names,
            labels,
            centre=np.zeros(count),
            whitening=np.eye(count),
            mean=np.full(count, 1 / count),
        )
