"""Starting values: linear margins, and the family's own start from their residuals."""

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, listing
from mctmstat.margins.links import LINKS
from mctmstat.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.parameters.table import THETA
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.quadratic import BoundedSteps, Curvature

START_ROWS = 10_000


def linear_start(model: Model, rows: AnyRows, constraints: Constraints) -> Array:
    """Feasible working parameters, (size,), from a sample of the rows."""
    rows = rows.thinned(max(START_ROWS, 10 * model.margins_size))
    rows = rows.reweighted(rows.weights / rows.weights.sum())
    known = rows.known
    params = np.zeros(model.size)
    residuals = np.empty_like(rows.responses)
    for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
        weights = rows.weights * (known[j] + 1e-12)  # never all zero, though the sample may lack the response
        own_rows = rows.reweighted(weights / weights.sum())
        params[place], residuals[j] = _linear_margin(margin, rows.responses[j], own_rows)
    residuals *= known

    params[model.family_slice], factors = model.family.start(residuals, rows.weights)
    for place, factor in zip(model.slices, factors, strict=True):
        params[place] *= factor
    params = np.maximum(params, 2 * constraints.floors)
    if model.parameters.fixed():
        return _nearest_feasible(params, model, constraints)
    return params


def _linear_margin(margin: Margin, y: Array, rows: Rows) -> tuple[Array, Array]:
    """The margin's parameters by least squares on the shift covariates, and its standardized residuals."""
    t, hidden_variance = margin.starting_positions(y, rows.weights)
    regressors = np.ones((1, len(t)))
    if margin.shift:
        regressors = np.vstack([regressors, margin.shift(rows)])
    root = np.sqrt(rows.weights)
    coefficients = np.linalg.lstsq((regressors * root).T, t * root, rcond=1e-8)[0]
    residuals = t - coefficients @ regressors
    deviation = max(float(np.linalg.norm(residuals * root)), 1e-6)
    deviation = np.sqrt(deviation**2 + hidden_variance)

    link = LINKS[margin.link]
    below, median, above = link.inverse(np.array([-1.0, 0.0, 1.0]))
    slope = min((above - below) / 2 / deviation, link.steepest_start(residuals))
    theta = median + slope * (margin.basis.abscissae - coefficients[0])
    params = np.zeros(margin.size)
    params[margin.theta] = np.tile(np.diff(theta, prepend=0), margin.n_strata)
    params[margin.beta] = slope * coefficients[1:]
    return params, residuals / deviation


def _nearest_feasible(params: Array, model: Model, constraints: Constraints) -> Array:
    """The nearest parameters that have the fixed values and stay above their floors."""
    subspace = constraints.subspace()
    equations = constraints.equations
    params = np.where(subspace.free, params, constraints.pinned)
    if not len(equations):
        return params
    gaps = constraints.targets - equations @ params
    params[subspace.free] += np.linalg.lstsq(equations[:, subspace.free], gaps)[0]

    # With no gradient and a unit Hessian, the best step above the floors is the projection onto them.
    project = BoundedSteps(Curvature(np.eye(model.size), subspace), np.isfinite(constraints.floors))
    params += project(np.zeros((1, model.size)), (constraints.floors - params)[None])[0]
    if not np.allclose(equations @ params, constraints.targets, rtol=1e-9, atol=1e-7):
        thetas = listing(parameter.name for parameter in model.parameters.fixed(THETA))
        raise MctmError(f"The fixed values of {thetas} allow no increasing margin. Theta must rise.")
    return params
