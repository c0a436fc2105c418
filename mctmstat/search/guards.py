"""The prior that keeps a mixture sound, worked out from a fit that is near its optimum.

Each component gets a few imaginary rows, and the squares that rounding hides from its scores.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.dependence.mixture.components import Components, diagonals_of
from mctmstat.dependence.mixture.mass import MixtureMass
from mctmstat.dependence.mixture.prior import MixturePenalty, Prior, shaping_rows
from mctmstat.likelihood.general import PlainState
from mctmstat.search.sample import Sample

MEAN_ANCHOR = 0.01  # the part of an imaginary row that holds a component's mean near where it is
WIDE_ROW = 0.02  # the part of one that has the overall covariance, should a component lie on a line
NEGLIGIBLE_WIDENING = 0.2  # of a variance
TIGHT_ROWS = 0.4  # imaginary rows with the components' mean precision, for each response
NEEDLE_ROWS = 5  # the most that a light and thin component gets besides, for each squared response
LIGHT = 0.25  # the weight from which a component is no needle, however thin
OWN_SHARE = 0.1  # of a component's overlap with itself, with which it counts among its neighbours
BLUR = 1e-4  # of the overall covariance. When sizes are compared, being narrower still earns nothing


@dataclass(frozen=True, eq=False)
class Guards:
    """What follows from one fit to the sample."""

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
        """(components, responses, responses)."""
        whitening = self._components.matrices[:, 1:, 1:]
        return whitening.swapaxes(1, 2) @ whitening

    @cached_property
    def _hidden_variances(self) -> Array:
        """Of each score, were its value spread evenly over its step of rounding: (responses, rows)."""
        slopes = np.exp([margin.log_slope for margin in self.here.margins])
        return (self.sample.steps * slopes) ** 2 / 12

    @cached_property
    def _overall(self) -> Array:
        """The scores' covariance, (responses, responses)."""
        return np.tensordot(self._components.weights, self._components.moments, 1)[1:, 1:]

    @property
    def unearned_gain(self) -> float:
        """The log-likelihood that comes from spikes: on rounded values, or on rows along a line.

        It is about what the fit would lose, were the values spread over their rounding, and all blurred.
        """
        weighted = self._mass.memberships * self.sample.rows.weights
        of_rounding = np.einsum("cjj,cj->", self._precisions, weighted @ self._hidden_variances.T)
        _, widenings = np.linalg.slogdet(np.eye(len(self._overall)) + BLUR * self._overall @ self._precisions)
        return float(of_rounding + weighted.sum(axis=1) @ widenings) / 2

    def _neighbours(self) -> Array:
        """The shares with which each component's rows belong to the others, (components, components)."""
        components = self._components
        memberships = self._mass.memberships
        overlaps = (memberships * self.sample.rows.weights) @ memberships.T
        overlaps += components.size * components.weights  # for one that lies apart
        overlaps[np.diag_indices_from(overlaps)] *= OWN_SHARE
        return np.asarray(overlaps / overlaps.sum(axis=1, keepdims=True))

    def _scatters(self) -> Array:
        """The imaginary rows' sums of squares and products, (components, responses, responses)."""
        components = self._components
        size = components.size
        # Precisions are averaged, since wide components would rule a mean of covariances. A narrow one would
        # then pay so much for its imaginary rows that it died out, and left a dense region to a single other.
        local = np.linalg.inv(np.tensordot(self._neighbours(), self._precisions, 1))
        tight = np.linalg.inv(np.tensordot(components.weights, self._precisions, 1))

        # A needle on a few dozen rows is blunted further, unless all the components are as thin.
        log_variances = np.linalg.slogdet(components.covariances)[1] / size
        thinness = np.maximum(1 - np.exp(log_variances - components.weights @ log_variances), 0)
        lightness = np.maximum(1 - components.weights / LIGHT, 0)
        tight_rows = TIGHT_ROWS * size + NEEDLE_ROWS * size**2 * thinness * lightness
        return shaping_rows(size) * local + tight_rows[:, None, None] * tight + WIDE_ROW * self._overall

    def prior(self, of_margins: Array, observations: float) -> Prior | None:
        """At the margins' parameters, for data worth so many observations. One component needs none."""
        components = self._components
        if len(components.weights) == 1:
            return None
        rows = self.sample.rows
        shares = self._mass.memberships * (rows.weights / rows.weight)  # (components, rows)
        centres = components.inverses[:, :, :1]  # each mean, with a one in front
        moments = MEAN_ANCHOR / observations * centres * centres.swapaxes(1, 2)
        moments[:, 1:, 1:] += self._scatters() / observations
        moments[:, 1:, 1:] += (shares @ self._hidden_variances.T)[..., None] * np.eye(components.size)
        slopes = self._stretch_slopes(of_margins, shares)
        return Prior(1 / observations, moments, 1 - slopes @ of_margins, slopes)

    def raised(self, penalty: MixturePenalty) -> Prior | None:
        """The penalty's prior, with more squares where a component has gathered ties. None if none has."""
        rows = self.sample.rows
        shares = self._mass.memberships * (rows.weights / rows.weight)
        lacking = np.maximum(shares @ self._hidden_variances.T - diagonals_of(penalty.moments), 0)
        widenings = lacking * np.einsum("cjj->cj", self._precisions) / self._components.weights[:, None]
        if not widenings.max() > NEGLIGIBLE_WIDENING:
            return None
        moments = penalty.moments.copy()
        diagonals_of(moments)[...] += lacking
        slopes = self._stretch_slopes(penalty.of_margins, shares)
        return Prior(penalty.prior.share, moments, 1 - slopes @ penalty.of_margins, slopes)

    def _stretch_slopes(self, of_margins: Array, shares: Array) -> Array:
        """Of each margin's mean slope among each component's rows, over its present value.

        The result is (components, responses, the margins' parameters). An ordinal margin has no slope.
        """
        model = self.here.model
        slopes = np.zeros((len(shares), len(model.margins), model.margins_size))
        for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
            if margin.is_discrete:
                continue
            basis_slopes = self.here.features.margins[j].slopes
            relative = basis_slopes / (of_margins[place][margin.theta] @ basis_slopes)
            own_shares = shares * self.sample.rows.known[j] + 1e-100
            own_shares /= own_shares.sum(axis=1, keepdims=True)
            slopes[:, j, place][:, margin.theta] = own_shares @ relative.T
        return slopes
