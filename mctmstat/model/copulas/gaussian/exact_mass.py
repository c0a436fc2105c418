"""A row's loss under the Gaussian family when its scores are exact, and its derivatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array, row_products
from mctmstat.core.covariates import Covariates
from mctmstat.core.normal.matrices import apply
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.box_mass import hessian_through_terms
from mctmstat.model.copulas.gaussian.lambda_matrix import Lambda
from mctmstat.model.copulas.mass import SecondOrder


@dataclass(frozen=True, eq=False)
class GaussianMass:
    """The `Mass` of exact normal scores. With a constant Lambda, its sums need only their second moments."""

    matrix: Lambda
    z: Array  # (responses, rows) or (responses, replicates, rows)
    covariates: Covariates | None
    rows: Rows
    has_parameters: bool  # independent responses have none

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
    def log_constant(self) -> Array:
        """The log density at zero, in a shape that broadcasts to the `loss`."""
        constant = self.matrix.log_constant
        return constant if self.covariates else constant[..., None]

    @property
    def loss(self) -> Array:
        return (self.z * self.by_scores).sum(axis=0) / 2 - self.log_constant

    @cached_property
    def by_scores(self) -> Array:
        if self.covariates is None and self.z.ndim == 3:  # one matrix product for each replicate
            precisions = np.ascontiguousarray(np.moveaxis(self.matrix.precision, -1, 0))
            return (precisions @ self.z.swapaxes(0, 1)).swapaxes(0, 1)
        return apply(self.matrix.precision, self.z)

    def row_gradients(self) -> Array:
        if not self.has_parameters:
            return np.empty((0, len(self.rows)))
        by_entry = self.matrix.row_gradients(self.z)
        return row_products(by_entry, self._terms) if self.covariates else by_entry

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        if not self.has_parameters:
            return self.by_scores, np.empty((*weights.shape[:-1], 0))
        if self.covariates is None:
            return self.by_scores, self.matrix.gradient(self._moments(weights), weights.sum(axis=-1)).T
        by_entry_and_term = (self.matrix.row_gradients(self.z) * weights) @ self._terms.T
        return self.by_scores, np.moveaxis(by_entry_and_term, 0, -2).reshape(*weights.shape[:-1], -1)

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        if not self.has_parameters:
            mixed = [np.empty((0, len(jacobian))) for jacobian in weighted_jacobians]
            return SecondOrder(self.matrix.precision, mixed, np.empty((0, 0)))
        mixed = [self._mixed(j, jacobian) for j, jacobian in enumerate(weighted_jacobians)]
        return SecondOrder(self.matrix.precision, mixed, self._hessian(weights))

    def _mixed(self, j: int, weighted_jacobian: Array) -> Array:
        if self.covariates is None:
            return self.matrix.mixed_derivatives(j, self.z @ weighted_jacobian.T)
        by_entry = self.matrix.mixed_derivatives(j, self.z)
        return row_products(by_entry, self._terms) @ weighted_jacobian.T

    def _hessian(self, weights: Array) -> Array:
        if self.covariates is None:
            return self.matrix.hessian(self._moments(weights), weights.sum())
        by_row = self.matrix.hessian(self.z * self.z[:, None], 1.0)  # (entries, entries, rows)
        return hessian_through_terms(by_row, self._terms, weights)
