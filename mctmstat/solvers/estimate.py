"""From rows to the constrained maximum likelihood estimate."""

from collections.abc import Callable
from dataclasses import replace

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.common.progress import progress_bar
from mctmstat.likelihood import RowLikelihood
from mctmstat.likelihood.general import GeneralLikelihood
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.newton import Solution, newton
from mctmstat.solvers.quasi_newton import refine
from mctmstat.solvers.start import linear_start

SOLVERS = ("newton", "cvxpy")


def estimate(
    exact: RowLikelihood,
    solver: str = "newton",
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
    if start is None:
        start = linear_start(model, rows, constraints)
    with progress_bar(progress, "Fitting", "steps") as bar:
        if solver == "cvxpy":
            return _by_cvxpy(exact, start, bar.update)
        if model.family.has_local_optima:
            return refine(GeneralLikelihood(model, _without_repeats(rows)), constraints, start, bar.update)
        return _by_newton(exact, constraints, start, bar.update)


def _without_repeats(rows: AnyRows) -> AnyRows:
    """Large tables of rounded values have many, and a mixture takes many passes."""
    return rows.distinct() if isinstance(rows, Rows) else rows


def _by_cvxpy(exact: RowLikelihood, start: Array, on_step: Callable[[], object]) -> Solution:
    from mctmstat.solvers.conic import sequential_conic  # cvxpy is slow to import

    if not isinstance(exact.rows, Rows):
        raise MctmError('solver="cvxpy" needs its rows in memory. Fit a coreset, or use solver="newton".')
    return sequential_conic(exact.model, exact.rows, start, on_step)


def _by_newton(
    exact: RowLikelihood, constraints: Constraints, start: Array, on_step: Callable[[], object]
) -> Solution:
    """Newton's method, first on a cheap sketch if the data is large. If that way fails, it starts over."""
    sketch = exact.sketch()
    if sketch is not None:
        rough = newton(sketch, constraints, start)
        if rough.converged:
            solution = newton(exact, constraints, rough.params, on_step)
            if solution.converged:
                return replace(solution, iterations=rough.iterations + solution.iterations)
    return newton(exact, constraints, start, on_step)
