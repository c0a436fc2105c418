"""Starting values: linear margins, and the family's own start from their residuals."""

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.errors import MctmError, listing
from mctmstat.core.factored import Gram, stacked
from mctmstat.core.parameters import THETA
from mctmstat.core.rows import AnyRows, Rows
from mctmstat.core.wide_blocks import WIDE_BLOCK
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.quadratic import BoundedSteps, Curvature
from mctmstat.model.margins.links import LINKS
from mctmstat.model.margins.margin import Margin
from mctmstat.model.margins.massed import MassedMargin
from mctmstat.model.model import Model

# The start uses a sample of this many rows, or of more for a wide model.
START_ROWS = 10_000
START_ROWS_PER_PARAMETER = 10
MISSING_WEIGHT = 1e-12  # keeps the weights from being all zero, should the sample lack a response
COLLINEAR = 1e-8  # least squares ignores singular values below this share of the largest
LEAST_DEVIATION = 1e-6  # of the residuals, so that a perfect regression gives a finite slope


def linear_start(model: Model, rows: AnyRows, constraints: Constraints) -> Array:
    """Feasible working parameters, (size,), from a sample of the rows."""
    rows = rows.thinned(max(START_ROWS, START_ROWS_PER_PARAMETER * model.margins_size))
    rows = rows.reweighted(rows.weights / rows.weights.sum())
    known = rows.known
    params = np.zeros(model.size)
    residuals = np.empty_like(rows.responses)
    for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
        weights = rows.weights * (known[j] + MISSING_WEIGHT)
        known_rows = rows.reweighted(weights / weights.sum())
        y = rows.responses[j]
        at_masses = margin.is_mass(y) | margin.is_mass(np.nextafter(y, np.inf))
        is_censored = bool((known[j] & ~rows.exact[j] & ~at_masses).any())
        params[place], residuals[j] = _linear_margin(margin, y, known_rows, is_censored)
    residuals *= known  # a missing value says nothing of the dependence

    params[model.family_slice], factors = model.family.start(residuals, rows.weights)
    for place, factor in zip(model.slices, factors, strict=True):
        params[place] *= factor
    params = np.maximum(params, 2 * constraints.floors)  # clear of the bounds
    if model.parameters.fixed():
        return _nearest_feasible(params, model, constraints)
    return params


def _linear_margin(margin: Margin, y: Array, rows: Rows, is_censored: bool) -> tuple[Array, Array]:
    """A linear margin's parameters `(margin.size,)`, and its standardized residuals `(rows,)`.

    The rows' weights must add up to 1.
    """
    t, hidden_variance = margin.starting_positions(y, rows.weights)
    curve = margin.basis.abscissae
    if isinstance(margin, MassedMargin) and not is_censored:  # a line would be far from its jumps
        t, curve = margin.empirical_scores(y, rows.weights)
        hidden_variance = max(1 - rows.weights @ t**2, 0)
    coefficients, residuals = _regress_on_shift(margin, t, rows)
    deviation = max(float(np.sqrt(residuals**2 @ rows.weights)), LEAST_DEVIATION)
    deviation = np.sqrt(deviation**2 + hidden_variance)

    # The line takes the residuals' centre and deviation to those of the link's distribution.
    link = LINKS[margin.link]
    below, median, above = link.inverse(np.array([-1.0, 0.0, 1.0]))
    link_deviation = (above - below) / 2
    slope = min(link_deviation / deviation, link.steepest_start(residuals))
    coefficients = slope * coefficients
    residuals = residuals / deviation
    if margin.offset:  # the intercept and the shift take up what they can of it
        of_offset, _ = _regress_on_shift(margin, margin.offset(rows)[0], rows)
        coefficients -= of_offset
    theta = median + slope * curve - coefficients[0]
    increments = np.diff(theta, prepend=0)  # the working parameters: a first value, then the rises

    params = np.zeros(margin.size)
    params[margin.theta] = np.tile(increments, margin.n_strata)
    params[margin.beta] = coefficients[1:]
    return params, residuals


def _regress_on_shift(margin: Margin, t: Array, rows: Rows) -> tuple[Array, Array]:
    """Weighted least squares of positions `(rows,)` on an intercept and the shift covariates.

    Returns the coefficients with the intercept first, and the residuals.
    """
    shift = margin.shift
    if shift and len(shift) >= WIDE_BLOCK and not shift.curves:
        return _regress_on_wide(shift, t, rows)
    regressors = np.ones((1, len(t)))
    if shift:  # its splines start at zero
        free = slice(shift.n_unpenalized)
        white = shift.whitening[free, free] @ (shift.unpenalized_columns(rows) - shift.centre[free, None])
        regressors = np.vstack([regressors, white])
    root_weights = np.sqrt(rows.weights)
    coefficients = np.zeros(1 + len(shift or ()))
    fitted = np.linalg.lstsq((regressors * root_weights).T, t * root_weights, rcond=COLLINEAR)[0]
    coefficients[: len(fitted)] = fitted
    return coefficients, t - fitted @ regressors


def _regress_on_wide(shift: Covariates, t: Array, rows: Rows) -> tuple[Array, Array]:
    """The same regression by the normal equations. A ridge stands in for any level that the rows lack."""
    regressors = stacked([np.ones((1, len(t))), shift.factored(rows)])
    gram = Gram.of(stacked([t[None], regressors]), rows.weights).matrix()
    factor = linalg.cho_factor(gram[1:, 1:] + COLLINEAR * np.eye(len(gram) - 1), check_finite=False)
    coefficients = linalg.cho_solve(factor, gram[1:, 0], check_finite=False)
    return coefficients, t - coefficients @ regressors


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
    no_gradient = np.zeros((1, model.size))
    step_floors = constraints.floors - params
    params += project(no_gradient, step_floors[None])[0]
    if not np.allclose(equations @ params, constraints.targets, rtol=1e-9, atol=1e-7):
        thetas = listing(parameter.name for parameter in model.parameters.fixed(THETA))
        raise MctmError(f"The fixed values of {thetas} allow no increasing margin. Theta must rise.")
    return params
