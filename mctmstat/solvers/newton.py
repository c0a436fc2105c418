"""Newton's method with the exact Hessian, bounds, and a line search."""

from collections.abc import Callable
from contextlib import suppress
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
WELL_CONDITIONED = 1e-5


@dataclass(frozen=True, eq=False)
class Solution:
    params: Array
    loss: float
    converged: bool
    iterations: int
    hessian: Array | None = None  # from before the last, negligible step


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
        for iteration in range(1, MAX_ITERATIONS + 1):
            step = _newton_step(here, constraints, params, 1e-3 * TOLERANCE * likelihood.weight)
            if step is None:
                break
            slope = float(here.gradient @ step)
            if abs(slope) <= 2 * TOLERANCE * likelihood.weight:
                loss = here.loss + slope + step @ here.hessian @ step / 2
                return Solution(_moved(params, step, constraints), float(loss), True, iteration, here.hessian)
            found = _line_search(likelihood, constraints, params, here.loss, step, slope)
            if found is None:
                break
            params, here = found
            on_step()
    return Solution(params, float(here.loss), False, iteration, here.hessian)


def _moved(params: Array, step: Array, constraints: Constraints) -> Array:
    return np.maximum(params + step, constraints.floors)


def _newton_step(here: Expansion, constraints: Constraints, params: Array, negligible: float) -> Array | None:
    if not (np.isfinite(here.loss) and np.isfinite(here.hessian).all()):
        return None
    # In the directions that bounds block, the loss may be concave or all but flat, even at the optimum.
    blocked = constraints.active(params) & (here.gradient > 0) & ~constraints.equations.any(axis=0)
    attempts: list[tuple[Array | None, float]] = [(None, 0.0)] if blocked.any() else []
    attempts += [(blocked, ridge) for ridge in (0, 1e-12, 1e-10, 1e-7, *np.logspace(-4, 8, 25))]
    for held, ridge in attempts:
        with suppress(LinAlgError, RuntimeError):
            subspace = constraints.subspace(held)
            curvature = Curvature(here.hessian, subspace, ridge)
            if ridge:  # one that barely suffices would give an enormous step
                curvature = Curvature(here.hessian, subspace, 2 * ridge)
            if held is None and curvature.least_pivot < WELL_CONDITIONED:
                continue
            steps = BoundedSteps(curvature, np.isfinite(constraints.floors))
            step = steps(here.gradient[None], constraints.step_floors(params)[None])[0]
            # A sound step gains at least half of what its slope promises. Rounding can spoil that.
            if 1.1 * here.gradient @ step + step @ here.hessian @ step <= negligible:
                return step
    return None


def _line_search(
    likelihood: Likelihood, constraints: Constraints, params: Array, loss: float, step: Array, slope: float
) -> tuple[Array, Expansion] | None:
    trial = _moved(params, step, constraints)
    there = likelihood.expand(trial)  # the full step nearly always passes, and then this is needed
    unmeasurable = abs(slope) < UNMEASURABLE_GAIN * likelihood.weight and np.isfinite(there.loss)
    if unmeasurable or -np.inf < there.loss <= loss + 1e-4 * slope:
        return trial, there
    for length in 0.5 ** np.arange(1, 40):
        trial = _moved(params, length * step, constraints)
        if -np.inf < likelihood.loss(trial) <= loss + 1e-4 * length * slope:
            return trial, likelihood.expand(trial)
    return None
