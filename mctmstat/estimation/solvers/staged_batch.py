"""Many refits under other weights, where margins come first."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.rows import Rows, add_up
from mctmstat.estimation.likelihood.features import Features, can_keep_features, chunk_rows
from mctmstat.estimation.likelihood.general import GeneralLikelihood, state
from mctmstat.estimation.likelihood.scores import Chunk, ScoreLikelihood, Scores, scores_of
from mctmstat.estimation.solvers.batch import MOST_DESCENT, Refitter, definite_steps
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.grouped import GroupedRefitter
from mctmstat.estimation.solvers.lockstep import descend_together
from mctmstat.estimation.solvers.quasi_newton import Point, definite_inverse, descend, refine
from mctmstat.estimation.solvers.stages import coupling, family_constraints, margins_alone
from mctmstat.model.copulas.family import Family
from mctmstat.model.copulas.flexible.expectation import Expectation, expectation
from mctmstat.model.copulas.flexible.family import Flexible
from mctmstat.model.copulas.flexible.free_mixture import FreeMixture
from mctmstat.model.copulas.flexible.mass import second_stage_parts
from mctmstat.model.copulas.mass import Boxes
from mctmstat.model.model import Model

NEGLIGIBLE_GAIN = 0.02  # of the copula's refit, for rows of weight 1. Its whole gain is half its size
LOCKSTEP_ROWS, LOCKSTEP_PARAMETERS, LOCKSTEP_REPLICATES = 2000, 150, 64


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
        is_left = np.isfinite(params).all(axis=1)
        with np.errstate(all="ignore"):
            if isinstance(self._family, FreeMixture) and self._suits_lockstep:
                for span in spans(len(params), LOCKSTEP_REPLICATES):
                    places = span.start + np.flatnonzero(is_left[span])
                    params[places, size:] = self._mixtures(
                        self._family, params[places, :size], weights[places]
                    )
                is_left &= np.isnan(params[:, size:]).any(axis=1)
            for left in np.flatnonzero(is_left):
                params[left, size:] = self._copula(self._scores(params[left, :size], weights[left]))
        params[np.isnan(params).any(axis=1)] = np.nan
        return params

    @property
    def _suits_lockstep(self) -> bool:
        is_small = len(self.rows) <= LOCKSTEP_ROWS and self._family.n_parameters <= LOCKSTEP_PARAMETERS
        return is_small and self._features is not None and self._inverse is not None

    def _mixtures(self, family: FreeMixture, of_margins: Array, weights: Array) -> Array:
        """As `_copula`, for a batch. NaN for one that needs more care."""
        assert self._features
        assert self._inverse is not None
        starts = np.tile(self.estimate[self.model.family_slice], (len(weights), 1))
        if not len(starts):
            return starts
        by_replicate = [second_stage_parts(scores_of(self.model, own, self._features)) for own in of_margins]
        parts = [
            (own[0].places, _stacked([part.scores for part in own]))
            for own in zip(*by_replicate, strict=True)
        ]
        totals = weights.sum(axis=1)

        def slopes(places: Array, params: Array) -> tuple[Array, Array]:
            own = weights[places]
            components = family.components(params)
            found = add_up(
                expectation(components, _some(scores, places), own[:, rows], is_rough=True)
                for rows, scores in parts
            )
            return family.slope(components, Expectation(*found), totals[places])

        least_gains = NEGLIGIBLE_GAIN / len(self.rows) * totals
        inverse = np.tril(self._inverse) + np.tril(self._inverse, -1).T
        return descend_together(
            slopes, starts, inverse, self._family_constraints.floors, MOST_DESCENT, least_gains
        )

    def _copula(self, scores: Scores) -> Array:
        """By steps that each lower the loss, and so stay near the estimate's local optimum."""
        second = ScoreLikelihood(self._family, scores, is_rough=True)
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


def _stacked(scores: list[Any]) -> Array | Boxes:
    """Those of some replicates, as a batch."""
    if not isinstance(scores[0], Boxes):
        return np.stack(scores, axis=1)
    return replace(
        scores[0], z=np.hstack([own.z for own in scores]), widths=np.hstack([own.widths for own in scores])
    )


def _some(scores: Array | Boxes, places: Array) -> Array | Boxes:
    if not isinstance(scores, Boxes):
        return scores[:, places]
    return replace(scores, z=scores.z[:, places], widths=scores.widths[:, places])


AnyRefitter = Refitter | StagedRefitter | GroupedRefitter


def refitter_for(model: Model, rows: Rows, estimate: Array) -> AnyRefitter:
    if model.groups:
        return GroupedRefitter(model, rows, estimate)
    return (StagedRefitter if model.family.fits_margins_first else Refitter)(model, rows, estimate)
