"""The estimate where margins come first: each margin alone, and then the copula at their scores."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import (
    CHUNK_ROWS,
    AnyRows,
    Rows,
    View,
    read_sample,
    rows_that_fit,
    without_repeats,
)
from mctmstat.estimation.likelihood import RowLikelihood, likelihood
from mctmstat.estimation.likelihood.general import GeneralLikelihood
from mctmstat.estimation.likelihood.scores import ScoreLikelihood, Scores
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.estimation.solvers.quadratic import BoundedSteps, Curvature, ridged_curvatures
from mctmstat.estimation.solvers.quasi_newton import refine
from mctmstat.model.copulas.family import Family
from mctmstat.model.copulas.flexible.family import Flexible
from mctmstat.model.model import Model

MANY_ROWS = 20_000  # beyond which the start is from a sample, and a pass is worth saving
HESSIAN_WORK = 2e9  # rows times squared parameters, beyond which the steps take their Hessian from a sample
BOXED_WORK = 50  # an inexact row's Hessian, against an exact one's
MOST_SAMPLED_ROWS = 400_000
# The log-likelihood that may be left. It puts every estimate within 0.05 of its standard error, and on many
# rows within 0.2, nearly all of it in the components' least determined directions.
LOOSE_GAIN, ROUGH_GAIN = 1e-3, 0.02
PRECISE_HESSIANS = 5
MOST_ROUNDS = 40
LEAST_LENGTH = 1 / 8  # of a round's step, which is shortened while the rounds lose ground
FEW_GAPS = 0.05  # as a share of the rows, with which a margin alone is a good start


def coupling(model: Model, params: Array, slope: Array) -> Array | None:
    """The matrix that takes the equations' values to a gradient for `model.within_stages(slope)`.

    A Newton step by those two is then the step by the whole slope, (params, params). None if they are one.
    """
    if not model.family.fits_margins_first:
        return None
    blocks = model.within_stages(slope)
    constraints = Constraints.of(model)
    felt = slice(model.size if model.cuts else model.margins_size)  # the parameters that other stages feel
    is_held = constraints.active(params)
    is_held[felt.stop :] = True
    for curvature, _ in ridged_curvatures(blocks, constraints.subspace(is_held)):
        through = curvature.solve((slope - blocks).T)[felt].T
        matrix = np.eye(model.size)
        matrix[:, felt] -= through @ np.linalg.inv(matrix[felt, felt] + through[felt])
        return matrix
    return np.full_like(slope, np.nan)


# The first stage


def _narrowed(j: int, inexact: bool, rows: Rows) -> Rows:
    one = rows.of_responses([j])
    return one if inexact else replace(one, bounds=None)


def margins_alone(model: Model, rows: AnyRows) -> list[RowLikelihood]:
    """The likelihood of each margin on its own."""
    is_inexact = np.array([margin.is_discrete for margin in model.margins])
    if model.inexact:
        (counts,) = rows.total(lambda chunk: ((~chunk.exact).sum(axis=1),), 16 * CHUNK_ROWS)
        is_inexact |= counts > 0
    likelihoods = []
    for j, inexact in enumerate(is_inexact.tolist()):
        narrowed = partial(_narrowed, j, inexact)
        own = narrowed(rows) if isinstance(rows, Rows) else View(rows, narrowed, len(rows), rows.weight)
        likelihoods.append(likelihood(model.alone(j, inexact), own))
    return likelihoods


def has_few_gaps(rows: AnyRows) -> Array:
    """A mask (responses,) of those that lack so few values that a fit alone has little bias."""
    return np.asarray(rows.thinned(MANY_ROWS).known.mean(axis=1) > 1 - FEW_GAPS)


# The second stage


def family_constraints(family: Family) -> Constraints:
    """Those on a family's parameters, of which none is fixed."""
    rows = family.parameters([""] * family.size)
    floors = np.array([parameter.floor for parameter in rows])
    unguarded = np.zeros(len(rows), dtype=bool)
    return Constraints(floors, unguarded, np.full(len(rows), np.nan), np.empty((0, len(rows))), np.empty(0))


def copula_estimate(model: Model, params: Array, rows: AnyRows) -> Solution:
    """The family's parameters at the margins' among `params` (size,), from a start at the others."""
    assert isinstance(model.family, Flexible)
    family = model.family.second_stage
    of_margins, start = np.split(params, [model.margins_size])
    constraints = family_constraints(family)
    some = rows.thinned(MANY_ROWS)
    boxed_share = 1 - (some.exact | model.at_slight_masses(some)).all(axis=0).mean()
    affordable = int(HESSIAN_WORK / family.n_parameters**2 / (1 + BOXED_WORK * boxed_share))
    enough = min(max(affordable, 20 * family.n_parameters), MOST_SAMPLED_ROWS)
    sample = None
    if len(rows) > 2 * enough:  # most steps are then taken on a sample, which also gives the Hessian
        sample = Scores.of(model, of_margins, read_sample(rows, enough / len(rows)))
        if enough > 2 * MANY_ROWS:
            rough = ScoreLikelihood(family, sample, is_rough=True)
            start = refine(rough, constraints, start, ROUGH_GAIN / enough).params

    second = ScoreLikelihood(family, Scores.of(model, of_margins, rows), sample)
    if sample is not None or len(rows) > MANY_ROWS:
        return refine(replace(second, is_rough=True), constraints, start, ROUGH_GAIN / len(rows))
    if not model.cuts and (boxed_share == 0 or family.size == 2):  # where full precision costs little
        solution = refine(second, constraints, start, most_hessians=PRECISE_HESSIANS)
        if solution.converged:
            return solution
        start = solution.params
    return refine(second, constraints, start, LOOSE_GAIN / len(rows))


# Both


def estimate_in_stages(model: Model, rows: AnyRows, start: Array, solve: Callable[..., Solution]) -> Solution:
    """The estimate from a start (size,). `solve` is `estimate`, for a single margin."""
    if not isinstance(rows, Rows) and len(rows) <= rows_that_fit(rows):
        rows = read_sample(rows)
    params = Constraints.of(model).clip(start)
    stages = []
    alone = margins_alone(model, rows)
    starts_alone = has_few_gaps(rows) & (len(rows) > MANY_ROWS)
    for own, name, place, is_near in zip(alone, model.responses, model.slices, starts_alone, strict=True):
        if name not in model.cuts or is_near:
            found = solve(own, start=params[place]) if len(rows) <= MANY_ROWS else None
            if found is None or not found.converged:
                found = solve(own)
            params[place] = found.params
            stages.append(found)
    distinct = without_repeats(rows)
    if isinstance(distinct, Rows):
        distinct = distinct.by_pattern()
    if model.cuts:
        stages.append(_with_missing_values(model, params, distinct))
        params = stages[-1].params
    else:
        stages.append(copula_estimate(model, params, distinct))
        params[model.family_slice] = stages[-1].params
    with np.errstate(all="ignore"):
        loss = GeneralLikelihood(model, distinct).loss(params)
    converged = all(stage.converged for stage in stages) and bool(np.isfinite(loss))
    return Solution(params, loss, converged, max(stage.iterations for stage in stages))


def _with_missing_values(model: Model, start: Array, rows: AnyRows) -> Solution:
    """In turn: the copula's estimate, and a Newton step of the margins whose equations depend on it."""
    equations = GeneralLikelihood(model, rows)
    constraints = Constraints.of(model)
    is_moving = np.repeat([name in model.cuts for name in model.responses], [m.size for m in model.margins])
    is_moving = np.pad(is_moving, (0, model.family.n_parameters))
    params = start.copy()
    gains = [np.inf, np.inf]
    length = 1.0
    for count in range(1, MOST_ROUNDS + 1):
        second = copula_estimate(model, params, rows)
        params[model.family_slice] = second.params
        with np.errstate(all="ignore"):
            if not gains[-1] < gains[-2] / 10:  # else the last slope still serves
                _, values, slope = equations.expand(params)
                to_gradient = coupling(model, params, slope)
                curvature = _curvature(model.within_stages(slope), constraints, params)
            else:
                _, values = equations.slope(params)
        if curvature is None or not np.isfinite(values).all():
            break
        gradient = (to_gradient @ (values * is_moving)) * is_moving
        steps = BoundedSteps(curvature, np.isfinite(constraints.floors))
        (step,) = steps(gradient[None], constraints.step_floors(params)[None]) * is_moving
        gains.append(abs(float(gradient @ step)))
        if gains[-1] <= 2 * ROUGH_GAIN * rows.weight / len(rows):
            return Solution(constraints.clip(params + step), np.nan, second.converged, count)
        length = max(length / 2, LEAST_LENGTH) if gains[-1] > gains[-2] else min(2 * length, 1)
        params = constraints.clip(params + length * step)
    return Solution(params, np.nan, False, count)


def _curvature(blocks: Array, constraints: Constraints, params: Array) -> Curvature | None:
    """The factorized blocks, with as little ridge as will do."""
    if np.isfinite(blocks).all():
        for curvature, _ in ridged_curvatures(blocks, constraints.subspace()):
            return curvature
    return None
