"""One mixture, fitted to the sample as closely as a comparison needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.dependence.mixture.components import Components, with_ones
from mctmstat.dependence.mixture.family import Mixture
from mctmstat.dependence.mixture.mass import MixtureMass
from mctmstat.dependence.mixture.prior import Prior, shaping_rows
from mctmstat.likelihood.exact import ExactState
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.general import State, state
from mctmstat.model.model import Model
from mctmstat.search.metric import rough_inverse
from mctmstat.search.sample import Sample
from mctmstat.search.splitting import with_more
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.quasi_newton import Point, descend
from mctmstat.solvers.start import linear_start

PRICE = 1.5  # of a parameter, in log-likelihood
MEAN_ANCHOR = 0.01  # the part of an imaginary row that holds a component's mean near zero
ROUNDS = 2
STEPS_PER_ROUND = 30
NEGLIGIBLE_GAIN = 0.005  # for each parameter, over a few steps


@dataclass(frozen=True, eq=False)
class Trial:
    """A model whose mixture has no anchor, and its parameters."""

    sample: Sample
    features: Features  # of the sample, and with the model
    params: Array

    @classmethod
    def single(cls, sample: Sample, model: Model) -> "Trial":
        """The fit of the model's margins with one component."""
        assert isinstance(model.family, Mixture)
        model = replace(model, family=replace(model.family, count=1, prior=None))
        start = linear_start(model, sample.rows, Constraints.of(model))
        anchored = cls(sample, Features.of(model, sample.rows), start)
        return anchored._with(anchored.components).fitted()

    @property
    def model(self) -> Model:
        return self.features.model

    @property
    def family(self) -> Mixture:
        assert isinstance(self.model.family, Mixture)
        return self.model.family

    @property
    def of_margins(self) -> Array:
        """The margins' parameters."""
        return self.params[: self.model.margins_size]

    @cached_property
    def components(self) -> Components:
        return self.family.components(self.params[self.model.family_slice])

    def _with(self, components: Components, prior: Prior | None = None) -> "Trial":
        family = replace(self.family, count=len(components.logits), is_anchored=False, prior=prior)
        features = replace(self.features, model=replace(self.model, family=family))
        return Trial(self.sample, features, np.r_[self.of_margins, family.params_of(components)])

    @cached_property
    def _state(self) -> State:
        return state(self.features, self.params)

    @cached_property
    def _weighted_memberships(self) -> Array:
        """(components, rows)."""
        assert isinstance(self._state.mass, MixtureMass)
        return self._state.mass.memberships * self.sample.rows.weights

    @cached_property
    def _rounding(self) -> Array:
        """The squares that rounding hides from each component's scores, (components, responses).

        They are what the scores' sums of squares would gain, were each value spread evenly over its step.
        """
        slopes = np.exp([margin.log_slope for margin in self._state.margins])
        return self._weighted_memberships @ ((self.sample.steps * slopes) ** 2).T / 12

    @cached_property
    def criterion(self) -> float:
        """The loss on values that are spread over their rounding, plus a price for each parameter."""
        rows = self.sample.rows
        loss = self._state.row_losses() @ rows.weights
        precisions = (self.components.matrices[:, 1:, 1:] ** 2).sum(axis=1)
        of_rounding = (precisions * self._rounding).sum() / 2
        found = (
            of_rounding - self.model.log_likelihood(self.params, loss, rows.weight) + PRICE * self.model.size
        )
        return float(found) if np.isfinite(found) else np.inf

    def _prior(self, observations: float) -> Prior | None:
        """The prior that suits these components, for data that is worth so many observations.

        Its imaginary rows have the components' mean precision, so that a relation which is tight in all
        of them stays so. Each component also gets back the squares that rounding hides from it.
        """
        components = self.components
        if self.family.count == 1:
            return None
        precision = np.tensordot(components.weights, np.linalg.inv(components.covariances), 1)
        moments = np.zeros_like(components.matrices)
        moments[:, 0, 0] = MEAN_ANCHOR / observations
        moments[:, 1:, 1:] = shaping_rows(components.size) * np.linalg.inv(precision) / observations
        moments[:, 1:, 1:] += self._rounding[..., None] * np.eye(components.size) / self.weight
        return Prior(1 / observations, moments)

    def anchored(self) -> Model:
        """The model to fit to all the rows, with its start."""
        family = replace(self.family, is_anchored=True, prior=self._prior(self.sample.observations))
        return replace(
            self.model, family=family, start=np.r_[self.of_margins, family.params_of(self.components)]
        )

    def grown(self, count: int) -> "Trial":
        """With so many components, at most twice as many as now, and fitted."""
        rows = self.sample.rows
        here = self._state
        if isinstance(here, ExactState):
            z = here.z
        else:
            own = self.params[self.model.family_slice]
            z = self.family.drawn_scores(own, here.boxes, rows, np.random.default_rng(0))
        terms = self.family.terms(rows)
        more = with_more(self.components, with_ones(z), self._weighted_memberships, terms, count)
        return self._with(more).fitted()

    def fitted(self) -> "Trial":
        """After some rounds of BFGS, each with a fresh prior and a fresh guess of the Hessian."""
        trial = self
        least_gain = 0.1 + NEGLIGIBLE_GAIN * self.model.size
        for _ in range(ROUNDS):
            trial = trial._with(trial.components, trial._prior(self.weight))
            start = Point(trial.params, *trial.slope(trial.params))
            constraints = Constraints.of(trial.model)
            descent = descend(
                trial,
                constraints,
                start,
                rough_inverse(trial._state, trial.params),
                STEPS_PER_ROUND,
                least_gain,
            )
            trial = replace(trial, params=descent.point.params)
            if descent.has_stalled:
                break
        return trial

    # What BFGS needs

    @property
    def weight(self) -> float:
        return self.sample.rows.weight

    def slope(self, params: Array) -> tuple[float, Array]:
        here = state(self.features, params)
        weights = self.sample.rows.weights
        return float(here.row_losses() @ weights), here.gradient(weights)
