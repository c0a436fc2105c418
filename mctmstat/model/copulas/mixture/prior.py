"""A prior that keeps a mixture's components from collapsing or dying out: a few pseudo-observations each.

They are fixed in the responses' units, so their scores stretch when a margin grows steeper where the
component lies. Were they fixed as scores, a fit could bend its margins and weights to escape them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.copulas.mixture.components import (
    Components,
    diagonals_of,
    entries_for,
    entry_gradients,
    entry_hessian,
)
from mctmstat.model.copulas.mixture.standardization import Standardization

# Covariates could separate the components perfectly. Against that, the slopes of the log weights have a
# normal prior with this deviation, for each standard deviation of a covariate.
LOGIT_SPREAD = 5


def shaping_rows(size: int) -> int:
    """The number of pseudo-observations for a component's covariance. Its weight gets only one."""
    return size + 4


@dataclass(frozen=True, eq=False)
class Prior:
    """The pseudo-observations, for each unit of the data's weight."""

    share: float  # the weight of one observation, over the data's
    moments: Array  # their sums of x x' at a stretch of 1, over that weight: (components, size + 1, size + 1)
    # The stretches, (components, size), are `offsets + slopes @ the margins' parameters`.
    offsets: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class MixturePenalty:
    """A `Penalty`: the pseudo-observations' loss. `...` is a batch, which the Hessian does not take."""

    prior: Prior
    of_margins: Array  # their parameters, (..., those)
    standardization: Standardization
    free: Array  # the places of the family's parameters among the raw numbers

    @property
    def _components(self) -> Components:
        return self.standardization.standard

    @property
    def _shaping_share(self) -> float:
        return shaping_rows(self._components.size) * self.prior.share

    @cached_property
    def _stretches(self) -> Array:
        """The factors on x = (1, z), of which the first is 1: (..., components, size + 1)."""
        stretches = self.prior.offsets + np.tensordot(self.of_margins, self.prior.slopes, (-1, -1))
        return np.concatenate([np.ones_like(stretches[..., :1]), stretches], axis=-1)

    @cached_property
    def moments(self) -> Array:
        """The prior's moments at the present stretches."""
        return self.prior.moments * self._stretches[..., None] * self._stretches[..., None, :]

    @cached_property
    def _squares(self) -> Array:
        """The terms of the pseudo-observations' sum of squared noise, in the shape of the moments."""
        whitening = self._components.matrices[..., 1:, :]
        return (whitening.swapaxes(-1, -2) @ whitening) * self.moments

    @cached_property
    def _ridge(self) -> Array:
        """The covariance of the terms, which are white, scaled to a penalty: (terms, terms)."""
        average = self._components.average
        return (np.eye(len(average)) - np.outer(average, average)) * self.prior.share / LOGIT_SPREAD**2

    @property
    def _centred_logits(self) -> Array:
        logits = self._components.logits
        return logits - logits.mean(axis=-2, keepdims=True)

    @property
    def value(self) -> Array:
        components = self._components
        log_jacobians = np.log(diagonals_of(components.matrices) * self._stretches[..., 1:]).sum(axis=-1)
        of_shapes = self._squares.sum(axis=(-2, -1)) / 2 - self._shaping_share * log_jacobians
        of_weights = -self.prior.share * np.log(components.weights)
        of_slopes = ((self._centred_logits @ self._ridge) * self._centred_logits).sum(axis=-1) / 2
        return np.asarray((of_shapes + of_weights + of_slopes).sum(axis=-1))

    @cached_property
    def _standard_gradient(self) -> Array:
        """The gradient in the standard components' numbers, (..., numbers)."""
        components = self._components
        count = len(self.prior.moments)
        by_weight = self.prior.share * (count * components.weights - 1)
        by_logit = by_weight[..., None] * components.average + self._centred_logits @ self._ridge
        by_entry = entry_gradients(components.matrices, self.moments, np.full(count, self._shaping_share))
        gradient = np.concatenate([by_logit, by_entry], axis=-1)
        return gradient.reshape(*gradient.shape[:-2], -1)

    def gradient(self) -> Array:
        by_stretch = (self._squares.sum(axis=-1) - self._shaping_share) / self._stretches
        by_margins = np.tensordot(by_stretch[..., 1:], self.prior.slopes, 2)
        raw = self.standardization.raw_gradients(self._standard_gradient[..., None, :])
        return np.concatenate([by_margins, raw[..., 0, self.free]], axis=-1)

    def hessian(self) -> Array:
        chain = self.standardization
        in_family = chain.raw_hessian(self._standard_gradient, self._standard_hessian())
        mixed = chain.raw_gradients(self._with_margins().T)[:, self.free]

        stretches = self._stretches[:, 1:]
        in_stretches = self._squares[:, 1:, 1:] + self._shaping_share * np.eye(self._components.size)
        in_stretches /= stretches[:, None] * stretches[..., None]
        in_margins = np.tensordot(self.prior.slopes, in_stretches @ self.prior.slopes, ((0, 1), (0, 1)))
        return np.block([[in_margins, mixed], [mixed.T, in_family[np.ix_(self.free, self.free)]]])

    def _standard_hessian(self) -> Array:
        """The Hessian in the standard components' numbers, (numbers, numbers)."""
        components = self._components
        count, width = components.numbers.shape
        n_terms = len(components.average)
        weights = components.weights
        of_weights = count * self.prior.share * (np.diag(weights) - np.outer(weights, weights))
        of_logits = np.kron(of_weights, np.outer(components.average, components.average))
        of_logits += np.kron(np.eye(count) - 1 / count, self._ridge)

        blocks = np.zeros((count, width, count, width))
        blocks[:, :n_terms, :, :n_terms] = of_logits.reshape(count, n_terms, count, n_terms)
        for c, (matrix, moments) in enumerate(zip(components.matrices, self.moments, strict=True)):
            blocks[c, n_terms:, c, n_terms:] = entry_hessian(matrix, moments, self._shaping_share)
        return blocks.reshape(count * width, -1)

    def _with_margins(self) -> Array:
        """The second derivatives in the standard numbers and the margins' parameters, (numbers, those)."""
        components = self._components
        matrices = components.matrices
        rows, columns, _ = entries_for(components.size)
        # An entry's gradient is that of `matrices @ moments`, and a stretch scales a row and a column.
        with_stretches = matrices[:, rows, 1:] * self.moments[:, columns, 1:]
        is_its_column = columns[:, None] == np.arange(1, components.size + 1)
        with_stretches += (matrices @ self.moments)[:, rows, columns, None] * is_its_column
        of_entries = (with_stretches / self._stretches[:, None, 1:]) @ self.prior.slopes
        of_logits = np.zeros((*components.logits.shape, len(self.of_margins)))
        return np.concatenate([of_logits, of_entries], axis=1).reshape(-1, len(self.of_margins))
