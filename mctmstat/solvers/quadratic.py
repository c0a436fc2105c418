"""The bound-constrained quadratic problem that every Newton step solves."""

from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from mctmstat.arrays import Array
from mctmstat.solvers.constraints import Subspace


class Curvature:
    """A Hessian, factorized on a subspace. Raises LinAlgError unless it is positive definite there.

    The ridge is added after scaling to a unit diagonal, so that it does not depend on units.
    """

    def __init__(self, hessian: Array, subspace: Subspace, ridge: float = 0.0) -> None:
        self.subspace = subspace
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
        """How a unit push on each bound moves the step, the pushes' scales, and their Cholesky factor."""
        pushes = np.zeros((len(self.curvature.subspace.free), len(self.bounded)))
        pushes[self.bounded, np.arange(len(self.bounded))] = 1
        moves = self.curvature.solve(pushes)
        own = np.diag(moves[self.bounded])
        # Equations can leave a bounded coordinate, or a sum of them, no room to move.
        scale = 1 / np.sqrt(np.maximum(own, 1e-14 * own.max() + 1e-300))
        moves *= scale
        coupling = moves[self.bounded] * scale[:, None] + 1e-13 * np.eye(len(scale))
        return moves, scale, linalg.cholesky(coupling, lower=True, check_finite=False)

    def __call__(self, gradients: Array, floors: Array) -> Array:
        """Steps for a row of gradients and of floors each."""
        steps = -self.curvature.solve(gradients.T).T
        shortfalls = (floors - steps)[:, self.bounded]
        blocked = np.flatnonzero((shortfalls > 0).any(axis=1))
        if len(blocked):
            moves, scale, factor = self._dual
            targets = linalg.solve_triangular(factor, (shortfalls[blocked] * scale).T, lower=True).T
            upper = np.ascontiguousarray(factor.T)
            pushes = np.array(
                [optimize.nnls(upper, target, maxiter=30 * len(scale))[0] for target in targets]
            )
            steps[blocked] += pushes @ moves.T
            # Land exactly on the bounds that push back, whatever the rounding.
            place = np.ix_(blocked, self.bounded)
            steps[place] = np.where(pushes > 0, floors[place], np.maximum(steps[place], floors[place]))
        return steps
