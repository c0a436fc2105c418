"""The bound-constrained quadratic problem that every Newton step solves."""

from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from mctmstat.common.arrays import Array
from mctmstat.solvers.constraints import Subspace

PIVOT_ROUNDS = 8


class Curvature:
    """A Hessian, factorized on a subspace. Raises LinAlgError unless it is positive definite there.

    The ridge is added after scaling to a unit diagonal, so that it does not depend on units.
    """

    def __init__(self, hessian: Array, subspace: Subspace, ridge: float = 0.0) -> None:
        self.hessian, self.subspace = hessian, subspace
        reduced = subspace.reduce_matrix(hessian)
        diagonal = np.abs(np.diag(reduced))
        self._scale = 1 / np.sqrt(np.maximum(diagonal, 1e-14 * diagonal.max(initial=0) + 1e-300))[:, None]
        scaled = reduced * self._scale
        scaled *= self._scale.T
        scaled.flat[:: len(scaled) + 1] += ridge
        self._factor = linalg.cho_factor(scaled.T, lower=True, overwrite_a=True, check_finite=False)

    @property
    def least_pivot(self) -> float:
        """The least share of its curvature that a direction does not have in common with earlier ones."""
        return float(np.diag(self._factor[0]).min(initial=1) ** 2)

    def solve(self, vectors: Array) -> Array:
        """The inverse, restricted to the subspace, times each column."""
        scaled = self._scale * self.subspace.reduce(vectors)
        solved = linalg.cho_solve(self._factor, scaled, check_finite=False) if len(scaled) else scaled
        return self.subspace.extend(self._scale * solved)

    def inverse(self) -> Array:
        return self.solve(np.eye(len(self.subspace.free)))


class BoundedSteps:
    """Minimizes `gradient @ step + step @ hessian @ step / 2` over `step >= floors`.

    The dual has a variable for each bound only, and is a non-negative least squares problem.
    """

    def __init__(self, curvature: Curvature, bounded: Array) -> None:
        self.curvature = curvature
        self.bounded = np.flatnonzero(bounded & curvature.subspace.free)

    @cached_property
    def _dual(self) -> tuple[Array, Array, Array]:
        """How a unit push on each bound moves the step, the pushes' scales, and how they move the bounds."""
        pushes = np.zeros((len(self.curvature.subspace.free), len(self.bounded)))
        pushes[self.bounded, np.arange(len(self.bounded))] = 1
        moves = self.curvature.solve(pushes)
        own = np.diag(moves[self.bounded])
        # Equations can leave a bounded coordinate, or a sum of them, no room to move.
        scale = 1 / np.sqrt(np.maximum(own, 1e-14 * own.max() + 1e-300))
        moves *= scale
        return moves, scale, moves[self.bounded] * scale[:, None] + 1e-13 * np.eye(len(scale))

    def __call__(self, gradients: Array, floors: Array) -> Array:
        """Steps for a row of gradients and of floors each."""
        steps = -self.curvature.solve(gradients.T).T
        shortfalls = (floors - steps)[:, self.bounded]
        blocked = np.flatnonzero((shortfalls > 0).any(axis=1))
        if len(blocked):
            (moves, scale, coupling), place = self._dual, np.ix_(blocked, self.bounded)
            pushes = _pushes(coupling, shortfalls[blocked] * scale, floors[place] > -1e-10)
            steps[blocked] += pushes @ moves.T
            # Land exactly on the bounds that push back, whatever the rounding.
            steps[place] = np.where(pushes > 0, floors[place], np.maximum(steps[place], floors[place]))
        return steps


def _pushes(coupling: Array, shortfalls: Array, active: Array) -> Array:
    """The least non-negative pushes that make up each row of shortfalls.

    Block pivoting from a guess of the active bounds serves all rows at once, and nearly always ends
    within a few rounds. It can cycle, so non-negative least squares finishes the rest.
    """
    pushes, pending = np.zeros_like(shortfalls), np.arange(len(shortfalls))
    for _ in range(PIVOT_ROUNDS):
        # Each row's active bounds come first, padded to a common count with rows of the identity.
        count = int(active.sum(axis=1).max())
        order = np.argsort(~active, axis=1, kind="stable")[:, :count]
        used = np.take_along_axis(active, order, axis=1)
        systems = np.where(
            used[:, None] & used[..., None], coupling[order[..., None], order[:, None]], np.eye(count)
        )
        wanted = np.take_along_axis(shortfalls[pending], order, axis=1) * used
        trial = np.zeros(active.shape)
        np.put_along_axis(trial, order, np.linalg.solve(systems, wanted[..., None])[..., 0], axis=1)
        wrong = np.where(active, trial < 0, trial @ coupling < shortfalls[pending])
        pushes[pending] = trial
        unsettled = wrong.any(axis=1)
        pending, active = pending[unsettled], (active ^ wrong)[unsettled]
        if not len(pending):
            return pushes
    factor = linalg.cholesky(coupling, lower=True, check_finite=False)
    for row in pending:
        target = linalg.solve_triangular(factor, shortfalls[row], lower=True)
        pushes[row] = optimize.nnls(factor.T, target, maxiter=30 * len(factor))[0]
    return pushes
