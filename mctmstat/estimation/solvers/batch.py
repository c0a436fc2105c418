"""Many refits to the same rows under other weights, all stepping with the estimate's Hessian.

A step then costs only a gradient, and the gradients of a whole batch come from a few matrix products.
Anderson's extrapolation makes up for the few directions in which a refit's own Hessian differs.
Refits that still converge too slowly go to Newton's method.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array, spans
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import CACHE_BUDGET, rows_at_a_time
from mctmstat.estimation.likelihood import Expansion, Likelihood, is_fast_case, likelihood
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.features import Features, can_keep_features, chunk_rows
from mctmstat.estimation.likelihood.general import GeneralLikelihood, state
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.newton import TOLERANCE, newton
from mctmstat.estimation.solvers.quadratic import RIDGES, BoundedSteps, Curvature
from mctmstat.estimation.solvers.quasi_newton import Point, definite_inverse, descend, refine
from mctmstat.model.model import Model

MAX_STEPS = 30
DIVERGENCE = 10  # a refit whose predicted gain grows by this factor is diverging
MEMORY = 4  # earlier steps that the extrapolation uses
MOST_DESCENT = 300  # steps of a mixture's refit, before it computes a new Hessian
NEGLIGIBLE_GAIN = 1e-3  # over a few of those steps, for rows of weight 1


@dataclass(frozen=True, eq=False)
class Tilted:
    """A likelihood plus the linear term `tilt @ (params - centre)`."""

    base: Any  # a `Likelihood`; only `slope` needs a general one
    centre: Array
    tilt: Array

    @property
    def weight(self) -> float:
        return self.base.weight

    def loss(self, params: Array) -> float:
        return self.base.loss(params) + float(self.tilt @ (params - self.centre))

    def slope(self, params: Array) -> tuple[float, Array]:
        loss, gradient = self.base.slope(params)
        return loss + float(self.tilt @ (params - self.centre)), gradient + self.tilt

    def expand(self, params: Array) -> Expansion:
        loss, gradient, hessian = self.base.expand(params)
        return Expansion(loss + float(self.tilt @ (params - self.centre)), gradient + self.tilt, hessian)


def definite_steps(hessian: Array, constraints: Constraints, params: Array) -> BoundedSteps | None:
    """Newton's steps by the Hessian at an optimum. None if it cannot be made positive definite."""
    # Extra curvature at the active bounds makes it so, and changes no step that stays on them.
    stiffness = np.diag(np.abs(np.diag(hessian)) * constraints.active(params))
    for amount in (0, *RIDGES):
        with suppress(LinAlgError):
            curvature = Curvature(hessian + amount * stiffness, constraints.subspace())
            return BoundedSteps(curvature, np.isfinite(constraints.floors))
    return None


@dataclass(frozen=True, eq=False)
class Refitter:
    """Refits under weights (rows,) and a tilt (params,), as in `Tilted`. One that fails gives NaN."""

    model: Model
    rows: Rows
    estimate: Array

    @cached_property
    def _constraints(self) -> Constraints:
        return Constraints.of(self.model)

    @cached_property
    def _features(self) -> Features | None:
        return Features.of(self.model, self.rows) if can_keep_features(self.model, self.rows) else None

    @cached_property
    def _row_gradients(self) -> Array | None:
        """The rows' gradients (rows, params) at the estimate, if they are few enough to keep."""
        if self._features is None:
            return None
        return state(self._features, self.estimate).row_gradients().T

    @cached_property
    def _steps(self) -> BoundedSteps | None:
        hessian = likelihood(self.model, self.rows).expand(self.estimate).hessian
        return definite_steps(hessian, self._constraints, self.estimate)

    def alone(self, weights: Array, tilt: Array) -> Array:
        """One refit, by Newton's method."""
        rows = self.rows.reweighted(weights)
        base: Likelihood
        if self._features is not None and is_fast_case(self.model):
            base = FastLikelihood(self.model, rows, self._features)
        else:
            base = likelihood(self.model, rows)
        solution = newton(Tilted(base, self.estimate, tilt), self._constraints, self.estimate)
        return solution.params if solution.converged else np.full(self.model.size, np.nan)

    @cached_property
    def _inverse(self) -> Array | None:
        here = likelihood(self.model, self.rows).expand(self.estimate)
        found = definite_inverse(here, self._constraints, self.estimate)
        return None if found is None else found[0]

    def _by_bfgs(self, weights: Array, tilt: Array) -> Array:
        """One refit, by steps that each lower the loss, and so stay near the estimate's local optimum."""
        base = GeneralLikelihood(self.model, self.rows.reweighted(weights))
        tilted: Any = Tilted(base, self.estimate, tilt)
        params = self.estimate
        if self._inverse is not None:
            least_gain = NEGLIGIBLE_GAIN * tilted.weight / len(self.rows)
            with np.errstate(all="ignore"):
                start = Point(params, *tilted.slope(params))
                descent = descend(
                    tilted, self._constraints, start, self._inverse.copy(), MOST_DESCENT, least_gain
                )
            if descent.converged:
                return descent.point.params
            params = descent.point.params
        solution = refine(tilted, self._constraints, params)
        return solution.params if solution.converged else np.full(self.model.size, np.nan)

    def together(self, weights: Array, tilts: Array) -> Array:
        """A batch of refits. The arguments and the result have a row for each."""
        if self.model.family.has_local_optima:
            return np.array(list(map(self._by_bfgs, weights, tilts)))
        params = np.tile(self.estimate, (len(weights), 1))
        done = np.zeros(len(weights), dtype=bool)
        with np.errstate(all="ignore"), suppress(LinAlgError, RuntimeError):
            self._iterate(params, done, weights, tilts)
        for replicate in np.flatnonzero(~done):
            params[replicate] = self.alone(weights[replicate], tilts[replicate])
        return params

    def _iterate(self, params: Array, done: Array, weights: Array, tilts: Array) -> None:
        """Move `params` in place, and mark in `done` the refits that converge."""
        if self._steps is None:
            return
        floors = self._constraints.floors
        tolerance = 2 * TOLERANCE * self.rows.weight
        moving = np.arange(len(params))
        least_gains = np.full(len(params), np.inf)
        history = np.empty((len(params), 0, 3, self.model.size))  # as `_extrapolate` takes it
        for iteration in range(MAX_STEPS):
            now = params[moving]
            moving_weights = weights if len(moving) == len(weights) else weights[moving]
            gradients = self._gradients(now, moving_weights, at_estimate=iteration == 0) + tilts[moving]
            is_finite = np.isfinite(gradients.sum(axis=1))
            step_floors = self._constraints.step_floors(now)
            steps = self._steps(np.where(is_finite[:, None], gradients, 0), step_floors)
            params[moving] = np.maximum(now + steps, floors)

            gains = np.where(is_finite, np.abs(np.einsum("bp,bp->b", gradients, steps)), np.inf)
            done[moving] = gains <= tolerance
            going = ~done[moving] & (gains < DIVERGENCE * least_gains)
            if not going.any():
                return
            moving = moving[going]
            least_gains = np.minimum(least_gains, gains)[going]
            history = history[going, -MEMORY:]
            if iteration > 0:  # the first step is too long to say anything about the last ones
                hessian_steps = steps[going] @ self._steps.curvature.hessian
                latest = np.stack([params[moving], steps[going], hessian_steps], axis=1)
                history = np.concatenate([history, latest[:, None]], axis=1)
                lowest = np.maximum((now + step_floors)[going], floors)
                params[moving] = np.maximum(_extrapolate(history), lowest)

    def _gradients(self, params: Array, weights: Array, at_estimate: bool) -> Array:
        """Each refit's gradient without its tilt, (refits, params)."""
        if at_estimate and self._row_gradients is not None:
            return weights @ self._row_gradients
        model = self.model
        gradients = np.zeros_like(params)
        chunk_size = len(self.rows) if self._features is not None else chunk_rows(model.margins_size)
        numbers_per_row = len(model.margins) if model.family.covariates or model.inexact else 1
        for span in spans(len(self.rows), chunk_size):
            features = self._features or Features.of(model, self.rows[span])
            batch_size = rows_at_a_time(len(features.rows) * numbers_per_row, CACHE_BUDGET)
            for batch in spans(len(params), batch_size):
                gradients[batch] += state(features, params[batch]).gradient(weights[batch, span])
        return gradients


def _extrapolate(history: Array) -> Array:
    """The mix of recent points whose steps cancel best, (refits, params).

    `history` is (refits, times, 3, params). Its three parts are the point after a step, the step, and the
    Hessian times the step.
    """
    latest_point = history[:, -1, 0]
    latest_step = history[:, -1, 1]
    points, steps, hessian_steps = np.moveaxis(history[:, -1:] - history[:, :-1], 2, 0)
    normal = hessian_steps @ steps.swapaxes(1, 2)
    diagonal = np.einsum("bii->bi", normal)  # a view, through which a slight ridge is added
    diagonal *= 1 + 1e-8
    diagonal += 1e-300
    shares = np.linalg.solve(normal, hessian_steps @ latest_step[..., None])
    return latest_point - (shares * points).sum(axis=1)
