"""The loss of rows whose responses are all exact: the family's loss at the scores z, less log dz/dy.

Derivatives are taken row by row in z, and reach the margins' parameters by matrix products.
"""

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.margin_state import MarginState


class ExactState:
    """The model on one chunk, at parameters (size,). `gradient` also serves (replicates, size)."""

    def __init__(self, features: Features, params: Array) -> None:
        model = features.model
        self.model = model
        self.features = features
        self.margins = [
            MarginState(margin, part, params[..., place])
            for margin, part, place in zip(model.margins, features.margins, model.slices, strict=True)
        ]
        self.z = np.stack([margin.z for margin in self.margins])
        self.mass = model.family.exact_mass(params[..., model.family_slice], self.z, features.rows)

    def row_losses(self) -> Array:
        """Each row's loss, (rows,)."""
        log_slopes = sum(margin.log_slope for margin in self.margins) + self.features.log_jacobian
        return self.mass.loss - log_slopes

    def row_gradients(self) -> Array:
        """Each row's gradient, which is minus its score: (size, rows)."""
        blocks = [margin.row_gradients(self.mass.pull[j]) for j, margin in enumerate(self.margins)]
        if self.model.family.n_parameters:
            blocks.append(self.mass.row_gradients())
        return np.concatenate(blocks)

    def gradient(self, weights: Array) -> Array:
        """The weighted sum of the rows' gradients. A batch has weights (replicates, rows)."""
        blocks = [margin.gradient(self.mass.pull[j], weights) for j, margin in enumerate(self.margins)]
        if self.model.family.n_parameters:
            blocks.append(self.mass.gradient(weights))
        return np.concatenate(blocks, axis=-1)

    def hessian(self, weights: Array) -> Array:
        """The weighted sum of the rows' Hessians, (size, size). It is built below the diagonal."""
        model = self.model
        family = model.family_slice
        hessian = np.zeros((model.size, model.size))
        jacobians = [margin.score_jacobian for margin in self.margins]
        for j, place in enumerate(model.slices):
            weighted = jacobians[j] * weights
            for k in range(j + 1):
                hessian[place, model.slices[k]] = _product(weighted, self.mass.curvature(j, k), jacobians[k])
            hessian[place, place] += self.margins[j].own_hessian(self.mass.pull[j], weights)
            if model.family.n_parameters:
                hessian[family, place] = self.mass.mixed(j, weighted)
        if model.family.n_parameters:
            hessian[family, family] = self.mass.hessian(weights)
        return np.tril(hessian) + np.tril(hessian, -1).T


def _product(left: Array, curvature: Array, right: Array) -> Array:
    """`left @ diag(curvature) @ right.T`. It is cheaper to apply last a curvature that all rows share."""
    if np.ndim(curvature) == 0:
        return curvature * (left @ right.T)
    return (left * curvature) @ right.T
