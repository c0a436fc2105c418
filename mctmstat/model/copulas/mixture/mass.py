"""A row's loss under the mixture, and its derivatives, from those under each component.

With r the memberships, and g and H the derivatives of a component's loss less its log weight,

    gradient = mean of g under r,   Hessian = mean of H under r - covariance of g under r.

Derivatives are first taken in the standardized components' numbers (see `components`). `...` is a batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, row_products
from mctmstat.model.copulas.box_mass import BoxMass
from mctmstat.model.copulas.mass import SecondOrder
from mctmstat.model.copulas.mixture.components import Components, memberships_of
from mctmstat.model.copulas.mixture.parts import ExactPart, Parts
from mctmstat.model.copulas.mixture.standardization import Standardization

NEGLIGIBLE = 1e-14  # a membership below this adds nothing to a row's derivatives


class _Members(NamedTuple):
    """One component, and the rows that may belong to it."""

    component: int
    places: Array  # (members,)
    shares: Array  # their memberships, (members,)
    part: ExactPart | BoxMass
    gradients: Array  # g, (terms + entries, members)


@dataclass(frozen=True, eq=False)
class MixtureMass:
    """The `Mass` of a mixture."""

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
    def by_scores(self) -> Array:
        return self.parts.mean_by_directions(self.memberships)

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        raw = self.standardization.raw_gradients(self._standard_gradient(weights)[..., None, :])
        return self.by_scores, raw[..., 0, self.free]

    def _standard_gradient(self, weights: Array) -> Array:
        """The weighted loss's gradient in the standard components' numbers, (..., numbers)."""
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
        for c, places, shares, _, of_members in self._members():
            gradients[places, c] = (of_members * shares).T
        gradients[..., : len(self.terms)] += np.exp(self._log_weights).T[..., None] * self.terms.T[:, None]
        raw = self.standardization.raw_gradients(gradients.reshape(len(gradients), -1))
        return raw.T[self.free]

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        count, width = self._components.numbers.shape
        n_terms = len(self.terms)
        by_directions = self.by_scores
        scores = np.zeros((len(weights), len(by_directions), len(by_directions)))
        mixed = [np.zeros((count, width, len(jacobian))) for jacobian in weighted_jacobians]
        hessian = np.zeros((count, width, count, width))
        mean_gradients = self._no_gradients()
        for c, places, shares, part, gradients in self._members():
            member_weights = weights[places] * shares
            jacobians = [jacobian.take(places, axis=1) * shares for jacobian in weighted_jacobians]
            alone = part.second_order(member_weights, jacobians)
            excess = part.by_scores - by_directions[:, places]
            scores[places] += ((alone.scores - excess * excess[:, None]) * shares).T
            for i, jacobian in enumerate(jacobians):
                mixed[i][c] = -gradients @ (jacobian * excess[i]).T
                mixed[i][c, n_terms:] += alone.mixed[i]
            hessian[c, :, c] = -(gradients * member_weights) @ gradients.T
            hessian[c, n_terms:, c, n_terms:] += alone.family
            mean_gradients[places, c] = (gradients * shares).T

        scaled = mean_gradients.reshape(len(weights), -1)
        scaled *= np.sqrt(weights)[:, None]
        hessian += (scaled.T @ scaled).reshape(hessian.shape)
        hessian[:, :n_terms, :, :n_terms] += self._normalizer_hessian(weights)

        chain = self.standardization
        hessian = chain.raw_hessian(self._standard_gradient(weights), hessian.reshape(count * width, -1))
        mixed = [chain.raw_gradients(block.reshape(count * width, -1).T).T[self.free] for block in mixed]
        return SecondOrder(np.ascontiguousarray(scores.T), mixed, hessian[np.ix_(self.free, self.free)])

    def _normalizer_hessian(self, weights: Array) -> Array:
        """The Hessian of the softmax's log normalizer, (components, terms, components, terms)."""
        if self.terms.shape[1] == 1:
            weights = weights.sum(keepdims=True)
        count = len(self._log_weights)
        slopes = row_products(np.exp(self._log_weights), self.terms)
        hessian = -((slopes * weights) @ slopes.T).reshape(count, len(self.terms), count, -1)
        everyone = np.arange(count)
        within = (slopes * weights) @ self.terms.T
        hessian[everyone, :, everyone] += within.reshape(count, len(self.terms), -1)
        return hessian
