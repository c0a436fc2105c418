"""The Gaussian copula's loss for rows whose responses are exact or missing, under a constant Lambda.

A row's precision P is the inverse covariance of its known scores z, with zeros for the missing ones. With
u = P z, the loss's derivative in the covariance is (P - u u') / 2. All the patterns of gaps are taken at
once, which is far faster than `BoxMass` when there are many.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI
from mctmstat.core.normal.mixed_mass import inverse_and_log_determinant
from mctmstat.model.copulas.box_mass import DIFFERENCE_STEP
from mctmstat.model.copulas.gaussian.lambda_matrix import Lambda
from mctmstat.model.copulas.mass import Boxes, SecondOrder

MANY_PATTERNS = 40  # from so many on it is faster than `BoxMass`
MOST_RESPONSES = 50  # the cost of its Hessian grows with their fourth power


@dataclass(frozen=True, eq=False)
class GappedMass:
    """The `Mass` of rows with many patterns of missing responses. Not for a batch."""

    lambda_of: Callable[[Array], Lambda]  # from entries (entries, ...)
    entries: Array  # (entries,)
    boxes: Boxes

    @staticmethod
    def suits(boxes: Boxes) -> bool:
        """Whether the rows have no intervals, and enough patterns of gaps for this class to be faster."""
        has_intervals = any(pattern.exact < len(pattern.responses) for pattern in boxes.patterns)
        is_worth_it = len(boxes.patterns) >= MANY_PATTERNS and len(boxes.z) <= MOST_RESPONSES
        return is_worth_it and not (has_intervals or boxes.widened)

    @cached_property
    def _by_row(self) -> tuple[Array, Array]:
        """The precisions (rows, size, size), and the loss at scores of zero, (rows,)."""
        size, _, n_rows = self.boxes.z.shape
        is_known = np.zeros((size, len(self.boxes.patterns)), dtype=bool)
        patterns = np.empty(n_rows, dtype=int)
        for place, (rows, responses, _) in enumerate(self.boxes.patterns):
            is_known[responses, place] = True
            patterns[rows] = place

        # A missing score gets an independent unit variance, which changes nothing else.
        are_known = is_known & is_known[:, None]
        covariance = self.lambda_of(self.entries).score_covariance
        padded = np.where(are_known, covariance[..., None], np.eye(size)[..., None])
        inverses, log_determinants = inverse_and_log_determinant(padded)
        constants = log_determinants / 2 + is_known.sum(axis=0) * LOG_ROOT_TWO_PI
        return np.moveaxis(inverses * are_known, -1, 0)[patterns], constants[patterns]

    @cached_property
    def by_scores(self) -> Array:
        precisions, _ = self._by_row
        return np.einsum("njk,kn->jn", precisions, self.boxes.z[:, 0])

    @property
    def loss(self) -> Array:
        _, constants = self._by_row
        return constants + np.einsum("jn,jn->n", self.by_scores, self.boxes.z[:, 0]) / 2

    @cached_property
    def _covariance_slopes(self) -> Array:
        """The covariance's derivatives in the entries, (entries, size * size)."""
        size = len(self.boxes.z)
        units = np.eye(size**2).reshape(size, size, -1)
        slopes = self.lambda_of(self.entries[:, None]).by_entries((units + units.swapaxes(0, 1)) / 2)
        return slopes.reshape(-1, size**2)

    @cached_property
    def _by_covariance(self) -> Array:
        """Each row's derivatives in the covariance, (rows, size * size)."""
        precisions, _ = self._by_row
        u = self.by_scores.T
        return ((precisions - u[:, None] * u[:, :, None]) / 2).reshape(len(u), -1)

    def row_gradients(self) -> Array:
        return self._covariance_slopes @ self._by_covariance.T

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        return self.by_scores, self._covariance_slopes @ (weights @ self._by_covariance)

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        precisions, _ = self._by_row
        n_rows, size, _ = precisions.shape
        slopes = self._covariance_slopes

        # A change D of the covariance changes u by -P D u.
        mixed = []
        for j, jacobian in enumerate(weighted_jacobians):
            with_u = (jacobian[:, None] * self.by_scores).reshape(-1, n_rows)  # (parameters * size, rows)
            mixed.append(-slopes @ (with_u @ precisions[:, j]).reshape(len(jacobian), -1).T)

        # For two changes D and E, the second derivative is the trace of D P E (u u' - P / 2).
        flat = precisions.reshape(n_rows, -1)
        products = (flat.T * weights) @ (flat / 2 - 2 * self._by_covariance)
        in_covariance = products.reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1)
        hessian = slopes @ in_covariance @ slopes.T + self._through_curvature(weights)
        return SecondOrder(
            np.ascontiguousarray(np.moveaxis(precisions, 0, -1)), mixed, (hessian + hessian.T) / 2
        )

    def _through_curvature(self, weights: Array) -> Array:
        """The part (entries, entries) that the covariance's own curvature in Lambda adds, by differences."""
        size = len(self.boxes.z)
        count = len(self.entries)
        moved = self.entries[:, None] + DIFFERENCE_STEP * np.eye(count, count + 1, 1)
        by_covariance = (weights @ self._by_covariance).reshape(size, size, 1)
        gradients = self.lambda_of(moved).by_entries(np.repeat(by_covariance, count + 1, axis=2))
        return (gradients[:, 1:] - gradients[:, :1]) / DIFFERENCE_STEP
