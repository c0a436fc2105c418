"""One mixture, fitted to the sample as closely as a comparison needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.threads import WIDE_MODEL
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.exact import ExactState
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import PlainState, plain_state, state
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.estimation.solvers.quasi_newton import Point, descend
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.mixture.components import Components, with_ones
from mctmstat.model.copulas.mixture.family import Mixture
from mctmstat.model.copulas.mixture.mass import MixtureMass
from mctmstat.model.copulas.mixture.prior import MixturePenalty, Prior
from mctmstat.model.model import Model
from mctmstat.selection.mixture.guards import Guards
from mctmstat.selection.mixture.metric import rough_inverse
from mctmstat.selection.mixture.sample import Sample
from mctmstat.selection.mixture.splitting import with_more

PARAMETER_PENALTY = 1.5  # in log-likelihood; AIC's is 1
STEPS_PER_ROUND = 30
FINAL_STEPS = 200  # of the last round. They save the fit to all rows some Hessians, unless it is wide
FINAL_GAIN = 0.03  # over a few of those steps, below which they stop
MOST_STRENGTHENINGS = 12  # of the prior, against components that gather tied values
NEGLIGIBLE_GAIN = 0.005  # for each parameter, over a few steps


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate mixture and its parameters. It has no anchor, so all its components are free."""

    sample: Sample
    features: Features  # of the sample, and with the model
    unrounded: list[Features]  # of the sample's unrounded copies, and with the model's margins
    params: Array

    @classmethod
    def single(cls, sample: Sample, model: Model) -> "Trial":
        """The fit of the model's margins with one component, which is the Gaussian one."""
        assert isinstance(model.family, Mixture)
        gaussian = replace(model, family=Gaussian(model.family.size))
        params = estimate(likelihood(gaussian, sample.rows)).params
        model = replace(model, family=replace(model.family, count=1, prior=None))
        unrounded = [Features.of(model, rows) for rows in sample.unrounded(model)]
        anchored = cls(sample, Features.of(model, sample.rows), unrounded, params)
        return anchored._with(anchored.components)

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
        return replace(self, features=features, params=np.r_[self.of_margins, family.params_of(components)])

    def _prior(self, observations: float) -> Prior | None:
        return Guards(self.sample, self._state).prior(self.of_margins, observations)

    @cached_property
    def _state(self) -> PlainState:
        return plain_state(self.features, self.params)

    @property
    def _parameter_penalty(self) -> float:
        return PARAMETER_PENALTY * self.sample.design_effect

    @cached_property
    def criterion(self) -> float:
        """The information criterion: the loss without its spurious gain, plus a penalty on the size."""
        loss = self._state.row_losses() @ self.sample.rows.weights
        loss += Guards(self.sample, self._state).spurious_gain
        if self.unrounded:  # a flexible margin can also gain spuriously, by being steep at the tied values
            loss = np.maximum(loss, self._unrounded_loss())
        found = loss + self._parameter_penalty * self.model.size
        return float(found) if np.isfinite(found) else np.inf

    def _unrounded_loss(self) -> float:
        """The loss with the tied values spread over their rounding steps."""
        states = [plain_state(replace(copy, model=self.model), self.params) for copy in self.unrounded]
        return float(np.mean([here.row_losses() @ self.sample.rows.weights for here in states]))

    def anchored(self) -> Model:
        """The model to fit to all the rows, with its start."""
        ordered = self._with(self.components.heaviest_first())  # the best determined one is the anchor
        # The prior is for all the rows, beside which its imaginary rows weigh less than beside a sample.
        prior = ordered._prior(self.sample.observations)
        steps = FINAL_STEPS if self.model.size < WIDE_MODEL else STEPS_PER_ROUND
        final = ordered._descended(prior, steps, FINAL_GAIN)
        for _ in range(MOST_STRENGTHENINGS):
            penalty = final.model.family_penalty(final.params)
            if not isinstance(penalty, MixturePenalty):
                break
            prior = Guards(self.sample, final._state).strengthened(penalty)
            if prior is None:
                break
            final = final._descended(prior, steps, FINAL_GAIN)
        family = replace(final.family, is_anchored=True)
        start = np.r_[final.of_margins, family.params_of(final.components)]
        return replace(self.model, family=family, start=start)

    def grown(self, count: int) -> "Trial":
        """The fit with `count` components, which may be at most twice as many as now."""
        rows = self.sample.rows
        here = self._state
        if isinstance(here, ExactState):
            z = here.z
        else:
            of_family = self.params[self.model.family_slice]
            z = self.family.drawn_scores(of_family, here.boxes, rows, np.random.default_rng(0))
        assert isinstance(here.mass, MixtureMass)
        terms = self.family.terms(rows)
        more = with_more(self.components, with_ones(z), here.mass.memberships * rows.weights, terms, count)
        grown = self._with(more).improved()
        # A size that gains twice its penalty will be followed by a larger one, so it needs no second round.
        added_penalty = self._parameter_penalty * (grown.model.size - self.model.size)
        if self.criterion - grown.criterion > added_penalty:
            return grown
        return grown.improved()

    def improved(self) -> "Trial":
        """The fit after another round of BFGS, with a fresh prior."""
        least_gain = 0.1 + NEGLIGIBLE_GAIN * self.model.size
        return self._descended(self._prior(self.weight), STEPS_PER_ROUND, least_gain)

    def _descended(self, prior: Prior | None, steps: int, least_gain: float) -> "Trial":
        trial = self._with(self.components, prior)
        start = Point(trial.params, *trial.slope(trial.params))
        inverse = rough_inverse(trial._state, trial.params)
        descent = descend(trial, Constraints.of(trial.model), start, inverse, steps, least_gain)
        return replace(trial, params=descent.point.params)

    # What BFGS needs

    @property
    def weight(self) -> float:
        return self.sample.rows.weight

    def slope(self, params: Array) -> tuple[float, Array]:
        here = state(self.features, params)
        weights = self.sample.rows.weights
        return float(here.row_losses() @ weights), here.gradient(weights)
