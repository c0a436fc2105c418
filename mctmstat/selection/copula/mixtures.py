"""Mixtures for known scores, grown from one component by splitting."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.estimation.likelihood.scores import ScoreLikelihood, Scores
from mctmstat.estimation.solvers.quasi_newton import Point, descend
from mctmstat.estimation.solvers.stages import family_constraints
from mctmstat.model.copulas.flexible.family import NO_ROWS
from mctmstat.model.copulas.flexible.mixture import FlexibleMixture
from mctmstat.model.copulas.mass import Boxes
from mctmstat.model.copulas.mixture.components import (
    Components,
    entries_for,
    inverse_of,
    memberships_of,
    with_ones,
)
from mctmstat.model.copulas.mixture.parts import ExactParts
from mctmstat.selection.mixture.splitting import with_more

STEPS_PER_ROUND = 25
LEAST_GAIN, GAIN_PER_PARAMETER = 0.1, 0.005  # over a few steps, below which a round ends
OVERALL_ROWS = 0.25  # imaginary ones with the scores' overall covariance, for each component
SPLITTING_ROWS = 4000


@dataclass(frozen=True, eq=False)
class ScoredSample:
    """The scores on which the search runs. Their weights add up to the observations that they are worth."""

    scores: Scores
    spread: Array | Boxes  # those of `SPLITTING_ROWS` rows of equal weight, with repeats if they are few
    rounding: Array  # the variance that rounding hides in each of the latter, (responses, rows)

    def completed(self, family: FlexibleMixture | None, params: Array) -> Array:
        """The `spread` scores, with those that are not exact drawn from the mixture, or else on their own."""
        if not isinstance(self.spread, Boxes):
            return self.spread
        if family is None:
            size = len(self.rounding)
            family = FlexibleMixture(size)
            params = family.params_of(Components(np.zeros((1, 1)), np.eye(size + 1)[None], np.ones(1)))
        return family.drawn_scores(params, self.spread, NO_ROWS, np.random.default_rng(0))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A mixture, fitted to the sample as closely as a comparison needs."""

    sample: ScoredSample
    components: Components

    @classmethod
    def single(cls, sample: ScoredSample) -> "Candidate":
        x = with_ones(sample.completed(None, np.empty(0)))
        moments = x @ x.T / x.shape[1] + np.diag(np.r_[0, np.full(len(x) - 1, 1e-4)])
        matrix = inverse_of(np.linalg.cholesky(moments))
        return cls(sample, Components(np.zeros((1, 1)), matrix[None], np.ones(1))).improved()

    @cached_property
    def _bare(self) -> FlexibleMixture:
        return FlexibleMixture(self.components.size, count=len(self.components.logits))

    @cached_property
    def params(self) -> Array:
        return self._bare.params_of(self.components)

    @cached_property
    def loss(self) -> float:
        """Under its copula, so that it earns nothing for what the margins miss."""
        return self.sample.scores.loss_under(self._bare, self.params)

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        """The completed scores with a one in front, and their shares by component, (components, rows)."""
        x = with_ones(self.sample.completed(self._bare, self.params))
        losses = ExactParts(self.components.matrices, x).losses
        memberships, _ = memberships_of(np.log(self.components.weights)[:, None] - losses)
        return x, memberships / x.shape[1]

    def family(self, observations: float, of_all: float) -> FlexibleMixture:
        """The family with its prior, for a fit to rows that are worth so many of all the observations.

        Each component gets a few imaginary rows like its own, and a little of the overall covariance. If it
        is as thin as the scores' rounding, it gets that variance too.
        """
        components = self.components
        size = components.size
        x, shares = self._members
        imaginary = components.moments * ((size + 1) / observations)
        imaginary[:, 1:, 1:] += np.cov(x[1:]) * (OVERALL_ROWS / of_all)

        hidden = shares @ self.sample.rounding.T  # (components, responses)
        precisions = (components.matrices[:, 1:, 1:] ** 2).sum(axis=1)  # of each score, given the others
        squared_steps = 12 * hidden / np.maximum(shares.sum(axis=1, keepdims=True), 1e-12)
        thinness = np.minimum(squared_steps * precisions, 1) ** 2
        imaginary[:, 1:, 1:] += np.eye(size) * (hidden * thinness)[:, None]
        return replace(self._bare, imaginary=imaginary)

    def improved(self) -> "Candidate":
        """The fit after a round of BFGS, with a fresh prior. Its first step is EM's."""
        weight = self.sample.scores.weight
        family = self.family(weight, weight).second_stage
        second = ScoreLikelihood(family, self.sample.scores, is_rough=True)
        start = Point(self.params, *second.slope(self.params))
        least_gain = LEAST_GAIN + GAIN_PER_PARAMETER * family.n_parameters
        inverse = self._complete_data_inverse(weight * self.components.weights + family.size + 1)
        descent = descend(
            second, family_constraints(family), start, inverse, STEPS_PER_ROUND, least_gain, 1e-3 / weight
        )
        return replace(self, components=family.components(descent.point.params))

    def _complete_data_inverse(self, counts: Array) -> Array:
        """The inverse Hessian if the components' rows, of these weights (components,), were known."""
        components = self.components
        rows, _, _ = entries_for(components.size)
        places = np.arange(len(counts) * (1 + len(rows))).reshape(len(counts), -1) - 1  # among the parameters
        inverse = np.zeros((len(self.params), len(self.params)))
        logits = places[1:, 0]  # each is relative to the first
        inverse[np.ix_(logits, logits)] = np.diag(1 / counts[1:]) + 1 / counts[0]
        for j in range(1, components.size + 1):  # each response's entries are a regression of their own
            hessians = components.moments[:, : j + 1, : j + 1].copy()
            hessians[:, j, j] += 1 / components.matrices[:, j, j] ** 2
            own = places[:, 1:][:, rows == j]
            inverse[own[:, :, None], own[:, None]] = np.linalg.inv(hessians) / counts[:, None, None]
        return inverse

    def grown(self, count: int) -> "Candidate":
        """The fit with `count` components, which may be at most twice as many as now."""
        x, shares = self._members
        weights = shares * min(self.sample.scores.weight, SPLITTING_ROWS)
        more = with_more(self.components, x, weights, np.ones((1, 1)), count)
        return replace(self, components=more.heaviest_first()).improved()
