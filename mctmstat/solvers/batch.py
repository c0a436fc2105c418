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

from mctmstat.common.arrays import Array, spans
from mctmstat.likelihood import Expansion, Likelihood, is_fast_case, likelihood
from mctmstat.likelihood.fast import FastLikelihood
from mctmstat.likelihood.features import Features, chunk_rows, fits_in_cache
from mctmstat.likelihood.general import state
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.newton import TOLERANCE, newton
from mctmstat.solvers.quadratic import BoundedSteps, Curvature

MAX_STEPS = 30
MOST_SETBACK = 10  # a refit whose promised gain grows by this factor is diverging
MEMORY = 4  # earlier steps that the extrapolation uses
CACHE_NUMBERS = 2**15  # replicates times rows in one gradient's arrays


@dataclass(frozen=True, eq=False)
class Corrected:
    """A likelihood plus `tilt @ gap + gap @ bend @ gap / 2`, where gap is the distance from `centre`."""

    base: Likelihood
    centre: Array
    tilt: Array
    bend: Array

    @property
    def weight(self) -> float:
        return self.base.weight

    def _extra(self, params: Array) -> float:
        gap = params - self.centre
        return float(gap @ (self.tilt + self.bend @ gap / 2))

    def loss(self, params: Array) -> float:
        return self.base.loss(params) + self._extra(params)

    def expand(self, params: Array) -> Expansion:
        loss, gradient, hessian = self.base.expand(params)
        gradient = gradient + self.tilt + self.bend @ (params - self.centre)
        return Expansion(loss + self._extra(params), gradient, hessian + self.bend)


@dataclass(frozen=True, eq=False)
class Refitter:
    """Results have a row of NaN for each refit that did not converge."""

    model: Model
    rows: Rows
    estimate: Array
    hessian: Array  # at the estimate, with the bend
    bend: Array | None = None  # as in `Corrected`; each refit then has a tilt too

    @cached_property
    def _constraints(self) -> Constraints:
        return Constraints.of(self.model)

    @cached_property
    def _features(self) -> Features | None:
        return Features.of(self.model, self.rows) if fits_in_cache(self.model, self.rows) else None

    @cached_property
    def _row_gradients(self) -> Any:
        return self._features and state(self._features, self.estimate).row_gradients().T

    @cached_property
    def _steps(self) -> BoundedSteps | None:
        constraints = self._constraints
        # Stiffening the active bounds makes the Hessian definite, and changes no step that stays on them.
        stiffness = np.diag(np.abs(np.diag(self.hessian)) * constraints.active(self.estimate))
        for amount in (0, 1e-4, 1e-2, 1, 1e2):
            with suppress(LinAlgError):
                curvature = Curvature(self.hessian + amount * stiffness, constraints.subspace())
                return BoundedSteps(curvature, np.isfinite(constraints.floors))
        return None

    def alone(self, weights: Array, tilt: Array) -> Array:
        target: Likelihood
        if self._features is not None and is_fast_case(self.model):
            target = FastLikelihood(self.model, self.rows.reweighted(weights), self._features)
        else:
            target = likelihood(self.model, self.rows.reweighted(weights))
        if self.bend is not None:
            target = Corrected(target, self.estimate, tilt, self.bend)
        solution = newton(target, self._constraints, self.estimate)
        return solution.params if solution.converged else np.full(self.model.size, np.nan)

    def together(self, weights: Array, tilts: Array) -> Array:
        params, done = np.tile(self.estimate, (len(weights), 1)), np.zeros(len(weights), dtype=bool)
        with np.errstate(all="ignore"), suppress(LinAlgError, RuntimeError):
            self._iterate(params, done, weights, tilts)
        for replicate in np.flatnonzero(~done):
            params[replicate] = self.alone(weights[replicate], tilts[replicate])
        return params

    def _iterate(self, params: Array, done: Array, weights: Array, tilts: Array) -> None:
        if self._steps is None:
            return
        moving, least = np.arange(len(params)), np.full(len(params), np.inf)
        tolerance, floors = 2 * TOLERANCE * self.rows.weights.sum(), self._constraints.floors
        history = np.empty((len(params), 0, 3, self.model.size))
        for iteration in range(MAX_STEPS):
            now, own_weights = params[moving], weights if len(moving) == len(weights) else weights[moving]
            at_estimate = iteration == 0 and self._row_gradients is not None
            gradients = (
                own_weights @ self._row_gradients if at_estimate else self._gradients(now, own_weights)
            )
            if self.bend is not None:
                gradients += tilts[moving] + (now - self.estimate) @ self.bend
            finite, step_floors = np.isfinite(gradients.sum(axis=1)), self._constraints.step_floors(now)
            steps = self._steps(np.where(finite[:, None], gradients, 0), step_floors)
            params[moving] = np.maximum(now + steps, floors)
            gains = np.where(finite, np.abs(np.einsum("bp,bp->b", gradients, steps)), np.inf)
            done[moving] = gains <= tolerance
            going = ~done[moving] & (gains < MOST_SETBACK * least)
            if not going.any():
                return
            moving, least = moving[going], np.minimum(least, gains)[going]
            if iteration:  # the first step is too long to say anything about the last ones
                latest = np.stack(
                    [params[moving], steps[going], steps[going] @ self._steps.curvature.hessian], 1
                )
                history = np.concatenate([history[going, -MEMORY:], latest[:, None]], axis=1)
                params[moving] = np.maximum(_extrapolate(history), (now + step_floors)[going]).clip(floors)
            else:
                history = history[going]

    def _gradients(self, params: Array, weights: Array) -> Array:
        gradients = np.zeros_like(params)
        size = len(self.rows) if self._features is not None else chunk_rows(self.model.margins_size)
        for span in spans(len(self.rows), size):
            features = self._features or Features.of(self.model, self.rows[span])
            numbers = len(features.rows) * (
                len(self.model.margins) if self.model.family.covariates or self.model.inexact else 1
            )
            for batch in spans(len(params), max(1, CACHE_NUMBERS // numbers)):
                gradients[batch] += state(features, params[batch]).gradient(weights[batch, span])
        return gradients


def _extrapolate(history: Array) -> Array:
    """The mix of recent points whose steps cancel best.

    `history` is indexed [refit, time, part, parameter]. Its parts are the point after a step, the step,
    and the Hessian times the step.
    """
    points, steps, pulls = np.moveaxis(history[:, -1:] - history[:, :-1], 2, 0)
    normal = pulls @ steps.swapaxes(1, 2)
    np.einsum("bii->bi", normal)[...] *= 1 + 1e-8
    np.einsum("bii->bi", normal)[...] += 1e-300
    shares = np.linalg.solve(normal, pulls @ history[:, -1, 1, :, None])
    return history[:, -1, 0] - (shares * points).sum(axis=1)
