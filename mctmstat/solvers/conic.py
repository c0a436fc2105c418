"""The fast case by a sequence of convex problems in cvxpy. It suits coresets, and checks Newton.

Each problem linearizes Lambda h in theta and Lambda together, and keeps the logarithms exact. It works
in the conditional parametrization, where nothing else is nonlinear.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.dependence.gaussian import Gaussian
from mctmstat.likelihood.fast import FastLikelihood
from mctmstat.likelihood.features import Features
from mctmstat.model.model import Model
from mctmstat.model.traits import traits, uncovered
from mctmstat.rows.rows import Rows
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.newton import Solution

MAX_CONES = 200_000  # one for each row and response
MAX_SOLVES = 100
TOLERANCE = 1e-10  # on the gain in log-likelihood for each unit of weight
NEAR_FLOOR = 1e-5  # an interior-point solver approaches a bound, and never reaches it


def sequential_conic(model: Model, rows: Rows, start: Array, on_step: Callable[[], object]) -> Solution:
    _check_covered(model, rows)
    conditional = replace(model, family=replace(_family(model), conditional=True))
    features = Features.of(conditional, rows)
    shares = rows.weights / rows.weights.sum()
    likelihood = FastLikelihood(conditional, rows.reweighted(shares), features)
    params, converged, solves = start * _scales(model, start), False, 0
    while not converged and solves < MAX_SOLVES:
        solves += 1
        step = _convex_step(
            likelihood, features, shares, params, model.parameters.floors * _scales(model, params)
        )
        if step is None:
            break
        lengths = np.append(0.5 ** np.arange(12), 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            losses = np.nan_to_num(
                [likelihood.loss(params + length * step) for length in lengths], nan=np.inf
            )
        params = params + lengths[losses.argmin()] * step
        converged = bool(losses[-1] - losses.min() < TOLERANCE)
        on_step()
    params = params / _scales(model, params)
    params = np.where(params < model.parameters.floors + NEAR_FLOOR, model.parameters.floors, params)
    return Solution(params, FastLikelihood(model, rows).loss(params), converged, solves)


def _check_covered(model: Model, rows: Rows) -> None:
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
    scales = np.ones(model.size)
    for place, scale in zip(model.slices, _family(model).at(params[model.family_slice]).scales, strict=True):
        scales[place] = scale
    return scales


def _convex_step(
    likelihood: FastLikelihood, features: Features, shares: Array, params: Array, floors: Array
) -> Array | None:
    model = likelihood.model
    # A square root of the Gram matrix stands for the rows: it gives the same sums of squares.
    values, vectors = np.linalg.eigh(likelihood.gram)
    root = (vectors * np.sqrt(values.clip(0))).T
    h = np.stack([root[:, place] @ params[place] for place in model.slices], axis=1)
    lambda_matrix = _family(model).at(params[model.family_slice]).lambda_matrix

    step = cp.Variable(model.size)
    moved = params + step
    new_h = cp.vstack([root[:, place] @ moved[place] for place in model.slices])
    loss = 0
    for j, (margin, part, place) in enumerate(
        zip(model.margins, features.margins, model.slices, strict=True)
    ):
        residual = lambda_matrix[j] @ new_h
        if j and model.family.n_parameters:
            residual += h[:, :j] @ step[model.family_slice][j * (j - 1) // 2 : j * (j + 1) // 2]
        slopes, ties = np.unique(part.slopes.T, axis=0, return_inverse=True)
        log_slopes = cp.log(slopes @ moved[place][margin.theta])
        loss += cp.sum_squares(residual) / 2 - np.bincount(ties.ravel(), shares) @ log_slopes
    bounded, pinned = np.isfinite(floors), ~np.isnan(Constraints.of(model).pinned)
    conditions = [moved[bounded] >= floors[bounded], *([step[pinned] == 0] if pinned.any() else [])]
    problem = cp.Problem(cp.Minimize(loss), conditions)
    # Clarabel now and then stalls on exponential cones; shorter steps get it past that.
    for fraction in (0.99, 0.8, 0.5):
        try:
            with warnings.catch_warnings(action="ignore"):  # the line search judges an inaccurate step
                problem.solve(solver=cp.CLARABEL, max_step_fraction=fraction)
        except cp.SolverError:
            continue
        if step.value is not None:
            return np.where(pinned, 0, np.maximum(step.value, floors - params))
    return None
