"""From rows to the constrained maximum likelihood estimate."""

from dataclasses import replace

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.common.progress import progress_bar
from mctmstat.likelihood import RowLikelihood
from mctmstat.rows.rows import Rows
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.newton import Solution, newton
from mctmstat.solvers.start import linear_start

SOLVERS = ("newton", "cvxpy")


def estimate(
    exact: RowLikelihood,
    solver: str = "newton",
    *,
    start: Array | None = None,
    progress: bool | None = False,
) -> Solution:
    model, rows = exact.model, exact.rows
    constraints = Constraints.of(model)
    if start is None:
        start = linear_start(model, rows, constraints)
    with progress_bar(progress, "Fitting", "steps") as bar:
        if solver == "cvxpy":
            from mctmstat.solvers.conic import sequential_conic

            if not isinstance(rows, Rows):
                raise MctmError(
                    'solver="cvxpy" needs its rows in memory. Fit a coreset, or use solver="newton".'
                )
            return sequential_conic(model, rows, start, bar.update)
        if sketch := exact.sketch():
            rough = newton(sketch, constraints, start)
            if rough.converged:
                solution = newton(exact, constraints, rough.params, bar.update)
                if solution.converged:
                    return replace(solution, iterations=rough.iterations + solution.iterations)
        return newton(exact, constraints, start, bar.update)
