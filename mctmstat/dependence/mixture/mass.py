"""A row's loss under the mixture, and its derivatives, from those under each component.

With r the memberships, and g and H the derivatives of a component's loss less its log weight,

    gradient = mean of g under r,   Hessian = mean of H under r - covariance of g under r.

Derivatives are first taken in the standard components' numbers. `...` is a batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.common.arrays import Array, row_products
from mctmstat.dependence.mass import SecondOrder
from mctmstat.dependence.mixture.components import Components, memberships_of
from mctmstat.dependence.mixture.parts import Part, Parts
from mctmstat.dependence.mixture.standardization import Standardization

NEGLIGIBLE = 1e-14  # a membership below this adds nothing to a row's derivatives


class _Members(NamedTuple):
    """One component, and the rows that may belong to it."""

    component: int
    places: Array  # (members,)
    shares: Array  # their memberships, (members,)
    part: Part
    gradients: Array  # g, (terms + entries, members)


@dataclass(frozen=True, eq=False)
class MixtureMass:
    """A `Mass`."""

    standardization: Standardization
    parts: Parts  # of the standard components
    terms: Array  # (terms, rows), or (1, 1) without covariates
    free: Array  # the places of the family's parameters among the raw numbers

    @property
    def _components(self) -> Components:
        return self.standardization.standard

    @cached_property
    def _log_weights(self) -> Array:
        return self._components.log_weights(self.terms)

    @cached_property
    def _posterior(self) -> tuple[Array, Array]:
        return memberships_of(self._log_weights - self.parts.losses)

    @property
    def memberships(self) -> Array:
        """Each row's chance to belong to each component, (..., components, rows)."""
        return self._posterior[0]

    @cached_property
    def _row_terms(self) -> Array:
        return np.broadcast_to(self.terms, (len(self.terms), self.memberships.shape[-1]))

    @property
    def loss(self) -> Array:
        _, log_density = self._posterior
        return -log_density

    @cached_property
    def pull(self) -> Array:
        return self.parts.mean_pull(self.memberships)

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        raw = self.standardization.pull_back(self._standard_gradient(weights)[..., None, :])
        return self.pull, raw[..., 0, self.free]

    def _standard_gradient(self, weights: Array) -> Array:
        """(..., numbers)."""
        weights = weights[..., None, :]
        weighted = self.memberships * weights
        by_logit = (np.exp(self._log_weights) * weights - weighted) @ self._row_terms.T
        gradient = np.concatenate([by_logit, self.parts.entry_gradients(weighted)], axis=-1)
        return gradient.reshape(*gradient.shape[:-2], -1)

    def _members(self) -> Iterator[_Members]:
        for c, memberships in enumerate(self.memberships):
            places = np.flatnonzero(memberships > NEGLIGIBLE)
            if len(places):
                part = self.parts.one(c, places)
                gradients = np.concatenate([-self._row_terms[:, places], part.row_gradients()])
                yield _Members(c, places, memberships[places], part, gradients)

    def _no_gradients(self) -> Array:
        """Zeros, (rows, components, terms + entries)."""
        return np.zeros((self.memberships.shape[-1], *self._components.numbers.shape))

    def row_gradients(self) -> Array:
        gradients = self._no_gradients()
        for c, places, shares, _, own in self._members():
            gradients[places, c] = (own * shares).T
        gradients[..., : len(self.terms)] += np.exp(self._log_weights).T[..., None] * self.terms.T[:, None]
        raw = self.standardization.pull_back(gradients.reshape(len(gradients), -1))
        return raw.T[self.free]

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        count, width = self._components.numbers.shape
        n_terms = len(self.terms)
        pull = self.pull
        scores = np.zeros((len(weights), len(pull), len(pull)))
        mixed = [np.zeros((count, width, len(jacobian))) for jacobian in weighted_jacobians]
        own = np.zeros((count, width, count, width))
        mean_gradients = self._no_gradients()
        for c, places, shares, part, gradients in self._members():
            own_weights = weights[places] * shares
            jacobians = [jacobian.take(places, axis=1) * shares for jacobian in weighted_jacobians]
            alone = part.second_order(own_weights, jacobians)
            excess = part.pull - pull[:, places]
            scores[places] += ((alone.scores - excess * excess[:, None]) * shares).T
            for i, jacobian in enumerate(jacobians):
                mixed[i][c] = -gradients @ (jacobian * excess[i]).T
                mixed[i][c, n_terms:] += alone.mixed[i]
            own[c, :, c] = -(gradients * own_weights) @ gradients.T
            own[c, n_terms:, c, n_terms:] += alone.own
            mean_gradients[places, c] = (gradients * shares).T

        scaled = mean_gradients.reshape(len(weights), -1)
        scaled *= np.sqrt(weights)[:, None]
        own += (scaled.T @ scaled).reshape(own.shape)
        own[:, :n_terms, :, :n_terms] += self._normalizer_hessian(weights)

        chain = self.standardization
        own = chain.pull_back_hessian(self._standard_gradient(weights), own.reshape(count * width, -1))
        mixed = [chain.pull_back(block.reshape(count * width, -1).T).T[self.free] for block in mixed]
        return SecondOrder(np.ascontiguousarray(scores.T), mixed, own[np.ix_(self.free, self.free)])

    def _normalizer_hessian(self, weights: Array) -> Array:
        """Of the log of the sum that makes the weights add up to one: (components, terms) twice."""
        if self.terms.shape[1] == 1:
            weights = weights.sum(keepdims=True)
        count = len(self._log_weights)
        slopes = row_products(np.exp(self._log_weights), self.terms)
        hessian = -((slopes * weights) @ slopes.T).reshape(count, len(self.terms), count, -1)
        everyone = np.arange(count)
        hessian[everyone, :, everyone] += ((slopes * weights) @ self.terms.T).reshape(
            count, len(self.terms), -1
        )
        return hessian
