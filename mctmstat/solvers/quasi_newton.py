"""BFGS within bounds, for a loss whose Hessian is costly and whose valleys are long and curved.

`descend` takes steps from any guess of the inverse Hessian. `refine` renews that guess from the exact
Hessian, until a Newton step confirms a minimum. Parameters and steps are `(params,)`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import LinAlgError
from scipy import linalg

from mctmstat.common.arrays import Array
from mctmstat.likelihood import Expansion
from mctmstat.likelihood.general import GeneralLikelihood
from mctmstat.solvers.constraints import AT_FLOOR, Constraints
from mctmstat.solvers.newton import SUFFICIENT_GAIN, TOLERANCE, UNMEASURABLE_GAIN, Solution
from mctmstat.solvers.quadratic import DUAL_RIDGE, Curvature, least_pushes

MOST_HESSIANS = 40
STEPS_PER_HESSIAN = 120
# As in `Curvature`. Where the loss is concave, one below 1e-4 gives steps that are a hundred times too long.
RIDGES = (0, 1e-10, *np.logspace(-4, 3, 8))
HARMLESS_RIDGE = 1e-10  # a Hessian that needs no more is flat somewhere, and not concave
STIFFENING = 1e3  # of the directions that bounds block, in which even a minimum may be concave
MOST_SHORTENINGS = 25
PATIENCE = 8  # steps over which progress is judged


class Differentiable(Protocol):
    @property
    def weight(self) -> float: ...

    def slope(self, params: Array) -> tuple[float, Array]:
        """The loss and its gradient."""


class Point(NamedTuple):
    params: Array
    loss: float
    gradient: Array


class Descent(NamedTuple):
    point: Point
    steps: int
    has_settled: bool  # rather than run out of steps, or find none that gains


def descend(
    likelihood: Differentiable,
    constraints: Constraints,
    start: Point,
    inverse: Array,
    most_steps: int,
    least_gain: float,
) -> Descent:
    """Take BFGS steps until `PATIENCE` of them gain less than `least_gain`, or one promises nothing.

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
        if is_slow or not slope < -1e-2 * TOLERANCE * likelihood.weight:
            return Descent(here, count, has_settled=True)
        there = _line_search(likelihood, constraints, here, step, slope)
        if there is None:
            return Descent(here, count, has_settled=False)
        free_step = _update(inverse, here, there, free_step)
        here = there
        losses.append(here.loss)
    return Descent(here, most_steps, has_settled=False)


def _update(inverse: Array, here: Point, there: Point, free_step: Array) -> Array:
    """Update the inverse in place, and return its step from `there`, were there no bounds."""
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
            (pushes,) = least_pushes(coupling, shortfalls[None], floors[None, bounds] > -AT_FLOOR)
        except (LinAlgError, RuntimeError):  # rounding has spoilt the inverse
            break
        step = free_step + columns @ (scale * pushes)
        step[bounds[pushes > 0]] = floors[bounds[pushes > 0]]
    return np.where(can_move, np.maximum(step, floors), 0)


def _line_search(
    likelihood: Differentiable, constraints: Constraints, here: Point, step: Array, slope: float
) -> Point | None:
    """The first point that gains enough as the step is shortened. None if none does."""
    is_unmeasurable = abs(slope) < UNMEASURABLE_GAIN * likelihood.weight
    length = 1.0
    for _ in range(MOST_SHORTENINGS):
        params = np.maximum(here.params + length * step, constraints.floors)
        loss, gradient = likelihood.slope(params)
        rise = loss - here.loss
        if is_unmeasurable:  # by the losses; the gradients still tell
            rise = length * (slope + gradient @ step) / 2
        if not (np.isfinite(loss) and np.isfinite(gradient).all()):
            length /= 4
        elif rise <= SUFFICIENT_GAIN * length * slope:
            return Point(params, loss, gradient)
        else:  # to the least of the parabola through both ends
            length *= np.clip(-length * slope / (2 * (rise - length * slope)), 0.1, 0.5)
    return None


def refine(
    likelihood: GeneralLikelihood,
    constraints: Constraints,
    start: Array,
    on_step: Callable[[], object] = lambda: None,
) -> Solution:
    """Minimize the loss from a feasible start near a minimum, to the tolerance of `newton`."""
    params = start
    steps = 0
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
        for _ in range(MOST_HESSIANS):
            here = likelihood.expand(params)
            found = definite_inverse(here, constraints, params)
            if found is None:
                break
            inverse, ridge = found
            step = _within_bounds(-inverse @ here.gradient, inverse, constraints.step_floors(params))
            point: Point | None = Point(params, here.loss, here.gradient)
            if abs(here.gradient @ step) <= 2 * TOLERANCE * likelihood.weight:
                if ridge <= HARMLESS_RIDGE:
                    return Solution(params, float(here.loss), True, steps + 1, here.hessian)
                point = _off_saddle(likelihood, constraints, params, here, inverse)
            if point is None:
                break
            descent = descend(likelihood, constraints, point, inverse, STEPS_PER_HESSIAN, -np.inf)
            if descent.point.params is params:
                break
            params = descent.point.params
            steps += descent.steps
            on_step()
        return Solution(params, likelihood.loss(params), False, steps)


def definite_inverse(here: Expansion, constraints: Constraints, params: Array) -> tuple[Array, float] | None:
    """The inverse Hessian with as little ridge as will do, and that ridge. None if there is none."""
    if not (np.isfinite(here.loss) and np.isfinite(here.hessian).all()):
        return None
    blocked = np.flatnonzero(constraints.active(params) & (here.gradient > 0))
    hessian = here.hessian.copy()
    hessian[blocked, blocked] += STIFFENING * np.abs(hessian[blocked, blocked])
    subspace = constraints.subspace()
    for ridge in RIDGES:
        with suppress(LinAlgError):
            curvature = Curvature(hessian, subspace, ridge)
            if ridge > 0:  # this ridge suffices, but one that barely does would give an enormous step
                curvature = Curvature(hessian, subspace, 2 * ridge)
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
    for length in np.outer(0.5 ** np.arange(12), [1, -1]).ravel():
        trial = params + np.maximum(length * direction, constraints.step_floors(params))
        loss, gradient = likelihood.slope(trial)
        if loss < here.loss - TOLERANCE * likelihood.weight:
            return Point(trial, loss, gradient)
    return None
