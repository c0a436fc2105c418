"""A row's loss under the Gaussian family, and its derivatives: for exact scores, and for boxes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array, row_products
from mctmstat.dependence.family import Boxes, BoxMass, hessian_through_terms
from mctmstat.dependence.lambda_matrix import Lambda
from mctmstat.normal.matrices import apply
from mctmstat.normal.mixed_mass import observed
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows


@dataclass(frozen=True, eq=False)
class GaussianMass:
    """An `ExactMass`. With a constant Lambda, sums over rows need only the scores' second moments."""

    matrix: Lambda
    z: Array  # (responses, rows) or (responses, replicates, rows)
    covariates: Covariates | None
    rows: Rows

    @cached_property
    def _terms(self) -> Array:
        """The covariates of Lambda(x), (terms, rows)."""
        assert self.covariates
        return self.covariates(self.rows)

    def _moments(self, weights: Array) -> Array:
        """The weighted sums of z z': (responses, responses), then an axis for a batch."""
        z = np.moveaxis(self.z, 0, -2)
        sums = (z * weights[..., None, :]) @ z.swapaxes(-1, -2)
        return np.moveaxis(sums, (-2, -1), (0, 1))

    @property
    def loss(self) -> Array:
        return (self.z * self.pull).sum(axis=0) / 2 - self.matrix.log_constant

    @cached_property
    def pull(self) -> Array:
        if self.covariates is None and self.z.ndim == 3:  # one matrix product for each replicate
            precisions = np.ascontiguousarray(np.moveaxis(self.matrix.precision, -1, 0))
            return (precisions @ self.z.swapaxes(0, 1)).swapaxes(0, 1)
        return apply(self.matrix.precision, self.z)

    def curvature(self, j: int, k: int) -> Array:
        return self.matrix.precision[j, k]

    def row_gradients(self) -> Array:
        by_entry = self.matrix.row_gradients(self.z)
        return row_products(by_entry, self._terms) if self.covariates else by_entry

    def gradient(self, weights: Array) -> Array:
        if self.covariates is None:
            return self.matrix.gradient(self._moments(weights), weights.sum(axis=-1)).T
        by_entry_and_term = (self.matrix.row_gradients(self.z) * weights) @ self._terms.T
        return np.moveaxis(by_entry_and_term, 0, -2).reshape(*weights.shape[:-1], -1)

    def mixed(self, j: int, weighted_jacobian: Array) -> Array:
        if self.covariates is None:
            return self.matrix.mixed_derivatives(j, self.z @ weighted_jacobian.T)
        by_entry = self.matrix.mixed_derivatives(j, self.z)
        return row_products(by_entry, self._terms) @ weighted_jacobian.T

    def hessian(self, weights: Array) -> Array:
        if self.covariates is None:
            return self.matrix.hessian(self._moments(weights), weights.sum())
        by_row = self.matrix.hessian(self.z * self.z[:, None], 1.0)  # (entries, entries, rows)
        return hessian_through_terms(by_row, self._terms, weights)


def box_mass(
    lambda_of: Callable[[Array], Lambda],
    entries: Array,
    boxes: Boxes,
    weights: Array | None,
    lattice: str,
    with_by_high: bool,
) -> BoxMass:
    """As `Family.box_mass`. Weights sum the derivatives in Lambda early, which spares most of the work."""
    size, n_cases, n_rows = boxes.low.shape
    varies = entries.shape[-1] > 1

    # In the order of their patterns, each pattern's rows are a slice.
    order = np.concatenate([pattern.rows for pattern in boxes.patterns])
    low = boxes.low.take(order, axis=-1)
    high = boxes.high.take(order, axis=-1)
    tightness = boxes.tightness.take(order, axis=-1)[:, None]
    if weights is not None:
        weights = weights.take(order, axis=-1)
    matrix = lambda_of(entries.take(order, axis=-1) if varies else entries)

    loss = np.empty((n_cases, n_rows))
    by_both_ends = np.zeros(low.shape)
    by_high = np.zeros(low.shape)
    by_covariance = np.zeros((size, size, n_cases, n_rows if weights is None else 1))
    start = 0
    for rows, responses, n_exact in boxes.patterns:
        span = slice(start, start + len(rows))
        start = span.stop
        own = (responses, slice(None), span)
        pairs = (responses[:, None], responses)
        part = observed(
            low[own],
            high[own],
            matrix.score_covariance[*pairs, :, span if varies else slice(1)],
            n_exact,
            None if weights is None else weights[..., span],
            lattice,
            tightness[responses[n_exact:], :, span],
        )
        loss[:, span] = -part.log_likelihood
        by_both_ends[own] = -(part.by_low + part.by_high)
        if with_by_high:
            by_high[own] = -part.by_high
        by_covariance[*pairs, :, span if weights is None else slice(1)] -= part.by_covariance

    back = np.argsort(order)
    by_entries = matrix.by_entries(by_covariance)
    return BoxMass(
        loss.take(back, axis=-1),
        by_both_ends.take(back, axis=-1),
        by_high.take(back, axis=-1) if with_by_high else None,
        by_entries.take(back, axis=-1) if weights is None else by_entries,
    )
