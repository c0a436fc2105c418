"""Newton's method with the exact Hessian, bounds, and a line search.

Parameters and steps have the shape `(params,)`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.common.arrays import Array
from mctmstat.likelihood import Expansion, Likelihood
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.quadratic import BoundedSteps, Curvature

# A fit has converged when a full step would gain less log-likelihood than this for each unit of weight.
TOLERANCE = 1e-12
# Gains below this are too near the rounding of the loss for a line search to judge.
UNMEASURABLE_GAIN = 1e-10
MAX_ITERATIONS = 200
# The least pivot at which the Hessian is trusted in the directions that bounds block, too.
WELL_CONDITIONED = 1e-5
# Added in turn to the scaled Hessian's diagonal, until one gives a sound step.
RIDGES = (0, 1e-12, 1e-10, 1e-7, *np.logspace(-4, 8, 25))
# Armijo's rule: a step must gain this share of what its slope promises.
SUFFICIENT_GAIN = 1e-4
SHORTER_LENGTHS = 0.5 ** np.arange(1, 40)


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped."""

    params: Array  # (params,)
    loss: float
    converged: bool
    iterations: int
    hessian: Array | None = None  # (params, params), from before the last, negligible step


def newton(
    likelihood: Likelihood,
    constraints: Constraints,
    start: Array,
    on_step: Callable[[], object] = lambda: None,
) -> Solution:
    """Minimize the loss from a feasible start."""
    params = start
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
        here = likelihood.expand(params)
        negligible = 1e-3 * TOLERANCE * likelihood.weight  # a change in the loss far below the tolerance
        for iteration in range(1, MAX_ITERATIONS + 1):
            step = _newton_step(here, constraints, params, negligible)
            if step is None:
                break
            slope = float(here.gradient @ step)
            # A full Newton step gains half of its slope.
            if abs(slope) <= 2 * TOLERANCE * likelihood.weight:
                params = _moved(params, step, constraints)
                loss = here.loss + slope + step @ here.hessian @ step / 2
                return Solution(params, float(loss), True, iteration, here.hessian)
            found = _line_search(likelihood, constraints, params, here.loss, step, slope)
            if found is None:
                break
            params, here = found
            on_step()
    return Solution(params, float(here.loss), False, iteration, here.hessian)


def _moved(params: Array, step: Array, constraints: Constraints) -> Array:
    """The parameters after a step, which rounding must not take below their floors."""
    return np.maximum(params + step, constraints.floors)


def _newton_step(here: Expansion, constraints: Constraints, params: Array, negligible: float) -> Array | None:
    """A sound step within the constraints, with as little ridge as will do. None if there is none."""
    if not (np.isfinite(here.loss) and np.isfinite(here.hessian).all()):
        return None

    def attempt(held: Array | None, ridge: float) -> Array | None:
        """The step that leaves the `held` coordinates alone, or None if it is not to be trusted."""
        try:
            subspace = constraints.subspace(held)
            curvature = Curvature(here.hessian, subspace, ridge)
            if ridge > 0:  # this ridge suffices, but one that barely does would give an enormous step
                curvature = Curvature(here.hessian, subspace, 2 * ridge)
            if held is None and curvature.least_pivot < WELL_CONDITIONED:
                return None
            steps = BoundedSteps(curvature, np.isfinite(constraints.floors))
            step = steps(here.gradient[None], constraints.step_floors(params)[None])[0]
        except (LinAlgError, RuntimeError):  # not positive definite, or the least squares did not end
            return None
        return step if _is_sound(step, here, negligible) else None

    # In the directions that bounds block, the loss may be concave or all but flat, even at the optimum.
    # So they are free to move only if the whole Hessian is well conditioned as it stands.
    in_equation = constraints.equations.any(axis=0)
    blocked = constraints.active(params) & (here.gradient > 0) & ~in_equation
    if blocked.any():
        step = attempt(held=None, ridge=0.0)
        if step is not None:
            return step
    for ridge in RIDGES:
        step = attempt(held=blocked, ridge=ridge)
        if step is not None:
            return step
    return None


def _is_sound(step: Array, here: Expansion, negligible: float) -> bool:
    """Whether the step gains about half of what its slope promises, or more, on the quadratic model.

    An exact solution gains at least half, but rounding can spoil that. The factor 1.1 leaves some slack.
    """
    return 1.1 * here.gradient @ step + step @ here.hessian @ step <= negligible


def _line_search(
    likelihood: Likelihood, constraints: Constraints, params: Array, loss: float, step: Array, slope: float
) -> tuple[Array, Expansion] | None:
    """The first point that gains enough as the step is halved, and the expansion there. None if none does."""

    def gains_enough(new_loss: float, length: float) -> bool:
        return -np.inf < new_loss <= loss + SUFFICIENT_GAIN * length * slope

    trial = _moved(params, step, constraints)
    there = likelihood.expand(trial)  # the full step nearly always passes, and then this is needed
    unmeasurable = abs(slope) < UNMEASURABLE_GAIN * likelihood.weight and np.isfinite(there.loss)
    if unmeasurable or gains_enough(there.loss, 1.0):
        return trial, there
    for length in SHORTER_LENGTHS:
        trial = _moved(params, length * step, constraints)
        if gains_enough(likelihood.loss(trial), length):
            return trial, likelihood.expand(trial)
    return None
