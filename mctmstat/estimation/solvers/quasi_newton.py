"""BFGS within bounds, for a loss whose Hessian is costly and whose valleys are long and curved.

`descend` takes steps from any guess of the inverse Hessian. `refine` renews that guess from the exact
Hessian, until a Newton step confirms a minimum. Parameters and steps are `(params,)`.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import LinAlgError
from scipy import linalg

from mctmstat.core.arrays import Array
from mctmstat.core.progress import count_step
from mctmstat.estimation.likelihood import Expansion, Likelihood
from mctmstat.estimation.solvers.constraints import AT_FLOOR, Constraints
from mctmstat.estimation.solvers.line_search import interpolate, line_search
from mctmstat.estimation.solvers.newton import TOLERANCE, UNMEASURABLE_GAIN, Solution
from mctmstat.estimation.solvers.quadratic import DUAL_RIDGE, ridged_curvatures, solve_dual

MOST_HESSIANS = 40
STEPS_PER_HESSIAN = 120
HARMLESS_RIDGE = 1e-10  # a Hessian that needs no more is flat somewhere, and not concave
STIFFENING = 1e3  # times the curvature is added where a bound blocks, since a minimum may be concave there
PATIENCE = 8  # steps over which progress is judged


class Differentiable(Protocol):
    """What BFGS needs from a likelihood."""

    @property
    def weight(self) -> float: ...

    def slope(self, params: Array) -> tuple[float, Array]:
        """The loss and its gradient."""


class Refinable(Differentiable, Likelihood, Protocol):
    """What `refine` needs."""


class Point(NamedTuple):
    params: Array
    loss: float
    gradient: Array


class Descent(NamedTuple):
    point: Point
    steps: int
    converged: bool  # rather than run out of steps, or find none that gains


def descend(
    likelihood: Differentiable,
    constraints: Constraints,
    start: Point,
    inverse: Array,
    most_steps: int,
    least_gain: float,
    tolerance: float = TOLERANCE,
) -> Descent:
    """Take BFGS steps until `PATIENCE` of them gain less than `least_gain`, or the next one's slope is zero.

    `inverse` (params, params) is overwritten. It must be zero in the directions that are not free.
    """
    inverse = inverse.T  # in BLAS's order; only one triangle is kept up to date
    here = start
    free_step = linalg.blas.dsymv(-1.0, inverse, here.gradient)
    losses = [here.loss]
    for count in range(most_steps):
        step = _within_bounds(free_step, inverse, constraints.step_floors(here.params))
        slope = float(here.gradient @ step)
        is_slow = count >= PATIENCE and losses[-1 - PATIENCE] - here.loss < least_gain
        if is_slow or not slope < -1e-2 * tolerance * likelihood.weight:
            return Descent(here, count, converged=True)
        there = _next_point(likelihood, constraints, here, step, slope)
        if there is None:
            return Descent(here, count, converged=False)
        free_step = _update(inverse, here, there, free_step)
        here = there
        losses.append(here.loss)
        count_step()
    return Descent(here, most_steps, converged=False)


def _update(inverse: Array, here: Point, there: Point, free_step: Array) -> Array:
    """Update the inverse in place, and return the next step from `there`, ignoring the bounds."""
    move = there.params - here.params
    change = there.gradient - here.gradient
    next_step = linalg.blas.dsymv(-1.0, inverse, there.gradient)
    expected_move = free_step - next_step
    curvature = move @ change
    expected_curvature = expected_move @ change
    if not (expected_curvature > 0 and curvature > 1e-6 * expected_curvature):  # the loss was concave there
        return np.asarray(next_step)
    partner = ((1 + expected_curvature / curvature) / 2 * move - expected_move) / curvature
    linalg.blas.dsyr2(1.0, move, partner, a=inverse, overwrite_a=True)
    return np.asarray(next_step - move * (partner @ there.gradient) - partner * (move @ there.gradient))


def _within_bounds(free_step: Array, inverse: Array, floors: Array) -> Array:
    """The best step above the floors, as in `BoundedSteps`, but from the few bounds that are in the way."""
    step = free_step
    places = np.arange(len(step))[:, None]
    can_move = np.diag(inverse) > 0
    matters = np.zeros(len(step), dtype=bool)
    while ((step < floors) & can_move & ~matters).any():
        matters |= ((step < floors) | (floors > -AT_FLOOR)) & can_move
        bounds = np.flatnonzero(matters)
        columns = np.where(places <= bounds, inverse[:, bounds], inverse[bounds].T)
        scale = 1 / np.sqrt(np.diag(inverse)[bounds])
        coupling = columns[bounds] * np.outer(scale, scale) + DUAL_RIDGE * np.eye(len(bounds))
        shortfalls = (floors - free_step)[bounds] * scale
        try:
            (multipliers,) = solve_dual(coupling, shortfalls[None], floors[None, bounds] > -AT_FLOOR)
        except (LinAlgError, RuntimeError):  # rounding has spoilt the inverse
            break
        step = free_step + columns @ (scale * multipliers)
        step[bounds[multipliers > 0]] = floors[bounds[multipliers > 0]]
    return np.where(can_move, np.maximum(step, floors), 0)


def _next_point(
    likelihood: Differentiable, constraints: Constraints, here: Point, step: Array, slope: float
) -> Point | None:
    """The point along the step that the line search accepts. None if none is."""

    def try_length(length: float) -> tuple[float, Point]:
        params = constraints.clip(here.params + length * step)
        there = Point(params, *likelihood.slope(params))
        if not (np.isfinite(there.loss) and np.isfinite(there.gradient).all()):
            return np.inf, there
        if abs(slope) < UNMEASURABLE_GAIN * likelihood.weight:  # the slopes tell what the losses cannot
            return length * (slope + there.gradient @ step) / 2, there
        return there.loss - here.loss, there

    return line_search(try_length, slope, shorten=interpolate, most_trials=25)


def refine(
    likelihood: Refinable,
    constraints: Constraints,
    start: Array,
    tolerance: float = TOLERANCE,
    most_hessians: int = MOST_HESSIANS,
) -> Solution:
    """Minimize the loss from a feasible start near a minimum. `tolerance` is as in `newton`."""
    params = start
    steps = 0
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
        for _ in range(most_hessians):
            here = likelihood.expand(params)
            count_step()
            found = definite_inverse(here, constraints, params)
            if found is None:
                break
            inverse, ridge = found
            step = _within_bounds(-inverse @ here.gradient, inverse, constraints.step_floors(params))
            point: Point | None = Point(params, here.loss, here.gradient)
            if abs(here.gradient @ step) <= 2 * tolerance * likelihood.weight:
                if ridge <= HARMLESS_RIDGE:
                    return Solution(params, float(here.loss), True, steps + 1, here.hessian)
                point = _off_saddle(likelihood, constraints, params, here, inverse)
            if point is None:
                break
            descent = descend(likelihood, constraints, point, inverse, STEPS_PER_HESSIAN, -np.inf, tolerance)
            if descent.point.params is params:
                break
            params = descent.point.params
            steps += descent.steps
        return Solution(params, likelihood.loss(params), False, steps)


def definite_inverse(here: Expansion, constraints: Constraints, params: Array) -> tuple[Array, float] | None:
    """The inverse Hessian with as little ridge as will do, and that ridge. None if there is none."""
    if not (np.isfinite(here.loss) and np.isfinite(here.hessian).all()):
        return None
    blocked = np.flatnonzero(constraints.active(params) & (here.gradient > 0))
    hessian = here.hessian.copy()
    hessian[blocked, blocked] += STIFFENING * np.abs(hessian[blocked, blocked])
    for curvature, ridge in ridged_curvatures(hessian, constraints.subspace()):
        return curvature.inverse(), ridge
    return None


def _off_saddle(
    likelihood: Differentiable, constraints: Constraints, params: Array, here: Expansion, inverse: Array
) -> Point | None:
    """A lower point along the direction in which the loss is most concave. None if there is none."""
    direction = np.random.default_rng(0).standard_normal(len(params))
    scale = np.abs(np.diag(here.hessian))
    for _ in range(100):  # the ridged inverse stretches that direction most
        direction = inverse @ (scale * direction)
        direction /= np.linalg.norm(direction)

    def try_both_ways(length: float) -> tuple[float, Point]:
        for sign in (1, -1):
            trial = params + np.maximum(sign * length * direction, constraints.step_floors(params))
            there = Point(trial, *likelihood.slope(trial))
            rise = there.loss - here.loss + TOLERANCE * likelihood.weight
            if rise <= 0:
                break
        return rise, there

    return line_search(try_both_ways, slope=0, most_trials=12)
