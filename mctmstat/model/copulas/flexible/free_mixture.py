"""A mixture of Gaussians for scores that are already known. Unlike `Mixture` it is not standardized.

At its optimum it has the scores' mean and covariance, whatever its size.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array
from mctmstat.model.copulas.flexible.expectation import Expectation, log_densities, missing_information
from mctmstat.model.copulas.mass import Boxes, Penalty
from mctmstat.model.copulas.mixture.components import (
    Components,
    diagonals_of,
    entries_for,
    entry_gradients,
    entry_hessian,
    matrices_of,
)
from mctmstat.model.copulas.mixture.family import Mixture


class Unstandardized(NamedTuple):
    """A `Standardization` that changes nothing."""

    raw: Components

    @property
    def standard(self) -> Components:
        return self.raw

    def raw_gradients(self, gradients: Array) -> Array:
        return gradients

    def raw_hessian(self, gradient: Array, hessian: Array) -> Array:
        return hessian


@dataclass(frozen=True, eq=False)
class FreeMixture(Mixture):
    """Its parameters are all the components' numbers but the first one's log weight, which is zero."""

    # Its prior: the sums of x x' over imaginary rows, for each unit of weight. As `Components.moments`.
    imaginary: Array = field(default_factory=lambda: np.empty(0), compare=False)

    @cached_property
    def _anchor(self) -> Array:
        numbers = np.full((self.count, 1 + len(entries_for(self.size).rows)), np.nan)
        numbers[0, 0] = 0
        return numbers

    def params_of(self, components: Components) -> Array:
        numbers = components.numbers
        numbers[:, 0] -= numbers[0, 0]
        return numbers.ravel()[1:]

    def _standardization(self, params: Array) -> Any:
        numbers = np.concatenate([np.zeros_like(params[..., :1]), params], axis=-1)
        numbers = numbers.reshape(*params.shape[:-1], self.count, -1)
        matrices = matrices_of(numbers[..., 1:], self.size)
        return Unstandardized(Components(numbers[..., :1], matrices, np.ones(1)))

    def penalty(self, of_margins: Array, params: Array) -> Penalty:
        return KnownMembers(self.imaginary, self.components(params), of_margins.shape[-1])

    def row_losses(self, params: Array, scores: Array | Boxes) -> Array:
        """Each row's loss without the penalty, (..., rows), and without the cost of a `Mass`."""
        return -log_densities(self.components(params), scores)

    def slope(self, components: Components, found: Expectation, weight: Array | float) -> tuple[Array, Array]:
        """The loss with the penalty, and its gradient, from the `expectation` of rows of this weight."""
        imaginary = np.multiply.outer(weight, self.imaginary)
        loss = found.loss + KnownMembers(imaginary, components).value
        return loss, KnownMembers(found.moments + imaginary, components).gradient()

    def exact_hessian(self, params: Array, scores: Array, weights: Array) -> Array:
        """That of the loss of exact scores (responses, rows), without the penalty."""
        components = self.components(params)
        missing, moments = missing_information(components, scores, weights)
        return KnownMembers(moments, components).hessian() - missing[1:, 1:]


@dataclass(frozen=True, eq=False)
class KnownMembers:
    """The loss of rows whose components are known. As a `Penalty`, it keeps each from collapsing or dying."""

    moments: Array  # their sums of x x', (..., components, size + 1, size + 1)
    components: Components
    margins_size: int = 0  # the number of the parameters that come before the mixture's

    @property
    def _counts(self) -> Array:
        return self.moments[..., 0, 0]

    @property
    def value(self) -> Array:
        whitening = self.components.matrices[..., 1:, :]
        squares = ((whitening @ self.moments) * whitening).sum(axis=(-2, -1))
        log_determinants = np.log(diagonals_of(self.components.matrices)).sum(axis=-1)
        log_heights = log_determinants + np.log(self.components.weights)
        return np.asarray((squares / 2 - self._counts * log_heights).sum(axis=-1))

    def gradient(self) -> Array:
        by_logit = self.components.weights * self._counts.sum(axis=-1, keepdims=True) - self._counts
        by_entry = entry_gradients(self.components.matrices, self.moments, self._counts)
        by_number = np.concatenate([by_logit[..., None], by_entry], axis=-1)
        batch = by_number.shape[:-2]
        by_parameter = by_number.reshape(*batch, -1)[..., 1:]
        return np.concatenate([np.zeros((*batch, self.margins_size)), by_parameter], axis=-1)

    def hessian(self) -> Array:
        blocks = []
        for matrix, moments, count in zip(self.components.matrices, self.moments, self._counts, strict=True):
            blocks += [np.zeros((1, 1)), entry_hessian(matrix, moments, count)]
        hessian = linalg.block_diag(*blocks)
        weights = self.components.weights
        logits = slice(None, None, len(hessian) // len(weights))
        hessian[logits, logits] = self._counts.sum() * (np.diag(weights) - np.outer(weights, weights))
        return np.pad(hessian[1:, 1:], (self.margins_size, 0))
