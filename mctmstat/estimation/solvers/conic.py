"""The fast case by a sequence of convex problems in cvxpy. It suits coresets, and checks Newton.

Each problem linearizes Lambda h in theta and Lambda together, and keeps the logarithms exact: alternating
between the two converges far too slowly. It works in the conditional parametrization, where nothing else is
nonlinear.

Parameters, floors and steps have the shape `(size,)`.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.progress import count_step
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.line_search import line_search
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.gaussian.lambda_matrix import entries_in_row
from mctmstat.model.model import Model
from mctmstat.model.traits import traits, uncovered

MAX_CONES = 200_000  # one for each row and response
MAX_SOLVES = 100
TOLERANCE = 1e-10  # on the gain in log-likelihood for each unit of weight
NEAR_FLOOR = 1e-5  # an interior-point solver approaches a bound, and never reaches it
# Clarabel now and then stalls on exponential cones; shorter steps of its own get it past that.
CLARABEL_STEP_FRACTIONS = (0.99, 0.8, 0.5)


def sequential_conic(model: Model, rows: Rows, start: Array) -> Solution:
    """Minimize the loss from a feasible start, by convex steps with a line search."""
    _check_covered(model, rows)
    conditional_family = replace(_family(model), conditional=True)
    conditional = replace(model, family=conditional_family)
    features = Features.of(conditional, rows)
    shares = rows.weights / rows.weights.sum()
    likelihood = FastLikelihood(conditional, rows.reweighted(shares), features)
    floors = model.parameters.floors

    params = start * _scales(model, start)
    converged = False
    solves = 0
    while not converged and solves < MAX_SOLVES:
        solves += 1
        step = _convex_step(likelihood, features, shares, params, floors * _scales(model, params))
        if step is None:
            break
        params, gain = _next_point(likelihood, params, step)
        converged = gain < TOLERANCE
        count_step()

    params = params / _scales(model, params)
    params = np.where(params < floors + NEAR_FLOOR, floors, params)
    loss = FastLikelihood(model, rows).loss(params)
    return Solution(params, loss, converged, solves)


def _check_covered(model: Model, rows: Rows) -> None:
    """Refuse a model that this solver cannot express, or too many rows."""
    causes = uncovered("cvxpy", traits(model))
    if causes:
        raise MctmError(f'solver="cvxpy" does not cover {" or ".join(causes)}. Use solver="newton".')
    if rows.responses.size > MAX_CONES:
        raise MctmError(
            f'solver="cvxpy" takes at most {MAX_CONES // len(model.margins):,} rows for this model, not '
            f'{len(rows):,}. Fit a coreset, or use solver="newton".'
        )


def _family(model: Model) -> Gaussian:
    assert isinstance(model.family, Gaussian)
    return model.family


def _scales(model: Model, params: Array) -> Array:
    """The factors that take the model's parameters to the conditional parametrization."""
    margin_scales = _family(model).at(params[model.family_slice]).scales
    scales = np.ones(model.size)
    for place, scale in zip(model.slices, margin_scales, strict=True):
        scales[place] = scale
    return scales


def _next_point(likelihood: FastLikelihood, params: Array, step: Array) -> tuple[Array, float]:
    """The point along the step that the line search accepts, or else this one, and the fall in the loss."""
    loss, gradient, _ = likelihood.expand(params)

    def try_length(length: float) -> tuple[float, tuple[Array, float]]:
        trial = params + length * step
        rise = likelihood.loss(trial) - loss
        return rise, (trial, -rise)

    with np.errstate(invalid="ignore", divide="ignore"):
        found = line_search(try_length, min(float(gradient @ step), 0), share=0.25, most_trials=12)
    return found or (params, 0.0)


def _convex_step(
    likelihood: FastLikelihood, features: Features, shares: Array, params: Array, floors: Array
) -> Array | None:
    """The step that minimizes the linearized loss above the floors. None if the solver finds none."""
    step = cp.Variable(likelihood.model.size)
    moved = params + step
    loss = _linearized_loss(likelihood, features, shares, params, step, moved)

    bounded = np.isfinite(floors)
    pinned = ~np.isnan(Constraints.of(likelihood.model).pinned)
    conditions = [moved[bounded] >= floors[bounded]]
    if pinned.any():
        conditions.append(step[pinned] == 0)

    # Not by `solve`, which warns of an inaccurate step. The line search judges that.
    problem = cp.Problem(cp.Minimize(loss), conditions)
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    for fraction in CLARABEL_STEP_FRACTIONS:
        found = chain.solve_via_data(problem, data, solver_opts={"max_step_fraction": fraction})
        value = chain.invert(found, inverse).primal_vars.get(step.id)
        if value is not None:  # it meets the conditions only to the solver's tolerance
            above_floors = np.maximum(value, floors - params)
            return np.where(pinned, 0, above_floors)
    return None


def _linearized_loss(
    likelihood: FastLikelihood, features: Features, shares: Array, params: Array, step: Any, moved: Any
) -> Any:
    """The loss at `moved = params + step` as a convex expression. `shares` `(rows,)` weigh the rows."""
    model = likelihood.model
    lambda_matrix = _family(model).at(params[model.family_slice]).lambda_matrix

    # A square root of the Gram matrix stands for the rows: it gives the same sums of squares.
    values, vectors = np.linalg.eigh(likelihood.gram)
    root = (vectors * np.sqrt(values.clip(0))).T
    h = np.stack([root[:, place] @ params[place] for place in model.slices], axis=1)  # (rows, responses)
    new_h = cp.vstack([root[:, place] @ moved[place] for place in model.slices])  # (responses, rows)

    loss = 0
    for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
        residual = lambda_matrix[j] @ new_h
        if j > 0 and model.family.n_parameters:
            residual += h[:, :j] @ step[model.family_slice][entries_in_row(j)]
        # Rows with the same slopes share one cone.
        slopes, ties = np.unique(features.margins[j].slopes.T, axis=0, return_inverse=True)
        tied_shares = np.bincount(ties.ravel(), shares)
        log_slopes = cp.log(slopes @ moved[place][margin.theta])
        loss += cp.sum_squares(residual) / 2 - tied_shares @ log_slopes
    return loss
