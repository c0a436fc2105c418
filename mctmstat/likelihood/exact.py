"""The loss of rows whose responses are all exact: the copula's loss at the normal scores z, less log dz/dy.

Derivatives are taken row by row in z and the entries of Lambda, and reach the parameters by matrix products.
"""

from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array, row_products
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.margin_state import MarginState
from mctmstat.normal.matrices import apply


class ExactState:
    def __init__(self, features: Features, params: Array) -> None:
        self.model = model = features.model
        self.features = features
        self.margins = [
            MarginState(margin, part, params[..., place])
            for margin, part, place in zip(model.margins, features.margins, model.slices, strict=True)
        ]
        self.copula = model.copula(params, features.rows)
        self.z = np.stack([margin.z for margin in self.margins])
        self.shares_copula = not model.dependence

    @cached_property
    def pull(self) -> Array:
        """The derivative of the copula's loss in z."""
        if self.shares_copula and self.z.ndim == 3:
            precisions = np.ascontiguousarray(np.moveaxis(self.copula.precision, -1, 0))
            return (precisions @ self.z.swapaxes(0, 1)).swapaxes(0, 1)
        return apply(self.copula.precision, self.z)

    @cached_property
    def _terms(self) -> Array:
        assert self.model.dependence
        return self.model.dependence(self.features.rows)

    def _moments(self, weights: Array) -> Array:
        z = np.moveaxis(self.z, 0, -2)
        return np.moveaxis((z * weights[..., None, :]) @ z.swapaxes(-1, -2), (-2, -1), (0, 1))

    def row_losses(self) -> Array:
        log_slopes = sum(margin.log_slope for margin in self.margins) + self.features.log_jacobian
        return (self.z * self.pull).sum(axis=0) / 2 - self.copula.log_constant - log_slopes

    def row_gradients(self) -> Array:
        """A column for each row: minus its score."""
        blocks = [margin.row_gradients(pull) for margin, pull in zip(self.margins, self.pull, strict=True)]
        if self.model.dependence_terms:
            by_entry = self.copula.row_gradients(self.z)
            blocks.append(by_entry if self.shares_copula else row_products(by_entry, self._terms))
        return np.concatenate(blocks)

    def gradient(self, weights: Array) -> Array:
        blocks = [m.gradient(pull, weights) for m, pull in zip(self.margins, self.pull, strict=True)]
        if not self.shares_copula:
            by_term = (self.copula.row_gradients(self.z) * weights) @ self._terms.T
            blocks.append(np.moveaxis(by_term, 0, -2).reshape(*weights.shape[:-1], -1))
        elif self.model.dependence_terms:
            blocks.append(self.copula.gradient(self._moments(weights), weights.sum(axis=-1)).T)
        return np.concatenate(blocks, axis=-1)

    def hessian(self, weights: Array) -> Array:
        model, lambdas = self.model, self.model.lambdas
        hessian = np.zeros((model.size, model.size))
        jacobians = [margin.score_jacobian for margin in self.margins]
        for j, (margin, place) in enumerate(zip(self.margins, model.slices, strict=True)):
            weighted = jacobians[j] * weights
            for other, precision in enumerate(self.copula.precision[j, : j + 1]):
                if self.shares_copula:
                    block = precision * (weighted @ jacobians[other].T)
                else:
                    block = (weighted * precision) @ jacobians[other].T
                hessian[place, model.slices[other]] = block
            hessian[place, place] += margin.own_hessian(self.pull[j], weights)
            if model.dependence_terms:
                hessian[lambdas, place] = self._mixed_block(j, weighted)
        if model.dependence_terms:
            hessian[lambdas, lambdas] = self._lambda_block(weights)
        return np.tril(hessian) + np.tril(hessian, -1).T

    def _mixed_block(self, j: int, weighted_jacobian: Array) -> Array:
        if self.shares_copula:
            return self.copula.mixed_derivatives(j, self.z @ weighted_jacobian.T)
        return row_products(self.copula.mixed_derivatives(j, self.z), self._terms) @ weighted_jacobian.T

    def _lambda_block(self, weights: Array) -> Array:
        if self.shares_copula:
            return self.copula.hessian(self._moments(weights), weights.sum())
        entries, terms = self.model.n_entries, len(self._terms)
        by_row = self.copula.hessian(self.z * self.z[:, None], 1.0).reshape(entries**2, len(weights))
        block = by_row @ row_products(self._terms * weights, self._terms).T
        return block.reshape(entries, entries, terms, terms).swapaxes(1, 2).reshape(entries * terms, -1)
