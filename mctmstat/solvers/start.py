"""Starting values: linear margins, and the Lambda of their residuals' correlation."""

import numpy as np
from scipy import linalg, special

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.common.errors import MctmError, listing
from mctmstat.dependence.lambda_matrix import GaussianCopula
from mctmstat.margins.links import LINKS, Gumbel
from mctmstat.margins.margin import Margin
from mctmstat.model.model import INTERCEPT, Model
from mctmstat.normal.matrices import lower_entries
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.quadratic import BoundedSteps, Curvature

START_ROWS = 10_000


def linear_start(model: Model, rows: AnyRows, constraints: Constraints) -> Array:
    rows = rows.thinned(max(START_ROWS, 10 * model.lambdas.start))
    rows = rows.reweighted(rows.weights / rows.weights.sum())
    params = np.zeros(model.size)
    residuals = np.empty_like(rows.responses)
    known = rows.known
    for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
        weights = rows.weights * (known[j] + 1e-12)
        params[place], residuals[j] = _linear_margin(
            margin, rows.responses[j], rows.reweighted(weights / weights.sum())
        )
    residuals *= known

    if model.dependence_terms[:1] == (INTERCEPT,):
        entries = _lambda_entries(weighted_gram(residuals, rows.weights))
        params[model.lambdas][:: len(model.dependence_terms)] = entries
        if not model.marginal:
            deviations = GaussianCopula(entries, len(model.margins), marginal=False).deviations
            for place, deviation in zip(model.slices, deviations, strict=True):
                params[place] *= deviation
    params = np.maximum(params, 2 * model.floors)
    return _nearest_feasible(params, model, constraints) if model.fixed else params


def _linear_margin(margin: Margin, y: Array, rows: Rows) -> tuple[Array, Array]:
    """Least squares of the position on the shift covariates, and its standardized residuals."""
    t, root = margin.position(y), np.sqrt(rows.weights)
    if margin.is_ordinal:
        shares = np.r_[0, special.ndtr(margin.basis.abscissae), 1]
        t = special.ndtri((shares[:-1] + shares[1:]) / 2)[y.astype(int)]
    t = np.nan_to_num(t, posinf=1, neginf=0)  # an interval may end on the edge of a warp's domain
    regressors = np.vstack([np.ones_like(t), *([margin.shift(rows)] if margin.shift else [])])
    coefficients = np.linalg.lstsq((regressors * root).T, t * root, rcond=1e-8)[0]
    residuals = t - coefficients @ regressors
    deviation = max(float(np.linalg.norm(residuals * root)), 1e-6)
    if margin.is_ordinal:
        deviation = np.sqrt(deviation**2 + max(1 - rows.weights @ t**2, 0))  # with the spread within levels

    link = LINKS[margin.link]
    below, median, above = link.inverse(np.array([-1.0, 0.0, 1.0]))
    slope = (above - below) / 2 / deviation
    if isinstance(link, Gumbel):  # Newton would leave its doubly exponential tail one unit at a time
        slope = min(slope, 4 / max((link.sign * residuals).max(), 1e-6))
    theta = median + slope * (margin.basis.abscissae - coefficients[0])
    params = np.zeros(margin.size)
    params[margin.theta] = np.tile(np.diff(theta, prepend=0), margin.n_strata)
    params[margin.beta] = slope * coefficients[1:]
    return params, residuals / deviation


def _lambda_entries(correlation: Array) -> Array:
    size = len(correlation)
    np.fill_diagonal(correlation, 1 + 1e-4)
    factor = np.linalg.cholesky(correlation)
    lambda_matrix = linalg.solve_triangular(factor / np.diag(factor), np.eye(size), lower=True)
    return lambda_matrix[lower_entries(size)]


def _nearest_feasible(params: Array, model: Model, constraints: Constraints) -> Array:
    subspace, equations = constraints.subspace(), constraints.equations
    params = np.where(subspace.free, params, constraints.pinned)
    if len(equations):
        gaps = constraints.targets - equations @ params
        params[subspace.free] += np.linalg.lstsq(equations[:, subspace.free], gaps)[0]
        project = BoundedSteps(Curvature(np.eye(model.size), subspace), np.isfinite(model.floors))
        params += project(np.zeros((1, model.size)), (model.floors - params)[None])[0]
        if not np.allclose(equations @ params, constraints.targets, rtol=1e-9, atol=1e-7):
            thetas = listing(name for name in model.fixed if name.startswith("theta"))
            raise MctmError(f"The fixed values of {thetas} allow no increasing margin. Theta must rise.")
    return params
