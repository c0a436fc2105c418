"""The correlations of a Gaussian mixture, and their derivatives.

Kendall's tau is a sum of bivariate normal probabilities. Spearman's rho and the correlation of the normal
scores are both means of a product g(z_j) g(z_k). Within a component Mehler's formula gives such a mean as a
power series in its correlation, whose coefficients are products of the two g's Hermite coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.normal.hermite import HERMITE_TERMS, NODES, hermite_rule
from mctmstat.core.normal.intervals import scaled_density
from mctmstat.core.normal.matrices import correlation_matrix, lower_entries
from mctmstat.core.normal.rectangles import bivariate
from mctmstat.model.copulas.mixture.components import Components, entries_of, matrices_of

STEP = 1e-6


class Moments(NamedTuple):
    """The components' weights, means, standard deviations and correlations."""

    log_weights: Array  # (components,), up to a constant
    means: Array  # (components, size)
    deviations: Array  # (components, size)
    correlations: Array  # (components, pairs)

    @classmethod
    def of(cls, components: Components, log_weights: Array) -> "Moments":
        later, earlier = lower_entries(components.size)
        deviations = components.deviations
        covariances = components.covariances[:, later, earlier]
        correlations = covariances / (deviations[:, later] * deviations[:, earlier])
        return cls(log_weights, components.means, deviations, correlations)

    @property
    def size(self) -> int:
        return int(self.means.shape[1])

    @property
    def weights(self) -> Array:
        return special.softmax(self.log_weights)

    def by_pair(self) -> Array:
        """Each pair's log weight, two means, two deviations and correlation: (6, components, pairs)."""
        later, earlier = lower_entries(self.size)
        log_weights = np.broadcast_to(self.log_weights[:, None], self.correlations.shape)
        means = [self.means[:, later], self.means[:, earlier]]
        deviations = [self.deviations[:, later], self.deviations[:, earlier]]
        return np.array([log_weights, *means, *deviations, self.correlations])


def pair_correlations(moments: Moments, kind: str) -> Array:
    """Each pair's correlation of this kind, (pairs,)."""
    if kind == "tail":  # far enough out, one Gaussian component is all that is left
        return np.zeros(moments.correlations.shape[1])
    if kind == "kendall":
        return 4 * _concordances(moments.by_pair(), moments.by_pair()).sum(axis=0) - 1
    if kind == "partial":
        return _partial(pair_correlations(moments, "latent"), moments.size)
    return _Mehler(moments, kind).values


def pair_slopes(components: Components, log_weights: Array, kind: str) -> tuple[Array, Array]:
    """The correlations' derivatives in the log weights, (pairs, components), and in the entries."""
    moments = Moments.of(components, log_weights)
    if kind == "tail":
        by_moments = np.zeros_like(moments.by_pair())
    elif kind == "kendall":
        by_moments = _kendall_slopes(moments)
    else:
        by_moments = _Mehler(moments, "spearman" if kind == "spearman" else "latent").slopes()

    # Each component's moments depend on its own entries alone, so one difference serves them all.
    entries = entries_of(components.matrices)
    by_entry = []
    for step in STEP * np.eye(entries.shape[1]):
        ahead = replace(components, matrices=matrices_of(entries + step, moments.size))
        behind = replace(components, matrices=matrices_of(entries - step, moments.size))
        change = Moments.of(ahead, log_weights).by_pair() - Moments.of(behind, log_weights).by_pair()
        by_entry.append((by_moments * change).sum(axis=0) / (2 * STEP))
    slopes = by_moments[0].T, np.array(by_entry).T
    if kind != "partial":
        return slopes
    latent = pair_correlations(moments, "latent")
    steps = STEP * np.eye(len(latent))
    size = moments.size
    changes = [_partial(latent + step, size) - _partial(latent - step, size) for step in steps]
    chain = np.array(changes).T / (2 * STEP)
    return chain @ slopes[0], np.tensordot(chain, slopes[1], 1)


def _partial(latent: Array, size: int) -> Array:
    """The partial correlations (pairs,) that the latent ones imply."""
    later, earlier = lower_entries(size)
    precision = np.linalg.inv(correlation_matrix(latent, size))
    roots = np.sqrt(np.diag(precision))
    return -precision[later, earlier] / (roots[later] * roots[earlier])


def _concordances(first: Array, second: Array) -> Array:
    """The chance that a draw from each component lies above one from a second mixture, times its weight.

    Both mixtures are as `Moments.by_pair` gives them. The result is (components, pairs).
    """
    total = np.exp(second[0]).sum(axis=0)
    log_weight, mean_j, mean_k, deviation_j, deviation_k, correlation = first[:, :, None]
    spread_j = np.hypot(deviation_j, second[3])
    spread_k = np.hypot(deviation_k, second[4])
    covariance = correlation * deviation_j * deviation_k + second[3:].prod(axis=0)
    gap_j = (mean_j - second[1]) / spread_j
    gap_k = (mean_k - second[2]) / spread_k
    chances = bivariate(gap_j, gap_k, covariance / (spread_j * spread_k))
    reversed_chances = chances + 1 - special.ndtr(gap_j) - special.ndtr(gap_k)  # that both lie below
    return (np.exp(log_weight + second[0]) * (chances + reversed_chances) / 2).sum(axis=1) / total**2


def _kendall_slopes(moments: Moments) -> Array:
    """Tau's derivatives in `Moments.by_pair`. It is symmetric in its two draws, so each brings half."""
    here = moments.by_pair()
    slopes = np.empty_like(here)
    for i, step in enumerate(STEP * np.eye(len(here))[..., None, None]):
        slopes[i] = 8 * (_concordances(here + step, here) - _concordances(here - step, here)) / (2 * STEP)
    slopes[0] -= moments.weights[:, None] * slopes[0].sum(axis=0)  # the weights add up to one
    return slopes


@dataclass(frozen=True, eq=False)
class _Mehler:
    """Spearman's or the latent correlations. Each component has its own nodes for each response."""

    moments: Moments
    kind: str

    @cached_property
    def _distances(self) -> Array:
        """Each node's standardized distance from each component: (others, components, size, nodes)."""
        means = self.moments.means[..., None]
        deviations = self.moments.deviations[..., None]
        return (means + deviations * NODES - means[:, None]) / deviations[:, None]

    @cached_property
    def _other_cdfs(self) -> Array:
        return special.ndtr(self._distances)

    @cached_property
    def _cdf(self) -> Array:
        """The margins' CDFs at the nodes, (components, size, nodes)."""
        return np.tensordot(self.moments.weights, self._other_cdfs, 1).clip(1e-15, 1 - 1e-15)

    @cached_property
    def _g(self) -> Array:
        """The CDFs as values of mean 0 and variance 1."""
        if self.kind == "spearman":
            return np.sqrt(12) * (self._cdf - 0.5)
        return special.ndtri(self._cdf)

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        """The Hermite coefficients of each pair's later and earlier g, each (components, pairs, terms)."""
        later, earlier = lower_entries(self.moments.size)
        coefficients = self._g @ hermite_rule()
        return coefficients[:, later], coefficients[:, earlier]

    @cached_property
    def _powers(self) -> Array:
        """The powers of each component's correlations, times its weight: (components, pairs, terms)."""
        powers = self.moments.correlations[..., None] ** np.arange(HERMITE_TERMS)
        return self.moments.weights[:, None, None] * powers

    @cached_property
    def _within(self) -> Array:
        """What each component adds, (components, pairs)."""
        first, second = self._coefficients
        return (self._powers * first * second).sum(axis=-1)

    @property
    def values(self) -> Array:
        return self._within.sum(axis=0).clip(-1, 1)

    def slopes(self) -> Array:
        """The derivatives of the `values` in `Moments.by_pair`, in its shape."""
        first, second = self._coefficients
        slopes = np.zeros((6, *self._within.shape))
        slopes[0] = self._within - self.moments.weights[:, None] * self._within.sum(axis=0)
        slopes[5] = (self._powers[..., :-1] * (first * second)[..., 1:]) @ np.arange(1, HERMITE_TERMS)

        # The rest passes through each response's CDF at its nodes.
        by_g = [(self._powers * partner) @ hermite_rule().T for partner in (second, first)]
        for j in range(self.moments.size):
            g_slopes = self._g_slopes(j)
            for side, responses in enumerate(lower_entries(self.moments.size)):
                pairs = np.flatnonzero(responses == j)
                through = np.einsum("qoct,cpt->qop", g_slopes, by_g[side][:, pairs], optimize=True)
                slopes[np.ix_(np.array([0, 1 + side, 3 + side]), np.arange(len(first)), pairs)] += through
        return slopes

    def _g_slopes(self, j: int) -> Array:
        """The derivatives of g_j in each log weight, mean and deviation: (3, others, components, nodes)."""
        distances = self._distances[:, :, j]
        weights = self.moments.weights[:, None, None]
        densities = weights * scaled_density(distances, 0.0) / self.moments.deviations[:, j, None, None]
        by_log_weight = weights * (self._other_cdfs[:, :, j] - self._cdf[:, j])
        slopes = np.array([by_log_weight, -densities, -densities * distances])

        # A component's own mean and deviation move its nodes too.
        everyone = np.arange(len(distances))
        slopes[1, everyone, everyone] += densities.sum(axis=0)
        slopes[2, everyone, everyone] += densities.sum(axis=0) * NODES
        if self.kind == "spearman":
            return np.sqrt(12) * slopes
        return slopes / scaled_density(self._g[:, j], 0.0)
