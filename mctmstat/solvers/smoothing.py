"""How smooth each curve should be, by Fellner and Schall's update (Wood and Fasiolo, 2017).

The update finds the penalty weights that maximize Laplace's approximation to the marginal likelihood. It runs
to its end on the quadratic expansion at the present estimate, which needs no rows. A refit then renews that
expansion. Weights and noises are (curves,), as in `Smoothness`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.common.arrays import Array
from mctmstat.likelihood import RowLikelihood
from mctmstat.model.model import Model
from mctmstat.parameters.smooths import Smoothness
from mctmstat.solvers.constraints import Constraints, Subspace
from mctmstat.solvers.estimate import estimate
from mctmstat.solvers.newton import Solution
from mctmstat.solvers.quadratic import Curvature

MOST_REFITS = 20
SETTLED_EDF = 1e-3  # a change in the degrees of freedom that is not worth a refit
NOISE_ROUNDS = 3  # in which the noise is measured, at a pass over the rows each
MOST_UPDATES = 200
FLAT = 1e-7  # a slope of the marginal likelihood in a log weight
LONGEST_STEP = 2  # in a log weight
LIGHTEST, HEAVIEST = 1e-16, 1e9  # the latter leaves a straight line
HEAVIEST_START = 1e3  # from further out the marginal likelihood is too flat to come back


class Scatter(NamedTuple):
    """How much the total score varies, where the rows are not independent observations of weight 1."""

    meat: Callable[[Model, Solution], Array]  # as in `Information`
    least_noise: float


def with_smoothness(
    full: RowLikelihood, scatter: Scatter | None = None, progress: bool | None = False
) -> Model:
    """The likelihood's model with the smoothness that its rows ask for, and the estimate as its start."""
    model = full.model
    solution = estimate(full, progress=progress)
    noises = np.ones(len(model.curves))
    settled = model
    for refits in range(MOST_REFITS):
        if not solution.converged:
            break
        hessian = solution.hessian
        if hessian is None:
            hessian = full.with_model(model).expand(solution.params).hessian
        expansion = _Expansion(model, solution.params, hessian, full.weight)
        try:
            if scatter and refits < NOISE_ROUNDS:
                noises = np.maximum(expansion.noises(scatter.meat(model, solution)), scatter.least_noise)
            settled = expansion.described(noises)
        except (
            LinAlgError
        ):  # the rows leave an unpenalized parameter open, which the standard errors will tell
            break
        weights, change = expansion.best_weights(noises)
        if change < SETTLED_EDF:
            break
        smoothness = {own.name: Smoothness(weight) for own, weight in zip(model.curves, weights, strict=True)}
        model = replace(settled, smoothness=smoothness)
        refit = partial(estimate, full.with_model(model), progress=progress)
        solution = refit(start=expansion.foreseen(weights))
        if not solution.converged:  # that guess may have gone too far
            solution = refit(start=expansion.params)
    return settled


@dataclass(frozen=True, eq=False)
class _Expansion:
    """The penalized loss to second order, at its minimum."""

    model: Model
    params: Array
    hessian: Array
    total_weight: float

    @cached_property
    def _own_weights(self) -> Array:
        return np.array([self.model.smoothness_of(curve).weight for curve in self.model.curves])

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array]]:
        """Each curve's penalized places, and the Hessian of its penalty at a weight of 1."""
        return [(curve.penalized, self.total_weight * curve.matrix) for curve in self.model.curves]

    @cached_property
    def _subspace(self) -> Subspace:
        constraints = Constraints.of(self.model)
        return constraints.subspace(constraints.active(self.params))

    def _under(self, weights: Array) -> tuple[Array, Array]:
        """The minimum under other weights, and the inverse Hessian. Without one it raises LinAlgError."""
        hessian = self.hessian.copy()
        gradient = np.zeros(len(hessian))
        for (places, matrix), change in zip(self._blocks, weights - self._own_weights, strict=True):
            hessian[np.ix_(places, places)] += change * matrix
            gradient[places] = change * matrix @ self.params[places]
        inverse = Curvature(hessian, self._subspace).inverse()
        return self.params - inverse @ gradient, inverse

    def foreseen(self, weights: Array) -> Array:
        """The minimum under other weights. If that lies beyond a bound, the present one."""
        params, _ = self._under(weights)
        is_feasible = params - self.params >= Constraints.of(self.model).step_floors(self.params)
        return params if is_feasible.all() and not self.model.family.has_local_optima else self.params

    def _freedoms(self, weights: Array, inverse: Array) -> Array:
        """The degrees of freedom that the penalties leave to each curve's wiggles."""
        taken = [np.vdot(inverse[np.ix_(places, places)], matrix) for places, matrix in self._blocks]
        return np.array([len(places) for places, _ in self._blocks]) - weights * np.array(taken)

    def best_weights(self, noises: Array) -> tuple[Array, float]:
        """Those under which each penalty matches its curve's freedom, and the largest change in a freedom."""
        weights = self._own_weights
        own_freedoms = freedoms = self._freedoms(weights, self._under(weights)[1])
        trial = np.minimum(weights, HEAVIEST_START)
        strides = np.ones(len(weights))  # the plain update creeps, so steps double while they keep their sign
        last_moves = np.zeros(len(weights))
        with suppress(LinAlgError):  # the loss need not be convex without its penalty
            for _ in range(MOST_UPDATES):
                params, inverse = self._under(trial)
                weights = trial
                freedoms = self._freedoms(weights, inverse)
                penalties = weights * [params[own] @ matrix @ params[own] for own, matrix in self._blocks]
                moves = np.log(noises * freedoms.clip(1e-12) / penalties.clip(1e-300))
                strides = np.where(moves * last_moves > 0, np.minimum(2 * strides, 1e3), 1)
                trial = weights * np.exp((strides * moves).clip(-LONGEST_STEP, LONGEST_STEP))
                trial = trial.clip(LIGHTEST, HEAVIEST)
                if np.abs(freedoms * moves)[trial != weights].max(initial=0) < FLAT:
                    break
                last_moves = moves
        return weights, float(np.abs(freedoms - own_freedoms).max())

    def noises(self, meat: Array) -> Array:
        """For each curve, the roughness that chance gives it under this meat, over that under the model's."""
        _, inverse = self._under(self._own_weights)
        unpenalized = self.hessian - self.total_weight * self.model.smoothing_matrix.toarray()
        ratios = []
        for places, matrix in self._blocks:
            moves = inverse[places]
            by_model = np.vdot(moves @ unpenalized @ moves.T, matrix)
            ratios.append(np.vdot(moves @ meat @ moves.T, matrix) / by_model if by_model > 0 else 0.0)
        return np.array(ratios)

    def described(self, noises: Array) -> Model:
        """The model with its own weights, the degrees of freedom that they leave, and this start."""
        model = self.model
        _, inverse = self._under(self._own_weights)
        shrinkage = self.total_weight * (model.smoothing_matrix @ inverse)
        taken = np.diag(shrinkage)
        taken_twice = np.einsum("pq,qp->p", shrinkage, shrinkage)
        smoothness = {}
        for curve, weight, noise in zip(model.curves, self._own_weights, noises, strict=True):
            edf = max(curve.places.size - taken[curve.penalized].sum(), curve.n_unpenalized)
            test_df = max(curve.places.size - taken_twice[curve.penalized].sum(), edf)
            smoothness[curve.name] = Smoothness(float(weight), float(noise), float(edf), float(test_df))
        return replace(model, smoothness=smoothness, start=self.params)
