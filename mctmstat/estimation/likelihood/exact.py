"""The loss of rows whose responses are all exact: the family's loss at the scores z, less log dz/dy.

Derivatives are taken row by row in z, and reach the margins' parameters by matrix products.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mctmstat.core.arrays import Array
from mctmstat.core.factored import Matrix, stacked
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.margin_state import MarginState
from mctmstat.model.copulas.mass import Mass
from mctmstat.model.margins.bases.thresholds import Thresholds
from mctmstat.model.model import Model

MANY_STEPS = 200


class ExactState:
    """The model on one chunk, at parameters (size,). A batch has only losses and a `gradient`."""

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

    def margin_row_gradients(self) -> list[Array]:
        """Each row's gradient in each margin's parameters, (those, rows)."""
        return [
            margin.row_gradients(by_z) for margin, by_z in zip(self.margins, self.mass.by_scores, strict=True)
        ]

    def row_gradients(self) -> Array:
        """Each row's gradient, which is minus its score: (size, rows)."""
        gradients = np.empty((self.model.size, self.z.shape[-1]))
        for place, margin, by_z in zip(self.model.slices, self.margins, self.mass.by_scores, strict=True):
            margin.row_gradients(by_z, out=gradients[place])
        gradients[self.model.family_slice] = self.mass.row_gradients()
        return gradients

    def factored_gradients(self) -> Matrix:
        """The `row_gradients`, in the form that the features have."""
        pairs = zip(self.margins, self.mass.by_scores, strict=True)
        blocks = [block for margin, by_z in pairs for block in margin.factored_gradients(by_z)]
        return stacked([*blocks, self.mass.row_gradients()])

    def gradient(self, weights: Array) -> Array:
        """The weighted sum of the rows' gradients. A batch has weights (replicates, rows)."""
        by_scores, of_family = self.mass.gradients(weights)
        pairs = zip(self.margins, by_scores, strict=True)
        blocks = [margin.gradient(by_z, weights) for margin, by_z in pairs]
        return np.concatenate([*blocks, of_family], axis=-1)

    def hessian(self, weights: Array) -> Array:
        """The weighted sum of the rows' Hessians, (size, size)."""
        slices = self.model.slices
        jacobians = [margin.score_jacobian for margin in self.margins]
        hessian = hessian_through_scores(self.model, self.mass, slices, jacobians, weights)
        for place, margin, by_z in zip(slices, self.margins, self.mass.by_scores, strict=True):
            hessian[place, place] += margin.direct_hessian(by_z, weights)
        return hessian


def hessian_through_scores(
    model: Model, mass: Mass, places: list[slice], jacobians: list[Array], weights: Array
) -> Array:
    """The part of the Hessian, (size, size), that comes from the curvature of the family's loss.

    Each direction has its margin's place among the parameters, and its derivatives in them, (those, rows).
    """
    family = model.family_slice
    weighted = [jacobian * weights for jacobian in jacobians]
    second = mass.second_order(weights, weighted)
    hessian = np.zeros((model.size, model.size))
    hessian[family, family] = second.family
    steps = [_n_steps(model, place) for place in places]
    left = [_differenced(*own) for own in zip(weighted, steps, strict=True)]
    right = [_differenced(*own) for own in zip(jacobians, steps, strict=True)]
    for i, place in enumerate(places):
        hessian[family, place] += second.mixed[i]
        if not model.family.fits_margins_first:
            hessian[place, family] += second.mixed[i].T
        for k, other_place in enumerate(places[: i + 1]):
            block = _product(left[i], second.scores[i, k], right[k])
            block = _summed(_summed(block, steps[i]).T, steps[k]).T
            if i == k:
                block /= 2  # its transpose is the other half
            hessian[place, other_place] += block
            hessian[other_place, place] += block.T
    return hessian


def _product(left: Any, curvature: Array, right: Any) -> Array:
    """`left @ diag(curvature) @ right.T`. It is cheaper to apply last a curvature that all rows share."""
    product = curvature * (left @ right.T) if np.ndim(curvature) == 0 else (left * curvature) @ right.T
    return product.toarray() if sparse.issparse(product) else product


# An ordinal response's steps are dense, but in each row only two neighbours differ.


def _n_steps(model: Model, place: slice) -> int:
    """The number of the margin's thresholds, if they are so many that it pays to take differences."""
    margin = model.margins[model.slices.index(place)]
    count = margin.theta.stop
    return (
        count if isinstance(margin.basis, Thresholds) and count >= max(MANY_STEPS, 0.8 * margin.size) else 0
    )


def _differenced(jacobian: Array, n_steps: int) -> Any:
    if not n_steps:
        return jacobian
    differences = jacobian.copy()
    differences[: n_steps - 1] -= jacobian[1:n_steps]
    places = np.flatnonzero(differences != 0)
    return sparse.csr_array(
        (differences.ravel()[places], np.divmod(places, jacobian.shape[1])), jacobian.shape
    )


def _summed(block: Array, n_steps: int) -> Array:
    """With those differences undone, in place."""
    if n_steps:
        block[:n_steps] = block[:n_steps][::-1].cumsum(axis=0)[::-1]
    return block
