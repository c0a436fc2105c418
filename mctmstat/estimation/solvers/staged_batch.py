"""Many refits under other weights, where margins come first."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.features import Features, can_keep_features, chunk_rows
from mctmstat.estimation.likelihood.general import GeneralLikelihood, state
from mctmstat.estimation.likelihood.scores import Chunk, ScoreLikelihood, Scores, scores_of
from mctmstat.estimation.solvers.batch import MOST_DESCENT, Refitter, definite_steps
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.grouped import GroupedRefitter
from mctmstat.estimation.solvers.quasi_newton import Point, definite_inverse, descend, refine
from mctmstat.estimation.solvers.stages import coupling, family_constraints, margins_alone
from mctmstat.model.copulas.family import Family
from mctmstat.model.copulas.flexible.family import Flexible
from mctmstat.model.copulas.flexible.mass import second_stage_parts
from mctmstat.model.model import Model

NEGLIGIBLE_GAIN = (
    0.02  # of the copula's refit, for rows of weight 1. A replicate's whole gain is half its size
)


@dataclass(frozen=True, eq=False)
class StagedRefitter:
    """As `Refitter`. A margin with missing values takes one Newton step, and every other is fitted again."""

    model: Model
    rows: Rows
    estimate: Array

    @cached_property
    def _family(self) -> Family:
        assert isinstance(self.model.family, Flexible)
        return self.model.family.second_stage

    @cached_property
    def _of_margins(self) -> list[tuple[slice, Refitter]]:
        refitters = []
        for own, place in zip(margins_alone(self.model, self.rows), self.model.slices, strict=True):
            assert isinstance(own.rows, Rows)
            if own.model.responses[0] not in self.model.cuts:
                refitters.append((place, Refitter(own.model, own.rows, self.estimate[place])))
        return refitters

    @cached_property
    def _features(self) -> Features | None:
        return Features.of(self.model, self.rows) if can_keep_features(self.model, self.rows) else None

    def _scores(self, of_margins: Array, weights: Array) -> Scores:
        if self._features is None:
            return Scores.of(self.model, of_margins, self.rows.reweighted(weights))
        parts = second_stage_parts(scores_of(self.model, of_margins, self._features))
        return Scores.kept([Chunk(part, weights[part.places]) for part in parts])

    @cached_property
    def _family_constraints(self) -> Constraints:
        return family_constraints(self._family)

    @cached_property
    def _inverse(self) -> Array | None:
        of_margins, of_family = np.split(self.estimate, [self.model.margins_size])
        here = ScoreLikelihood(self._family, self._scores(of_margins, self.rows.weights)).expand(of_family)
        found = definite_inverse(here, self._family_constraints, of_family)
        return None if found is None else found[0]

    @cached_property
    def _slope(self) -> Array:
        return GeneralLikelihood(self.model, self.rows).expand(self.estimate).hessian

    @cached_property
    def _row_gradients(self) -> Array:
        """At the estimate, (rows, params)."""
        chunks = self.rows.chunks(chunk_rows(self.model.size))
        return np.hstack(
            [state(Features.of(self.model, chunk), self.estimate).row_gradients() for chunk in chunks]
        ).T

    def _newton_steps(self, weights: Array, tilts: Array) -> Array:
        constraints = Constraints.of(self.model)
        steps = definite_steps(self.model.within_stages(self._slope), constraints, self.estimate)
        if steps is None:
            return np.full_like(tilts, np.nan)
        to_gradient: Any = coupling(self.model, self.estimate, self._slope)
        gradients = (weights @ self._row_gradients + tilts) @ to_gradient.T
        return steps(gradients, np.broadcast_to(constraints.step_floors(self.estimate), gradients.shape))

    def together(self, weights: Array, tilts: Array) -> Array:
        """A batch of refits. The arguments and the result have a row for each."""
        params = np.tile(self.estimate, (len(weights), 1))
        if self.model.cuts:
            params += self._newton_steps(weights, tilts)
        for place, refitter in self._of_margins:
            params[:, place] = refitter.together(weights, tilts[:, place])
        size = self.model.margins_size
        for replicate, own_weights in zip(params, weights, strict=True):
            if np.isfinite(replicate).all():
                with np.errstate(all="ignore"):
                    replicate[size:] = self._copula(self._scores(replicate[:size], own_weights))
        params[np.isnan(params).any(axis=1)] = np.nan
        return params

    def _copula(self, scores: Scores) -> Array:
        """By steps that each lower the loss, and so stay near the estimate's local optimum."""
        second = ScoreLikelihood(self._family, scores)
        constraints = self._family_constraints
        params = self.estimate[self.model.family_slice]
        tolerance = NEGLIGIBLE_GAIN / len(self.rows)
        if self._inverse is not None:
            start = Point(params, *second.slope(params))
            least_gain = tolerance * scores.weight
            descent = descend(
                second, constraints, start, self._inverse.copy(), MOST_DESCENT, least_gain, tolerance
            )
            if descent.converged and np.isfinite(descent.point.loss):
                return descent.point.params
        solution = refine(second, constraints, params, tolerance=tolerance)
        return solution.params if solution.converged else np.full(len(params), np.nan)


AnyRefitter = Refitter | StagedRefitter | GroupedRefitter


def refitter_for(model: Model, rows: Rows, estimate: Array) -> AnyRefitter:
    if model.groups:
        return GroupedRefitter(model, rows, estimate)
    return (StagedRefitter if model.family.fits_margins_first else Refitter)(model, rows, estimate)
