"""The general case: any link, scale terms and Lambda(x).

A row's loss is the copula's loss at its normal scores z, less log dz/dy of each margin. Derivatives
are taken row by row in z, h and the entries of Lambda, and reach the parameters by matrix products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.arrays import Array, row_products
from mctmstat.likelihood.features import Features, MarginFeatures, chunk_rows, fits_in_cache
from mctmstat.likelihood.interface import Expansion
from mctmstat.model.copula import apply
from mctmstat.model.links import LINKS
from mctmstat.model.margin import Margin
from mctmstat.model.model import Model
from mctmstat.model.rows import Rows, Sums, add_up

SKETCH_ROWS = 10_000


class MarginState:
    """One margin on one chunk, at parameters of shape (size,) or (replicates, size)."""

    def __init__(self, margin: Margin, features: MarginFeatures, params: Array) -> None:
        self.margin, self.features = margin, features
        theta = params[..., margin.theta]
        self.slope, self.curve = theta @ features.slopes, theta @ features.values
        self.log_factor = params[..., margin.gamma] @ features.scale / 2 if margin.scale else 0.0
        self.factor = np.exp(self.log_factor)
        if margin.scale:
            self.curve *= self.factor
        self.h = self.curve - params[..., margin.beta] @ features.shift if margin.shift else self.curve
        self.is_probit = margin.link == "probit"
        self.z, self.log_link_slope = (self.h, 0.0) if self.is_probit else LINKS[margin.link].score(self.h)

    @property
    def log_slope(self) -> Array:
        """log dz/dt."""
        return self.log_link_slope + self.log_factor + np.log(self.slope)

    @cached_property
    def link_slope(self) -> Array:
        return np.exp(self.log_link_slope)

    @cached_property
    def _link_bends(self) -> tuple[Array, Array]:
        """The first two derivatives of log dz/dh."""
        first, second = LINKS[self.margin.link].log_density_derivatives(self.h)
        first = first + self.z * self.link_slope
        return first, second + self.link_slope * (self.link_slope + self.z * first)

    def by_h(self, pull: Array) -> Array:
        """d loss / dh, from the copula's d loss / dz."""
        return pull if self.is_probit else pull * self.link_slope - self._link_bends[0]

    @cached_property
    def jacobian(self) -> Array:
        """dh / d parameters."""
        part = self.features
        values = part.values * self.factor if self.margin.scale else part.values
        return np.concatenate([values, -part.shift, part.scale * (self.curve / 2)])

    def row_gradients(self, pull: Array) -> Array:
        gradients = self.jacobian * self.by_h(pull)
        gradients[self.margin.theta] -= self.features.slopes * (1 / self.slope)
        gradients[self.margin.gamma] -= self.features.scale / 2
        return gradients

    def gradient(self, pull: Array, weights: Array) -> Array:
        part, by_h = self.features, weights * self.by_h(pull)
        by_curve = by_h * self.factor if self.margin.scale else by_h
        blocks = [by_curve @ part.values.T - (weights / self.slope) @ part.slopes.T, -(by_h @ part.shift.T)]
        if self.margin.scale:
            blocks.append((by_h * self.curve - weights) @ part.scale.T / 2)
        return np.concatenate(blocks, axis=-1)

    def own_hessian(self, pull: Array, weights: Array) -> Array:
        """The second derivatives that do not pass through the copula's curvature."""
        margin, part = self.margin, self.features
        theta, gamma = margin.theta, margin.gamma
        hessian = np.zeros((margin.size, margin.size))
        if not self.is_probit:
            first, second = self._link_bends
            bend = weights * (pull * self.link_slope * first - second)
            hessian += (self.jacobian * bend) @ self.jacobian.T
        hessian[theta, theta] += (part.slopes * (weights / self.slope**2)) @ part.slopes.T
        if margin.scale:
            by_gamma = self.jacobian @ (part.scale * (weights * self.by_h(pull) / 2)).T
            hessian[theta, gamma] += by_gamma[theta]
            hessian[gamma, theta] += by_gamma[theta].T
            hessian[gamma, gamma] += by_gamma[gamma]
        return hessian


class State:
    """The model on one chunk. Only `gradient` also takes a batch of parameters and weights."""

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
        jacobians = [m.jacobian if m.is_probit else m.jacobian * m.link_slope for m in self.margins]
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


@dataclass(frozen=True, eq=False)
class GeneralLikelihood:
    model: Model
    rows: Rows

    @cached_property
    def weight(self) -> float:
        return self.rows.total(lambda chunk: (chunk.weights.sum(),))[0]

    @cached_property
    def _kept(self) -> list[Features] | None:
        chunks = self.rows.chunks(hessian_chunk_rows(self.model))
        return (
            [Features.of(self.model, chunk) for chunk in chunks]
            if fits_in_cache(self.model, self.rows)
            else None
        )

    def sketch(self) -> "GeneralLikelihood | None":
        """On large data, a cheap likelihood whose optimum lies near this one's."""
        size = max(SKETCH_ROWS, 50 * self.model.size)
        return GeneralLikelihood(self.model, self.rows.thinned(size)) if len(self.rows) > 4 * size else None

    def _total(self, function: Callable[[State, Array], Sums], params: Array) -> Sums:
        model = self.model
        if self._kept is None:
            return self.rows.total(
                lambda chunk: function(State(Features.of(model, chunk), params), chunk.weights),
                hessian_chunk_rows(model),
            )
        return add_up(function(State(features, params), features.rows.weights) for features in self._kept)

    def loss(self, params: Array) -> float:
        return float(self._total(lambda state, weights: (state.row_losses() @ weights,), params)[0])

    def expand(self, params: Array) -> Expansion:
        def expansion(state: State, weights: Array) -> Sums:
            return state.row_losses() @ weights, state.gradient(weights), state.hessian(weights)

        return Expansion(*self._total(expansion, params))


def hessian_chunk_rows(model: Model) -> int:
    return chunk_rows(model.lambdas.start + (4 * model.n_entries**2 + model.size if model.dependence else 0))
