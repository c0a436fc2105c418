"""A cheap guess at a mixture's inverse Hessian, with which a step is much like one of EM."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.estimation.likelihood.general import PlainState
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.quadratic import Curvature
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.mixture.components import entries_for
from mctmstat.model.copulas.mixture.mass import MixtureMass
from mctmstat.model.copulas.mixture.prior import shaping_rows
from mctmstat.model.model import Model

RIDGE = 1e-3
DAMPING = 0.5  # since the margins and the components may both correct the same misfit


def rough_inverse(here: PlainState, params: Array) -> Array:
    """The guess (size, size), for a mixture without an anchor whose raw components are standardized."""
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
    margin_moves = subspace.extend(subspace.reduce(_by_scalings(model, params)))
    scaling_slopes = here.mass.standardization.scaling_slopes
    with_scalings = inverse[family, family] @ scaling_slopes.T
    inverse[margins, margins] += margin_moves @ (scaling_slopes @ with_scalings) @ margin_moves.T
    inverse[family, margins] = with_scalings @ margin_moves.T
    inverse[margins, family] = inverse[family, margins].T
    inverse *= DAMPING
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
    """Blocks of the inverse complete-data information: each component's logits, then its entries."""
    components = mass.standardization.standard
    rows, columns, is_diagonal = entries_for(components.size)
    terms = np.broadcast_to(mass.terms, (len(mass.terms), len(weights)))
    blocks = []
    for matrix, member_weights in zip(components.matrices, mass.memberships * weights, strict=True):
        blocks.append(np.linalg.inv(weighted_gram(terms, member_weights) + np.eye(len(terms))))
        # For changes X @ matrix, the information in the entries of X is diagonal.
        changes = (rows[:, None] == rows) * matrix[np.ix_(columns, columns)]
        imaginary_rows = np.where(columns == 0, 1, shaping_rows(components.size))
        counts = (member_weights.sum() + imaginary_rows) * (1 + is_diagonal)
        blocks.append(weighted_gram(changes.T, 1 / counts))
    return blocks


def _by_scalings(model: Model, params: Array) -> Array:
    """The moves (margins_size, 2 * responses) that take each score to `(z - mean) / deviation`."""
    size = len(model.margins)
    slopes = np.zeros((model.margins_size, 2 * size))
    for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
        slopes[place, j][margin.theta][:: margin.basis.order + 1] = -1
        slopes[place, size + j] = -params[place]
        slopes[place, size + j][margin.gamma] = 0
    return slopes
