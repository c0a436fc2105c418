"""Newton's method with the exact Hessian, bounds, and a line search.

Parameters and steps have the shape `(params,)`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array
from mctmstat.core.progress import count_step
from mctmstat.estimation.likelihood import Expansion, Likelihood
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.line_search import line_search
from mctmstat.estimation.solvers.quadratic import BoundedSteps, Curvature, ridged_curvatures

# A fit has converged when a full step would gain less log-likelihood than this for each unit of weight.
TOLERANCE = 1e-12
# Gains below this are too near the rounding of the loss for a line search to judge.
UNMEASURABLE_GAIN = 1e-10
FAR_GAIN = 0.02  # above which a full step often fails, once one has
MAX_ITERATIONS = 200
# The least pivot at which the Hessian is trusted in the directions that bounds block, too.
WELL_CONDITIONED = 1e-5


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
    worst_start: float = np.inf,
) -> Solution:
    """Minimize the loss from a feasible start, or give up at once if its loss is above `worst_start`."""
    params = start
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
        here = likelihood.expand(params)
        if here.loss > worst_start:
            return Solution(params, float(here.loss), False, 0)
        negligible = 1e-3 * TOLERANCE * likelihood.weight  # a change in the loss far below the tolerance
        has_overshot = False
        for iteration in range(1, MAX_ITERATIONS + 1):
            step = newton_step(here, constraints, params, negligible)
            if step is None:
                break
            slope = float(here.gradient @ step)
            # A full Newton step gains half of its slope.
            if abs(slope) <= 2 * TOLERANCE * likelihood.weight:
                params = constraints.clip(params + step)
                loss = here.loss + slope + step @ here.hessian @ step / 2
                return Solution(params, float(loss), True, iteration, here.hessian)
            is_doubtful = has_overshot and -slope > FAR_GAIN * likelihood.weight
            found = _next_point(likelihood, constraints, params, here.loss, step, slope, is_doubtful)
            if found is None:
                break
            params, here, length = found
            has_overshot |= length < 1
            count_step()
    return Solution(params, float(here.loss), False, iteration, here.hessian)


def newton_step(here: Expansion, constraints: Constraints, params: Array, negligible: float) -> Array | None:
    """A sound step within the constraints, with as little ridge as will do. None if there is none."""
    if not (np.isfinite(here.loss) and np.isfinite(here.hessian).all()):
        return None
    for curvature in _curvatures(here, constraints, params):
        steps = BoundedSteps(curvature, np.isfinite(constraints.floors))
        with suppress(LinAlgError, RuntimeError):  # the problem of the bounds was not solved
            step = steps(here.gradient[None], constraints.step_floors(params)[None])[0]
            # On the quadratic model an exact solution gains at least half of what its slope predicts.
            # Rounding can spoil that, and the factor 1.1 leaves some slack.
            if 1.1 * here.gradient @ step + step @ here.hessian @ step <= negligible:
                return step
    return None


def _curvatures(here: Expansion, constraints: Constraints, params: Array) -> Iterator[Curvature]:
    """The factorizations of the Hessian to try for a step, the most faithful first."""
    # In the directions that bounds block, the loss may be concave or all but flat, even at the optimum.
    # So they are free to move only if the whole Hessian is well conditioned as it stands.
    in_equation = constraints.equations.any(axis=0)
    blocked = constraints.active(params) & (here.gradient > 0) & ~in_equation
    if blocked.any():
        with suppress(LinAlgError):
            whole = Curvature(here.hessian, constraints.subspace())
            if whole.least_pivot >= WELL_CONDITIONED:
                yield whole
    for curvature, _ in ridged_curvatures(here.hessian, constraints.subspace(blocked)):
        yield curvature


def _next_point(
    likelihood: Likelihood,
    constraints: Constraints,
    params: Array,
    loss: float,
    step: Array,
    slope: float,
    is_doubtful: bool,
) -> tuple[Array, Expansion, float] | None:
    """The point that the line search accepts, its expansion, and the step's length. None if none is."""
    full_step = constraints.clip(params + step)
    there = None if is_doubtful else likelihood.expand(full_step)  # which is needed if the full step passes
    if there and abs(slope) < UNMEASURABLE_GAIN * likelihood.weight and np.isfinite(there.loss):
        return full_step, there, 1

    def try_length(length: float) -> tuple[float, float]:
        if there and length == 1:
            return there.loss - loss, length
        return likelihood.loss(constraints.clip(params + length * step)) - loss, length

    length = line_search(try_length, slope)
    if length is None:
        return None
    found = constraints.clip(params + length * step)
    return found, there if there and length == 1 else likelihood.expand(found), length
