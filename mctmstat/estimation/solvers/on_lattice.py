"""Newton's method for rows with three or more intervals, whose probabilities are integrals on a lattice.

A Hessian then costs as much as twenty gradients on a coarse lattice. So BFGS takes the first steps on that
lattice, and one Hessian near the optimum serves the last few steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.rows import AnyRows, Rows, Sums, add_up
from mctmstat.estimation.likelihood import Expansion
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import SKETCH_ROWS, GeneralLikelihood, hessian_chunk_rows, state
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.quasi_newton import Point, definite_inverse, descend
from mctmstat.model.model import Model

LEAST_SHARE = 0.1  # of the rows that need a lattice, from which they take most of the time
ROUGH_STEPS = 12
NEAR = 1e-5  # a squared distance by the Hessian, for each unit of weight, within which it is reused
LONGEST_MOVE = 0.01  # of any parameter during that reuse, since the Hessian may change fast where it is flat


def needs_lattice(model: Model, rows: AnyRows) -> bool:
    """Whether many of the rows have three or more intervals."""
    if not model.inexact or len(model.margins) < 3:
        return False
    sample = rows.thinned(SKETCH_ROWS)
    is_discrete = np.array([[margin.is_discrete] for margin in model.margins])
    n_intervals = (sample.known & (is_discrete | ~sample.exact)).sum(axis=0)
    return bool(np.mean(n_intervals >= 3) > LEAST_SHARE)


class _Coarse:
    """The loss of some rows on the coarse lattice."""

    def __init__(self, model: Model, rows: Rows) -> None:
        self.weight = rows.weight
        chunks = rows.chunks(hessian_chunk_rows(model))
        self._features = [replace(Features.of(model, chunk), lattice="coarse") for chunk in chunks]

    def slope(self, params: Array) -> tuple[float, Array]:
        loss, gradient, _ = self.expand(params)
        return loss, gradient

    def expand(self, params: Array) -> Expansion:
        """The expansion, with the outer product of the gradients in place of the Hessian."""

        def of_chunk(features: Features) -> Sums:
            here = state(features, params)
            weights = features.rows.weights
            gradients = here.row_gradients()
            return here.row_losses() @ weights, gradients @ weights, weighted_gram(gradients, weights)

        return Expansion(*add_up(map(of_chunk, self._features)))


def rough_optimum(model: Model, rows: AnyRows, constraints: Constraints, start: Array) -> Array:
    """Parameters `(size,)` a few BFGS steps on from the start."""
    coarse = _Coarse(model, rows.thinned(SKETCH_ROWS))
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
        here = coarse.expand(start)
        found = definite_inverse(here, constraints, start)
        if found is None:
            return start
        inverse, _ = found
        point = Point(start, here.loss, here.gradient)
        return descend(coarse, constraints, point, inverse, ROUGH_STEPS, -np.inf).point.params


@dataclass(eq=False)
class KeptHessian:
    """A `Likelihood` that reuses its last Hessian nearby, where that changes less than the lattice errs."""

    exact: GeneralLikelihood
    last: tuple[Array, Array] | None = None  # the parameters, and the Hessian there

    @property
    def weight(self) -> float:
        return self.exact.weight

    def loss(self, params: Array) -> float:
        return self.exact.loss(params)

    def expand(self, params: Array) -> Expansion:
        if self.last is not None:
            there, hessian = self.last
            gap = params - there
            if abs(gap @ hessian @ gap) < NEAR * self.weight and np.abs(gap).max() < LONGEST_MOVE:
                return Expansion(*self.exact.slope(params), hessian)
        here = self.exact.expand(params)
        self.last = params, here.hessian
        return here
