"""How smooth each curve should be, by Fellner and Schall's update (Wood and Fasiolo, 2017).

The update finds the penalty weights that maximize Laplace's approximation to the marginal likelihood. It runs
to its end on the quadratic expansion at the present estimate, which needs no rows. A refit then renews that
expansion. Weights are (penalties,), of which a tensor product has two, and noises are (curves,).
A curve's noise is a dispersion: how many times more its scores vary than the model says, as with clusters or
sampling weights.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array
from mctmstat.core.parameters import GAMMA
from mctmstat.core.penalties import Smoothness
from mctmstat.estimation.likelihood import RowLikelihood
from mctmstat.estimation.solvers.constraints import Constraints, Subspace
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.estimation.solvers.quadratic import Curvature
from mctmstat.model.model import Model

MOST_REFITS = 20
EDF_TOLERANCE = 1e-3  # a change in the degrees of freedom that is not worth a refit
NOISE_ROUNDS = 3  # in which the noise is measured, at a pass over the rows each
MOST_UPDATES = 200
FLAT = 1e-7  # a slope of the marginal likelihood in a log weight
LONGEST_STEP = 2  # in a log weight
LIGHTEST, HEAVIEST = 1e-16, 1e9  # the latter leaves a straight line
DOUBT = 30  # from held-out densities on real tables; see `_with_doubts`
HEAVIEST_START = 1e3  # from further out the marginal likelihood is too flat to come back


class Dispersion(NamedTuple):
    """How much the total score varies, where the rows are not independent observations of weight 1."""

    meat: Callable[[Model, Solution], Array]  # as in `Information`
    least_noise: float


def with_smoothness(
    full: RowLikelihood, dispersion: Dispersion | None = None, progress: bool | None = False
) -> Model:
    """The likelihood's model with the smoothness that its rows ask for, and the estimate as its start."""
    model = full.model
    solution = estimate(full, progress=progress)
    noises = np.ones(len(model.curves))
    chosen = model
    for refits in range(MOST_REFITS):
        if not solution.converged:
            break
        hessian = solution.hessian
        if hessian is None:
            hessian = full.with_model(model).expand(solution.params).hessian
        expansion = _Expansion(model, solution.params, hessian, full.weight)
        try:
            if dispersion and refits < NOISE_ROUNDS:
                noises = np.maximum(
                    expansion.noises(dispersion.meat(model, solution)), dispersion.least_noise
                )
            chosen = _with_doubts(expansion.with_edf(noises), full.weight)
        except LinAlgError:  # an unpenalized parameter is undetermined; the standard errors warn of that
            break
        weights, change = expansion.best_weights(
            np.array([chosen.smoothness_of(curve).noise for curve in model.curves])
        )
        if change < EDF_TOLERANCE:
            break
        model = replace(chosen, smoothness=expansion.smoothness(weights))
        refit = partial(estimate, full.with_model(model), progress=progress)
        solution = refit(start=expansion.predicted_minimum(weights))
        if not solution.converged:  # that guess may have gone too far
            solution = refit(start=expansion.params)
    return chosen


def _with_doubts(model: Model, weight: float) -> Model:
    """With more noise for the curves of a guarded scale, the more closely its margin follows the rows.

    The update takes the residuals for the errors. But they are too small wherever a curve bends to meet them,
    and a narrower scale there makes it bend further.
    """
    smoothness = dict(model.smoothness)
    for curve in model.curves:
        if curve.kind == GAMMA and curve.responses[0] in model.scale_priors:
            own = smoothness[curve.name]
            freedom = sum(
                smoothness[other.name].edf for other in model.curves if other.responses == curve.responses
            )
            smoothness[curve.name] = replace(
                own, noise=own.noise * (1 + DOUBT * freedom * own.noise / weight)
            )
    return replace(model, smoothness=smoothness)


@dataclass(frozen=True, eq=False)
class _Expansion:
    """The penalized loss to second order, at its minimum."""

    model: Model
    params: Array
    hessian: Array
    total_weight: float

    @cached_property
    def _present_weights(self) -> Array:
        return np.concatenate([self.model.smoothness_of(curve).weights(curve) for curve in self.model.curves])

    @cached_property
    def _owners(self) -> Array:
        """The place of each penalty's curve."""
        counts = [len(curve.curve.splines.shares) for curve in self.model.curves]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array]]:
        """Each penalty's places, and its Hessian at a weight of 1."""
        return [
            (curve.penalized, self.total_weight * curve.matrix(alone))
            for curve in self.model.curves
            for alone in np.eye(len(curve.curve.splines.shares))
        ]

    def smoothness(self, weights: Array) -> dict[str, Smoothness]:
        """The weights, by curve."""
        found = {}
        for place, curve in enumerate(self.model.curves):
            own = weights[self._owners == place]
            found[curve.name] = Smoothness(float(own[0]), balance=float(own[-1] / own[0]))
        return found

    @cached_property
    def _subspace(self) -> Subspace:
        constraints = Constraints.of(self.model)
        return constraints.subspace(constraints.active(self.params))

    def _under(self, weights: Array) -> tuple[Array, Array]:
        """The minimum under other weights, and the inverse Hessian. Raises LinAlgError if there is none."""
        hessian = self.hessian.copy()
        gradient = np.zeros(len(hessian))
        for (places, matrix), change in zip(self._blocks, weights - self._present_weights, strict=True):
            hessian[np.ix_(places, places)] += change * matrix
            gradient[places] += change * matrix @ self.params[places]
        inverse = Curvature(hessian, self._subspace).inverse()
        return self.params - inverse @ gradient, inverse

    @cached_property
    def _inverse(self) -> Array:
        """The inverse Hessian under the present weights."""
        return Curvature(self.hessian, self._subspace).inverse()

    def predicted_minimum(self, weights: Array) -> Array:
        """The minimum under other weights. If that lies beyond a bound, the present one."""
        params, _ = self._under(weights)
        is_feasible = params - self.params >= Constraints.of(self.model).step_floors(self.params)
        return params if is_feasible.all() and not self.model.family.has_local_optima else self.params

    def _edf(self, weights: Array, inverse: Array) -> Array:
        """The degrees of freedom that each penalty leaves, of its share of its curve's functions."""
        taken = [np.vdot(inverse[np.ix_(places, places)], matrix) for places, matrix in self._blocks]
        sizes = []
        for place, curve in enumerate(self.model.curves):
            shares = weights[self._owners == place, None] * curve.curve.splines.shares
            sizes.append(len(curve.starts) * (shares / shares.sum(axis=0)).sum(axis=1))
        return np.concatenate(sizes) - weights * np.array(taken)

    def best_weights(self, noises: Array) -> tuple[Array, float]:
        """The weights at the update's fixed point, and the largest change in a curve's degrees of freedom."""
        weights = self._present_weights
        present_edf = edf = self._edf(weights, self._inverse)
        trial = np.minimum(weights, HEAVIEST_START)
        strides = np.ones(len(weights))  # the plain update is slow, so steps double while their sign stays
        last_moves = np.zeros(len(weights))
        with suppress(LinAlgError):  # the loss need not be convex without its penalty
            for _ in range(MOST_UPDATES):
                params, inverse = self._under(trial)
                weights = trial
                edf = self._edf(weights, inverse)
                penalties = weights * [params[at] @ matrix @ params[at] for at, matrix in self._blocks]
                moves = np.log(noises[self._owners] * edf.clip(1e-12) / penalties.clip(1e-300))
                strides = np.where(moves * last_moves > 0, np.minimum(2 * strides, 1e3), 1)
                trial = weights * np.exp((strides * moves).clip(-LONGEST_STEP, LONGEST_STEP))
                trial = trial.clip(LIGHTEST, HEAVIEST)
                if np.abs(edf * moves)[trial != weights].max(initial=0) < FLAT:
                    break
                last_moves = moves
        return weights, float(np.abs(edf - present_edf).max())

    def noises(self, meat: Array) -> Array:
        """Each curve's noise: its expected penalty by the sandwich with this meat, over that by the model."""
        inverse = self._inverse
        unpenalized = self.hessian - self.total_weight * self.model.smoothing_matrix.toarray()
        ratios = []
        for curve in self.model.curves:
            matrix = curve.matrix(self.model.smoothness_of(curve).weights(curve))
            moves = inverse[curve.penalized]
            by_model = np.vdot(moves @ unpenalized @ moves.T, matrix)
            ratios.append(np.vdot(moves @ meat @ moves.T, matrix) / by_model if by_model > 0 else 0.0)
        return np.array(ratios)

    def with_edf(self, noises: Array) -> Model:
        """The model with the present weights' degrees of freedom recorded, and this minimum as its start."""
        model = self.model
        inverse = self._inverse
        shrinkage = self.total_weight * (model.smoothing_matrix @ inverse)
        taken = np.diag(shrinkage)
        taken_twice = np.einsum("pq,qp->p", shrinkage, shrinkage)
        smoothness = {}
        for curve, noise in zip(model.curves, noises, strict=True):
            edf = max(curve.places.size - taken[curve.penalized].sum(), curve.n_unpenalized)
            test_df = max(curve.places.size - taken_twice[curve.penalized].sum(), edf)
            smoothness[curve.name] = replace(
                model.smoothness_of(curve), noise=float(noise), edf=float(edf), test_df=float(test_df)
            )
        return replace(model, smoothness=smoothness, start=self.params)
