"""The prior that keeps a mixture's components from collapsing, computed from a fit near its optimum.

A mixture's likelihood grows without limit as a component narrows onto a few rows or onto tied values. Against
that, each component gets some imaginary rows, as in a conjugate normal-Wishart prior. Its variances also get
what rounding has removed from the data: a twelfth of the squared step, as in Sheppard's correction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.estimation.likelihood.general import PlainState
from mctmstat.model.copulas.mixture.components import Components, diagonals_of
from mctmstat.model.copulas.mixture.mass import MixtureMass
from mctmstat.model.copulas.mixture.prior import MixturePenalty, Prior, shaping_rows
from mctmstat.selection.mixture.sample import Sample

# The numbers of imaginary rows that a component gets, besides its `shaping_rows`:
MEAN_ROWS = 0.01  # at its present mean, which keep that mean from drifting
WIDE_ROWS = 0.02  # with the covariance of all the scores, in case its own rows lie on a line
POOLED_ROWS = 0.4  # for each response, with the mean precision of all components
THIN_ROWS = 5  # at most so many more of those for each squared response, if it is both small and thin

SMALL_WEIGHT = 0.25  # the mixing weight below which a component counts as small
SELF_SHARE = 0.1  # discounts a component's overlap with itself, when it is averaged with its neighbours
NEGLIGIBLE_WIDENING = 0.2  # a relative rise in a variance that is not worth a refit
BLUR = 1e-4  # the share of the scores' covariance that is added to each component's when sizes are compared


@dataclass(frozen=True, eq=False)
class Guards:
    """The prior, and the spurious part of the log-likelihood, at one fit to the sample."""

    sample: Sample
    here: PlainState  # on the sample

    @property
    def _mass(self) -> MixtureMass:
        assert isinstance(self.here.mass, MixtureMass)
        return self.here.mass

    @property
    def _components(self) -> Components:
        return self._mass.standardization.standard

    @cached_property
    def _precisions(self) -> Array:
        """The components' inverse covariances, (components, responses, responses)."""
        whitening = self._components.matrices[:, 1:, 1:]
        return whitening.swapaxes(1, 2) @ whitening

    @cached_property
    def _rounding_variances(self) -> Array:
        """Each score's variance if its value were uniform over its rounding step, (responses, rows)."""
        slopes = np.exp([margin.log_slope for margin in self.here.margins])
        return (self.sample.steps * slopes) ** 2 / 12

    @cached_property
    def _shares(self) -> Array:
        """Each row's share of the weight, split by its memberships: (components, rows)."""
        rows = self.sample.rows
        return self._mass.memberships * (rows.weights / rows.weight)

    @property
    def _rounding_squares(self) -> Array:
        """What rounding removes from each component's second moments, (components, responses)."""
        return self._shares @ self._rounding_variances.T

    @cached_property
    def _score_covariance(self) -> Array:
        """The scores' covariance, (responses, responses)."""
        return np.tensordot(self._components.weights, self._components.moments, 1)[1:, 1:]

    @property
    def spurious_gain(self) -> float:
        """The log-likelihood that narrow components gain on tied values, or on rows along a line.

        It is about what the fit would lose if the values were not rounded, and had the noise `BLUR`.
        """
        weighted = self._mass.memberships * self.sample.rows.weights
        of_rounding = np.einsum("cjj,cj->", self._precisions, weighted @ self._rounding_variances.T)
        relative_blurs = BLUR * self._score_covariance @ self._precisions
        _, widenings = np.linalg.slogdet(np.eye(self._components.size) + relative_blurs)
        return float(of_rounding + weighted.sum(axis=1) @ widenings) / 2

    def _neighbours(self) -> Array:
        """The shares with which each component's rows belong to the others, (components, components)."""
        components = self._components
        memberships = self._mass.memberships
        overlaps = (memberships * self.sample.rows.weights) @ memberships.T
        overlaps += components.size * components.weights  # so that an isolated one has neighbours
        overlaps[np.diag_indices_from(overlaps)] *= SELF_SHARE
        return np.asarray(overlaps / overlaps.sum(axis=1, keepdims=True))

    def _scatters(self) -> Array:
        """The imaginary rows' sums of squares and products, (components, responses, responses)."""
        components = self._components
        size = components.size
        # Precisions are averaged, because wide components would dominate a mean of covariances. The prior
        # would then penalize a narrow component so much that its weight went to zero.
        local = np.linalg.inv(np.tensordot(self._neighbours(), self._precisions, 1))
        pooled = np.linalg.inv(np.tensordot(components.weights, self._precisions, 1))

        # A small component that is thinner than the others may fit a chance pattern, so it gets more rows.
        log_variances = np.linalg.slogdet(components.covariances)[1] / size
        thinness = np.maximum(1 - np.exp(log_variances - components.weights @ log_variances), 0)
        smallness = np.maximum(1 - components.weights / SMALL_WEIGHT, 0)
        pooled_rows = POOLED_ROWS * size + THIN_ROWS * size**2 * thinness * smallness
        wide = WIDE_ROWS * self._score_covariance
        return shaping_rows(size) * local + pooled_rows[:, None, None] * pooled + wide

    def prior(self, of_margins: Array, observations: float) -> Prior | None:
        """The prior at the margins' parameters, for so many observations. None for a single component."""
        components = self._components
        if len(components.weights) == 1:
            return None
        centres = components.inverses[:, :, :1]  # each mean, with a one in front
        moments = MEAN_ROWS / observations * centres * centres.swapaxes(1, 2)
        moments[:, 1:, 1:] += self._scatters() / observations
        moments[:, 1:, 1:] += self._rounding_squares[..., None] * np.eye(components.size)
        slopes = self._stretch_slopes(of_margins)
        return Prior(1 / observations, moments, 1 - slopes @ of_margins, slopes)

    def strengthened(self, penalty: MixturePenalty) -> Prior | None:
        """The prior with larger variances for components that have moved onto ties. None if none has."""
        lacking = np.maximum(self._rounding_squares - diagonals_of(penalty.moments), 0)
        widenings = lacking * np.einsum("cjj->cj", self._precisions) / self._components.weights[:, None]
        if not widenings.max() > NEGLIGIBLE_WIDENING:
            return None
        moments = penalty.moments.copy()
        diagonals_of(moments)[...] += lacking
        slopes = self._stretch_slopes(penalty.of_margins)
        return Prior(penalty.prior.share, moments, 1 - slopes @ penalty.of_margins, slopes)

    def _stretch_slopes(self, of_margins: Array) -> Array:
        """The derivatives of the stretches of `Prior` in the margins' parameters.

        A stretch is a margin's slope relative to its present one, averaged over a component's rows.
        The result is (components, responses, the margins' parameters). An ordinal margin has no slope.
        """
        model = self.here.model
        slopes = np.zeros((len(self._shares), len(model.margins), model.margins_size))
        for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
            if margin.is_discrete:
                continue
            basis_slopes = self.here.features.margins[j].slopes
            relative = basis_slopes / (of_margins[place][margin.theta] @ basis_slopes)
            known_shares = self._shares * self.sample.rows.known[j] + 1e-100
            known_shares /= known_shares.sum(axis=1, keepdims=True)
            slopes[:, j, place][:, margin.theta] = known_shares @ relative.T
        return slopes
