"""The bound-constrained quadratic problem that every Newton step solves."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from mctmstat.core.arrays import Array, spans
from mctmstat.core.progress import steps
from mctmstat.core.sizes import BLOCK
from mctmstat.estimation.solvers.constraints import AT_FLOOR, Subspace

# Added in turn to the scaled Hessian's diagonal. The first one mends a flat loss. Where the loss is concave,
# one below 1e-4 would give steps that are a hundred times too long.
RIDGES = (1e-10, *np.logspace(-4, 8, 13))
PIVOT_ROUNDS = 8
DUAL_RIDGE = 1e-13  # keeps the dual positive definite where equations make bounds redundant


class Curvature:
    """A Hessian `(params, params)`, factorized on a subspace.

    Raises LinAlgError unless it is positive definite there. The ridge is added after scaling to a unit
    diagonal, so that it does not depend on units.
    """

    def __init__(self, hessian: Array, subspace: Subspace, ridge: float = 0.0) -> None:
        self.hessian = hessian
        self.subspace = subspace
        reduced = subspace.reduce_matrix(hessian)
        diagonal = np.abs(np.diag(reduced))
        self._scale = _inverse_roots(diagonal, diagonal.max(initial=0))[:, None]
        scaled = reduced * self._scale
        scaled *= self._scale.T
        scaled.flat[:: len(scaled) + 1] += ridge  # on the diagonal
        # The transpose is in Fortran order, which LAPACK factorizes in place.
        self._factor = linalg.cho_factor(scaled.T, lower=True, overwrite_a=True, check_finite=False)

    @property
    def least_pivot(self) -> float:
        """The least share of its curvature that a direction does not have in common with earlier ones."""
        triangle, _ = self._factor
        return float(np.diag(triangle).min(initial=1) ** 2)

    def solve(self, vectors: Array) -> Array:
        """The inverse, restricted to the subspace, times `vectors` `(params, columns)`."""
        reduced = self._scale * self.subspace.reduce(vectors)
        if len(reduced) > 0:
            reduced = linalg.cho_solve(self._factor, reduced, check_finite=False)
        return self.subspace.extend(self._scale * reduced)

    def inverse(self) -> Array:
        """The inverse, restricted to the subspace, `(params, params)`."""
        triangle, _ = self._factor
        reduced = np.empty(triangle.shape)
        for span in steps(spans(len(triangle), BLOCK), "Inverting the Hessian", "blocks"):
            rest = slice(span.start, None)  # on which the inverse depends only on that part of the factor
            units = np.eye(len(triangle) - span.start, span.stop - span.start)
            reduced[rest, span] = linalg.cho_solve((triangle[rest, rest], True), units, check_finite=False)
        reduced = np.where(np.tri(len(reduced), dtype=bool), reduced, reduced.T)
        reduced *= self._scale * self._scale.T
        return self.subspace.extend_matrix(reduced)


def ridged_curvatures(hessian: Array, subspace: Subspace) -> Iterator[tuple[Curvature, float]]:
    """The factorized Hessian under each ridge that makes it positive definite, with that ridge."""
    for ridge in (0, *RIDGES):
        try:
            curvature = Curvature(hessian, subspace, ridge)
            if ridge > 0:  # this ridge suffices, but one that barely does would give an enormous step
                curvature = Curvature(hessian, subspace, 2 * ridge)
        except linalg.LinAlgError:
            continue
        yield curvature, ridge


class _Dual(NamedTuple):
    """The effects of each bound's Lagrange multiplier, in units that give `coupling` a unit diagonal."""

    moves: Array  # (params, bounds): on the step
    scale: Array  # (bounds,): the size of its unit
    coupling: Array  # (bounds, bounds): on each bound's scaled shortfall


class BoundedSteps:
    """Minimizes `gradient @ step + step @ hessian @ step / 2` over `step >= floors`.

    The solution is `inv(hessian) @ (multipliers - gradient)`. A bound's Lagrange multiplier is non-negative,
    and zero unless the step ends on that bound. Finding them is the dual problem: non-negative least squares
    with one variable for each bound. A shortfall is how far the unbounded step ends below a floor.

    `bounded` is a mask `(params,)` of the coordinates that have a floor.
    """

    def __init__(self, curvature: Curvature, bounded: Array) -> None:
        self.curvature = curvature
        self.bounded = np.flatnonzero(bounded & curvature.subspace.free)

    @cached_property
    def _dual(self) -> _Dual:
        """The dual problem's matrices, which are not needed until a step crosses a bound."""
        n_params = len(self.curvature.subspace.free)
        n_bounds = len(self.bounded)
        unit_vectors = np.zeros((n_params, n_bounds))
        unit_vectors[self.bounded, np.arange(n_bounds)] = 1
        moves = self.curvature.solve(unit_vectors)
        # Equations can leave a bounded coordinate, or a sum of them, no room to move.
        diagonal = np.diag(moves[self.bounded])
        scale = _inverse_roots(diagonal, diagonal.max())
        moves *= scale
        coupling = moves[self.bounded] * scale[:, None] + DUAL_RIDGE * np.eye(n_bounds)
        return _Dual(moves, scale, coupling)

    def __call__(self, gradients: Array, floors: Array) -> Array:
        """The best step for each problem. The arguments and the result are `(problems, params)`."""
        steps = -self.curvature.solve(gradients.T).T
        shortfalls = (floors - steps)[:, self.bounded]
        blocked = np.flatnonzero((shortfalls > 0).any(axis=1))
        if len(blocked) == 0:
            return steps

        dual = self._dual
        place = np.ix_(blocked, self.bounded)
        lowest = floors[place]
        starts_on_bound = lowest > -AT_FLOOR
        multipliers = solve_dual(dual.coupling, shortfalls[blocked] * dual.scale, starts_on_bound)
        steps[blocked] += multipliers @ dual.moves.T
        # Land exactly on the active bounds, whatever the rounding.
        steps[place] = np.where(multipliers > 0, lowest, np.maximum(steps[place], lowest))
        return steps


def _inverse_roots(diagonal: Array, largest: float) -> Array:
    """The factors that scale a matrix to a unit diagonal. Entries lost in rounding get a finite factor."""
    return 1 / np.sqrt(np.maximum(diagonal, 1e-14 * largest + 1e-300))


def solve_dual(coupling: Array, shortfalls: Array, active: Array) -> Array:
    """The bounds' multipliers: the least non-negative ones that make up each problem's shortfalls.

    `coupling` is `(bounds, bounds)`. The result, `shortfalls` and the mask `active`, a first guess of the
    active bounds, are `(problems, bounds)`.

    Block pivoting from that guess serves all problems at once, and nearly always ends within a few rounds.
    It can cycle, so non-negative least squares finishes the rest.
    """
    multipliers = np.zeros_like(shortfalls)
    pending = np.arange(len(shortfalls))
    for _ in range(PIVOT_ROUNDS):
        wanted = shortfalls[pending]
        trial = _solve_on_active(coupling, wanted, active)
        multipliers[pending] = trial
        # An active bound is wrong if its multiplier is negative, and an inactive one if it is crossed.
        wrong = np.where(active, trial < 0, trial @ coupling < wanted)
        is_unsolved = wrong.any(axis=1)
        pending = pending[is_unsolved]
        active = (active ^ wrong)[is_unsolved]
        if len(pending) == 0:
            return multipliers

    factor = linalg.cholesky(coupling, lower=True, check_finite=False)
    for problem in pending:
        target = linalg.solve_triangular(factor, shortfalls[problem], lower=True)
        multipliers[problem], _ = optimize.nnls(factor.T, target, maxiter=30 * len(factor))
    return multipliers


def _solve_on_active(coupling: Array, shortfalls: Array, active: Array) -> Array:
    """Multipliers of either sign, on the active bounds alone, that make up exactly their shortfalls.

    The shapes are those of `solve_dual`.
    """
    # Each problem's active bounds come first, padded to a common count with rows of the identity.
    count = int(active.sum(axis=1).max())
    order = np.argsort(~active, axis=1, kind="stable")[:, :count]
    used = np.take_along_axis(active, order, axis=1)
    both_used = used[:, None, :] & used[:, :, None]
    systems = np.where(both_used, coupling[order[:, :, None], order[:, None, :]], np.eye(count))
    right_sides = np.take_along_axis(shortfalls, order, axis=1) * used
    solutions = np.linalg.solve(systems, right_sides[..., None])[..., 0]

    multipliers = np.zeros(active.shape)
    np.put_along_axis(multipliers, order, solutions, axis=1)
    return multipliers
