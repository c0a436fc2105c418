"""The rows' losses under each component alone: for exact scores, and for intervals.

`...` is a batch. Memberships and weights are (..., components, rows).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import product
from mctmstat.model.copulas.box_mass import BoxLoss, BoxMass, loss_by_pattern
from mctmstat.model.copulas.mass import Boxes, SecondOrder
from mctmstat.model.copulas.mixture.components import (
    diagonals_of,
    entries_for,
    entries_of,
    entry_gradients,
    entry_hessian,
    inverse_of,
    loss_coefficients,
    matrices_of,
    moments_of,
    products_of,
)


@dataclass(frozen=True, eq=False)
class ExactParts:
    """All the components, on rows with exact scores."""

    matrices: Array  # (..., components, size + 1, size + 1)
    x: Array  # (..., size + 1, rows)

    @cached_property
    def _products(self) -> Array:
        return products_of(self.x.swapaxes(0, -2)[1:])

    @property
    def losses(self) -> Array:
        """Each row's loss under each component, (..., components, rows)."""
        return loss_coefficients(self.matrices) @ self._products

    def mean_by_directions(self, memberships: Array) -> Array:
        """The derivatives in the directions, averaged over the components: (directions, ..., rows)."""
        *batch, count, width, _ = self.matrices.shape
        slopes = self.matrices[..., 1:, 1:].swapaxes(-1, -2) @ self.matrices[..., 1:, :]
        by_row = np.ascontiguousarray(slopes.reshape(*batch, count, -1).swapaxes(-1, -2)) @ memberships
        return np.einsum("...jsn,...sn->j...n", by_row.reshape(*batch, width - 1, width, -1), self.x)

    def entry_gradients(self, weights: Array) -> Array:
        """The weighted losses' derivatives in each component's entries, (..., components, entries)."""
        moments = moments_of(self._products, weights)
        return entry_gradients(self.matrices, moments, moments[..., 0, 0])

    def one(self, component: int, places: Array) -> "ExactPart":
        """One component on the rows at these places. Not for a batch."""
        return ExactPart(self.matrices[component], self.x.take(places, axis=1))


@dataclass(frozen=True, eq=False)
class ExactPart:
    """One component on rows with exact scores. It has those methods of a `Mass` that derivatives need."""

    matrix: Array  # (size + 1, size + 1)
    x: Array  # (size + 1, rows)

    @cached_property
    def _noise(self) -> Array:
        """The whitened scores with a one in front, (size + 1, rows)."""
        return self.matrix @ self.x

    @cached_property
    def by_scores(self) -> Array:
        return self.matrix[:, 1:].T @ self._noise

    def row_gradients(self) -> Array:
        rows, columns, is_diagonal = entries_for(len(self.matrix) - 1)
        gradients = self._noise[rows] * self.x[columns]
        gradients[is_diagonal] -= 1 / diagonals_of(self.matrix)[:, None]
        return gradients

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        rows, columns, _ = entries_for(len(self.matrix) - 1)
        mixed = []
        for j, jacobian in enumerate(weighted_jacobians, start=1):
            sums = self.x @ jacobian.T
            block = self.matrix[rows, j, None] * sums[columns]
            block[columns == j] += self.matrix[j:] @ sums
            mixed.append(block)
        precision = self.matrix[:, 1:].T @ self.matrix[:, 1:]
        hessian = entry_hessian(self.matrix, (self.x * weights) @ self.x.T, weights.sum())
        return SecondOrder(precision[..., None], mixed, hessian)


@dataclass(frozen=True, eq=False)
class BoxParts:
    """All the components, on rows with intervals or gaps. Its methods are those of `ExactParts`."""

    matrices: Array  # (..., components, size + 1, size + 1)
    boxes: Boxes

    def _mass(self, component: int, boxes: Boxes) -> BoxMass:
        entries = np.atleast_2d(entries_of(self.matrices[..., component, :, :]))
        return BoxMass(
            component_box_loss, entries.T[..., None], None, boxes, is_batch=self.matrices.ndim == 4
        )

    @cached_property
    def _masses(self) -> list[BoxMass]:
        return [self._mass(c, self.boxes) for c in range(self.matrices.shape[-3])]

    @property
    def losses(self) -> Array:
        return np.stack([mass.loss for mass in self._masses], axis=-2)

    def mean_by_directions(self, memberships: Array) -> Array:
        return np.sum(
            [mass.by_scores * memberships[..., c, :] for c, mass in enumerate(self._masses)], axis=0
        )

    def entry_gradients(self, weights: Array) -> Array:
        sums = []
        for c, mass in enumerate(self._masses):
            sums.append(np.einsum("e...n,...n->...e", mass.row_gradients(), weights[..., c, :]))
        return np.stack(sums, axis=-2)

    def one(self, component: int, places: Array) -> BoxMass:
        return self._mass(component, self.boxes.of_rows(places))


Parts = ExactParts | BoxParts


def component_box_loss(entries: Array, boxes: Boxes, weights: Array | None, lattice: str) -> BoxLoss:
    """A `BoxLossFunction` for one component, whose inputs are its entries."""
    size = len(boxes.z)
    inverse = inverse_of(matrices_of(np.moveaxis(entries, 0, -1), size))
    inverse = np.moveaxis(inverse, (-2, -1), (0, 1))  # from here on, matrices have their own axes first
    mean = inverse[1:, 0]
    factor = inverse[1:, 1:]
    covariance = product(factor, factor.swapaxes(0, 1))
    found = loss_by_pattern(covariance, replace(boxes, z=boxes.z - mean), weights, lattice)

    by_mean = -found.by_both_ends
    if weights is not None:
        by_mean = (by_mean * weights).sum(axis=-1, keepdims=True)
    by_inverse = np.concatenate([by_mean[:, None], 2 * product(found.by_inputs, factor)], axis=1)
    by_matrix = -product(product(inverse[1:].swapaxes(0, 1), by_inverse), inverse.swapaxes(0, 1))
    rows, columns, is_diagonal = entries_for(size)
    is_valid = (entries[is_diagonal] > 0).all(axis=0)
    return found._replace(loss=np.where(is_valid, found.loss, np.nan), by_inputs=by_matrix[rows, columns])
