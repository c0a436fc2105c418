"""A cheap guess at a mixture's inverse Hessian, with which a step is much like one of EM."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.dependence.gaussian import Gaussian
from mctmstat.dependence.mixture.components import entries_for
from mctmstat.dependence.mixture.mass import MixtureMass
from mctmstat.dependence.mixture.prior import shaping_rows
from mctmstat.likelihood.general import PlainState
from mctmstat.model.model import Model
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.quadratic import Curvature

RIDGE = 1e-3
CAUTION = 0.5  # the margins and the components may both mend the same misfit


def rough_inverse(here: PlainState, params: Array) -> Array:
    """(size, size), for a mixture without an anchor whose raw components are standard."""
    model = here.model
    weights = here.features.rows.weights
    assert isinstance(here.mass, MixtureMass)
    margins_alone = replace(model, family=Gaussian(model.family.size, independent=True))
    subspace = Constraints.of(margins_alone).subspace()
    gradients = np.concatenate(here.margin_row_gradients())
    outer = weighted_gram(gradients, weights) + np.eye(len(gradients))
    inverse = linalg.block_diag(
        Curvature(outer, subspace, RIDGE).inverse(), *_of_components(here.mass, weights)
    )

    # A step in the components changes their standardization. The margins must follow, or the scores of a
    # narrow component would leave it.
    margins = slice(model.margins_size)
    family = model.family_slice
    following = subspace.extend(subspace.reduce(_by_scalings(model, params)))
    scaling_slopes = here.mass.standardization.scaling_slopes
    with_scalings = inverse[family, family] @ scaling_slopes.T
    inverse[margins, margins] += following @ (scaling_slopes @ with_scalings) @ following.T
    inverse[family, margins] = with_scalings @ following.T
    inverse[margins, family] = inverse[family, margins].T
    inverse *= CAUTION
    return _with_curves(inverse, model, weights.sum())


def _with_curves(inverse: Array, model: Model, weight: float) -> Array:
    """The inverse once the curves' penalty, which can be far stiffer than the rows, joins the Hessian."""
    if not model.curves:
        return inverse
    places = np.concatenate([curve.penalized for curve in model.curves])
    penalty = weight * model.smoothing_matrix[np.ix_(places, places)].toarray()
    columns = inverse[:, places]
    # Woodbury's identity, in the form that allows a singular penalty.
    middle = np.linalg.solve(np.eye(len(places)) + penalty @ columns[places], penalty)
    return np.asarray(inverse - columns @ middle @ columns.T)


def _of_components(mass: MixtureMass, weights: Array) -> list[Array]:
    """The inverse information, were the memberships known: for each component's logits, then its entries."""
    components = mass.standardization.standard
    rows, columns, is_diagonal = entries_for(components.size)
    terms = np.broadcast_to(mass.terms, (len(mass.terms), len(weights)))
    blocks = []
    for matrix, own in zip(components.matrices, mass.memberships * weights, strict=True):
        blocks.append(np.linalg.inv(weighted_gram(terms, own) + np.eye(len(terms))))
        # For changes X @ matrix, the information in the entries of X is diagonal.
        changes = (rows[:, None] == rows) * matrix[np.ix_(columns, columns)]
        counts = (own.sum() + np.where(columns == 0, 1, shaping_rows(components.size))) * (1 + is_diagonal)
        blocks.append(weighted_gram(changes.T, 1 / counts))
    return blocks


def _by_scalings(model: Model, params: Array) -> Array:
    """How the margins' parameters take each score to `(z - mean) / deviation`: (those, 2 * responses)."""
    size = len(model.margins)
    slopes = np.zeros((model.margins_size, 2 * size))
    for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
        slopes[place, j][margin.theta][:: margin.basis.order + 1] = -1
        slopes[place, size + j] = -params[place]
        slopes[place, size + j][margin.gamma] = 0
    return slopes
