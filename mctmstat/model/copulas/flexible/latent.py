"""The map that makes a mixture a copula: a normal score's latent value is its quantile in the mixture.

Scores z and latent values x are (responses, ..., rows).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI
from mctmstat.core.normal.mixture_law import MixtureLaw
from mctmstat.model.copulas.family import Law
from mctmstat.model.copulas.mass import Boxes

VALUES_AT_A_TIME = 4096
TABLE_REACH = 6  # deviations of each component, over which first guesses are tabulated
LEAST_NODES, MOST_NODES = 9, 200  # for each component
MOST_STEPS = 100
LAST_STEP = 1e-6  # in the score. The error after a Newton step this short is about its square
FARTHEST = 1e4  # a score beyond which the widest component is all that counts


@dataclass(frozen=True, eq=False)
class LatentMap:
    """From some responses' normal scores to their latent values, and back."""

    margins: tuple[MixtureLaw, ...]  # of each latent value

    @classmethod
    def of(cls, joint: MixtureLaw, responses: tuple[int, ...]) -> "LatentMap":
        return cls(tuple(joint.marginal(j) for j in responses))

    def latent(self, z: Array) -> Array:
        x = z.astype(float)
        for margin, values in zip(self.margins, x, strict=True):
            is_finite = np.isfinite(values)
            places, distinct = pd.factorize(values[is_finite])  # rounded data has few
            values[is_finite] = _quantiles(margin, distinct)[places]
        return x

    def scores(self, x: Array) -> Array:
        z = x.copy()
        for margin, values in zip(self.margins, z, strict=True):
            is_finite = np.isfinite(values)
            values[is_finite] = margin.marginal_scores(values[is_finite][None])[0]
        return z

    def log_slopes(self, z: Array, x: Array) -> Array:
        """log dx/dz, which is zero for an infinite score."""
        slopes = np.zeros(z.shape)
        for margin, scores, values, out in zip(self.margins, z, x, slopes, strict=True):
            is_near = np.abs(scores) < FARTHEST
            places, distinct = pd.factorize(scores[is_near])
            latent = np.empty(len(distinct))
            latent[places] = values[is_near]
            out[is_near] = _log_slopes(margin, distinct, latent)[places]
        return slopes

    def boxes(self, boxes: Boxes) -> Boxes:
        """The boxes of the latent values."""
        x = self.latent(boxes.z)
        widths = np.zeros_like(x)
        for j in boxes.widened:
            has_width = boxes.two_ended[j]
            ends = (boxes.z + boxes.widths)[j][:, has_width]
            (upper,) = LatentMap(self.margins[j : j + 1]).latent(ends[None])
            widths[j][:, has_width] = upper - x[j][:, has_width]
        return replace(boxes, z=x, widths=widths)


def numbers_of(margin: MixtureLaw) -> Array:
    """Its components' log weights, means and log deviations, (3 * components,)."""
    return np.r_[margin.log_weights.ravel(), margin.means.ravel(), np.log(margin.factors.ravel())]


def through_map(margin: MixtureLaw, z: Array, x: Array, by_x: Array, is_exact: Array) -> tuple[Array, Array]:
    """The derivatives of a row's loss in its score (rows,), and in the margin's `numbers_of` (numbers, rows).

    `by_x` is that of the mixture's loss in the latent value. An exact row's loss also holds -log dx/dz.
    """
    log_weights, means, log_deviations = numbers_of(margin).reshape(3, -1, 1)
    deviations = np.exp(log_deviations)
    standard = (x - means) / deviations
    log_parts = log_weights - log_deviations - standard**2 / 2 - LOG_ROOT_TWO_PI
    log_density = special.logsumexp(log_parts, axis=0)
    shares = np.exp(log_parts - log_density)
    side = np.where(z > 0, -1, 1)  # the weights add up to 1, so the smaller tail will do
    of_weights = -side * np.exp(log_weights + special.log_ndtr(side * standard) - log_density)
    moves = np.vstack([of_weights, shares, shares * (x - means)])  # of x, at a fixed score
    of_density = np.vstack([shares, shares * standard / deviations, shares * (standard**2 - 1)])

    by_x = by_x - is_exact * (shares * standard / deviations).sum(axis=0)
    by_z = by_x * np.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI - log_density) + is_exact * z
    return by_z, by_x * moves + is_exact * of_density


def _log_slopes(margin: MixtureLaw, z: Array, x: Array) -> Array:
    log_density = margin.log_mass(x[None], x[None], np.ones(1, dtype=bool))
    return -(z**2) / 2 - LOG_ROOT_TWO_PI - log_density


def _quantiles(margin: MixtureLaw, z: Array) -> Array:
    """The latent values (values,) of finite scores. `MixtureLaw.from_noise` is several times as slow."""
    means = margin.means[:, 0]
    deviations = margin.factors[:, 0]
    n_nodes = int(np.clip(len(z) / (10 * len(means)), LEAST_NODES, MOST_NODES))
    nodes = np.sort(means + deviations * np.linspace(-TABLE_REACH, TABLE_REACH, n_nodes), axis=None)
    x = np.interp(z, margin.marginal_scores(nodes[None])[0], nodes)
    for span in spans(len(z), VALUES_AT_A_TIME):
        by_component = means + deviations * z[span]  # the quantile lies between the components' own
        x[span] = _solved(margin, z[span], x[span], by_component.min(axis=0), by_component.max(axis=0))
    return x


def _solved(margin: MixtureLaw, z: Array, guess: Array, low: Array, high: Array) -> Array:
    """Newton's method, which bisects where a step would leave the bracket."""
    x = np.where(z > FARTHEST, high, np.where(z < -FARTHEST, low, guess.clip(low, high)))
    pending = np.flatnonzero(np.abs(z) <= FARTHEST)
    for _ in range(MOST_STEPS):
        if not len(pending):
            break
        here = x[pending]
        (scores,) = margin.marginal_scores(here[None])
        gaps = z[pending] - scores
        low[pending] = np.where(gaps > 0, here, low[pending])
        high[pending] = np.where(gaps < 0, here, high[pending])
        with np.errstate(over="ignore", invalid="ignore"):
            stepped = here + gaps * np.exp(_log_slopes(margin, scores, here))
        is_inside = (low[pending] <= stepped) & (stepped <= high[pending])
        is_near = np.abs(gaps) < LAST_STEP
        x[pending] = np.select([is_inside, is_near], [stepped, here], (low[pending] + high[pending]) / 2)
        pending = pending[~is_near]
    return x


@dataclass(frozen=True, eq=False)
class LawOfScores:
    """The `Law` of some normal scores, from that of their latent values."""

    of_latent: Law
    map: LatentMap

    def __getitem__(self, rows: Array) -> "LawOfScores":
        return replace(self, of_latent=self.of_latent[rows])

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        upper = self.map.latent(high)
        lower = upper if exact.all() else self.map.latent(low)
        log_slopes = self.map.log_slopes(high, upper)[exact].sum(axis=0)
        return self.of_latent.log_mass(lower, upper, exact) + log_slopes

    def log_probability(self, z: Array, above: bool) -> Array:
        return self.of_latent.log_probability(self.map.latent(z), above)

    def from_noise(self, noise: Array) -> Array:
        return self.map.scores(self.of_latent.from_noise(noise))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.map.scores(self.of_latent.draw(count, rng))
