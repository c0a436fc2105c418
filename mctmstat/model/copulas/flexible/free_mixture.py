"""A mixture of Gaussians for scores that are already known. Unlike `Mixture` it is not standardized.

At its optimum it has the scores' mean and covariance, whatever its size.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array
from mctmstat.model.copulas.mass import Boxes, Penalty
from mctmstat.model.copulas.mixture.components import (
    Components,
    diagonals_of,
    entries_for,
    entries_of,
    entry_gradients,
    entry_hessian,
    log_joints,
    matrices_of,
    memberships_of,
    moments_of,
    products_of,
    unscaled_memberships,
    with_ones,
)
from mctmstat.model.copulas.mixture.family import Mixture
from mctmstat.model.copulas.mixture.parts import component_box_loss

FEW_RESPONSES = 5  # up to which each row's derivatives cost less than a second integration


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
        return ImaginaryRows(self.imaginary, self.components(params), of_margins.shape[-1])

    def box_losses(self, params: Array, boxes: Boxes) -> Array:
        """Each row's loss, (rows,), without the cost of its derivatives."""
        components = self.components(params)
        entries = entries_of(components.matrices).T[..., None]
        no_weights = np.zeros((self.count, boxes.z.shape[-1]))
        losses = component_box_loss(entries, boxes, no_weights, boxes.lattice).loss
        _, log_densities = memberships_of(np.log(components.weights)[:, None] - losses)
        return -log_densities

    def slope(self, params: Array, scores: Array | Boxes, weights: Array) -> tuple[Array, Array]:
        """The weighted loss of exact scores (responses, rows) or of boxes, and its gradient.

        It is what a `Mass` gives, but with all the components in one call and no derivatives in the scores.
        A batch has scores (responses, replicates, rows), or a case of the boxes for each replicate.
        """
        components = self.components(params)
        sums = _box_sums if isinstance(scores, Boxes) else _exact_sums
        log_densities, counts, by_entry = sums(components, scores, weights)
        by_logit = components.weights * weights.sum(axis=-1, keepdims=True) - counts
        by_number = np.concatenate([by_logit[..., None], by_entry], axis=-1).reshape(*counts.shape[:-1], -1)
        return -(log_densities * weights).sum(axis=-1), by_number[..., 1:]


def _exact_sums(components: Components, scores: Any, weights: Array) -> tuple[Array, Array, Array]:
    """The log densities (..., rows), and each component's weight of rows and gradient in its entries.

    Most of a search's time is spent here, so it takes few passes over arrays of (..., components, rows).
    """
    products = products_of(with_ones(scores))
    log_joint = log_joints(np.log(components.weights), components.matrices, products)
    shares, totals, log_densities = unscaled_memberships(log_joint)
    smaller = min(products, shares, key=np.size)
    smaller *= (weights / totals)[..., None, :]
    moments = moments_of(products, shares)
    counts = moments[..., 0, 0]
    return log_densities, counts, entry_gradients(components.matrices, moments, counts)


def _box_sums(components: Components, boxes: Any, weights: Array) -> tuple[Array, Array, Array]:
    """As `_exact_sums`, for `Boxes`."""
    shape = (*components.weights.shape, weights.shape[-1])  # (..., components, rows)
    entries = entries_of(components.matrices)
    entries = entries.reshape(-1, entries.shape[-1]).T[..., None]  # each component is a case
    if components.weights.ndim > 1:
        boxes = boxes.repeated(shape[-2])
    by_row = components.size <= FEW_RESPONSES
    summing = None if by_row else np.zeros((entries.shape[1], shape[-1]))
    found = component_box_loss(entries, boxes, summing, boxes.lattice)
    log_weights = np.log(components.weights)[..., None]
    memberships, log_densities = memberships_of(log_weights - found.loss.reshape(shape))
    weighted = memberships * weights[..., None, :]
    by_case = weighted.reshape(found.loss.shape)
    if by_row:
        by_entry = np.einsum("ecn,cn->ce", found.by_inputs, by_case)
    else:
        by_entry = component_box_loss(entries, boxes, by_case, boxes.lattice).by_inputs[..., 0].T
    return log_densities, weighted.sum(axis=-1), by_entry.reshape(*shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class ImaginaryRows:
    """A `Penalty`: the loss of rows whose components are known. It keeps each from collapsing or dying."""

    moments: Array  # their sums of x x', (components, size + 1, size + 1)
    components: Components
    margins_size: int  # the number of the parameters that come before the mixture's

    @property
    def _counts(self) -> Array:
        return self.moments[:, 0, 0]

    @property
    def value(self) -> Array:
        whitening = self.components.matrices[..., 1:, :]
        squares = ((whitening @ self.moments) * whitening).sum(axis=(-2, -1))
        log_determinants = np.log(diagonals_of(self.components.matrices)).sum(axis=-1)
        log_heights = log_determinants + np.log(self.components.weights)
        return np.asarray((squares / 2 - self._counts * log_heights).sum(axis=-1))

    def gradient(self) -> Array:
        by_logit = self.components.weights * self._counts.sum() - self._counts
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
