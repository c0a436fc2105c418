"""From rows to the constrained maximum likelihood estimate."""

from dataclasses import replace

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.progress import progress_bar
from mctmstat.core.rows import Rows, without_repeats
from mctmstat.core.threads import blas_for
from mctmstat.estimation.likelihood import RowLikelihood, likelihood
from mctmstat.estimation.likelihood.general import GeneralLikelihood
from mctmstat.estimation.likelihood.groups.likelihood import GroupedLikelihood
from mctmstat.estimation.likelihood.profiled import ProfiledLikelihood
from mctmstat.estimation.likelihood.split import SplitLikelihood
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.grouped import estimate_with_groups, grouped_start
from mctmstat.estimation.solvers.newton import TOLERANCE, Solution, newton
from mctmstat.estimation.solvers.on_lattice import KeptHessian, needs_lattice, rough_optimum
from mctmstat.estimation.solvers.quasi_newton import refine
from mctmstat.estimation.solvers.stages import estimate_in_stages
from mctmstat.estimation.solvers.start import linear_start

DEFAULT_SOLVER = "newton"
SOLVERS = ("newton", "cvxpy")
MISLED = 0.3  # by which all the rows' mean loss exceeds a sketch's own, if that has misled


def estimate(
    exact: RowLikelihood,
    solver: str = DEFAULT_SOLVER,
    *,
    start: Array | None = None,
    progress: bool | None = False,
) -> Solution:
    """Minimize the loss within the model's constraints, from `start` `(size,)` or from the model's own."""
    model = exact.model
    rows = exact.rows
    constraints = Constraints.of(model)
    if start is None:
        start = model.start
    if start is None and isinstance(exact, GroupedLikelihood):
        start = grouped_start(model, exact.rows, estimate(likelihood(model.without_groups, rows)).params)
    if start is None:
        start = linear_start(model, rows, constraints)
    with progress_bar(progress, "Fitting"):
        if solver == "cvxpy":
            return _by_cvxpy(exact, start)
        if isinstance(exact, GroupedLikelihood):
            return estimate_with_groups(exact, constraints, start)
        if model.family.fits_margins_first:
            return estimate_in_stages(model, rows, start, estimate)
        if model.family.has_local_optima:
            return refine(GeneralLikelihood(model, without_repeats(rows)), constraints, start)
        return _by_newton(exact, constraints, start)


def _by_cvxpy(exact: RowLikelihood, start: Array) -> Solution:
    from mctmstat.estimation.solvers.conic import sequential_conic  # cvxpy is slow to import

    if not isinstance(exact.rows, Rows):
        raise MctmError('solver="cvxpy" needs its rows in memory. Fit a coreset, or use solver="newton".')
    return sequential_conic(exact.model, exact.rows, start)


def _by_newton(exact: RowLikelihood, constraints: Constraints, start: Array) -> Solution:
    """Newton's method, by the first shortcut that suits the model and converges, or else the long way."""
    for shortcut in (_with_lambda_profiled, _from_coarse_lattice, _from_sketch):
        solution = shortcut(exact, constraints, start)
        if solution is not None and solution.converged:
            return solution
    return newton(exact, constraints, start)


def _with_lambda_profiled(exact: RowLikelihood, constraints: Constraints, start: Array) -> Solution | None:
    profiled = ProfiledLikelihood.of(exact)
    if profiled is None:
        return None
    size = exact.model.margins_size
    with blas_for(size):
        of_margins = newton(profiled, Constraints.of(profiled.model), start[:size])
    if not of_margins.converged:
        return None
    params, variance_gap = profiled.completed(of_margins.params)
    if variance_gap**2 < TOLERANCE:
        return Solution(params, exact.loss(params), True, of_margins.iterations)
    return newton(exact, constraints, params)  # a bound has kept the two optima apart


def _from_coarse_lattice(exact: RowLikelihood, constraints: Constraints, start: Array) -> Solution | None:
    if not (isinstance(exact, GeneralLikelihood) and needs_lattice(exact.model, exact.rows)):
        return None
    nearer = rough_optimum(exact.model, exact.rows, constraints, start)
    solution = newton(KeptHessian(exact), constraints, nearer)
    return replace(solution, hessian=None)  # standard errors need a fresh one, at the estimate


def _from_sketch(exact: RowLikelihood, constraints: Constraints, start: Array) -> Solution | None:
    assert not isinstance(exact, GroupedLikelihood)
    sketch = exact.sketch()
    if sketch is None:
        return None
    rough = newton(sketch, constraints, start)
    if not rough.converged:
        return None
    steered = exact.steered_by(sketch, rough.params) if isinstance(exact, SplitLikelihood) else None
    # A sample may lack the rows of a tail, and let its theta run far off. The way back would be very long.
    worst_start = (rough.loss / sketch.weight + MISLED) * exact.weight
    del sketch  # and with it the features that it keeps
    solution = newton(steered or exact, constraints, rough.params, worst_start)
    if steered:  # standard errors need the true Hessian
        solution = replace(solution, hessian=None)
    return replace(solution, iterations=rough.iterations + solution.iterations)
