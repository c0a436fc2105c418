"""The Gaussian law of some responses' normal scores, given those of others."""

from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI, diagonal, product, take_rows
from mctmstat.core.normal.mixed_mass import observed
from mctmstat.core.normal.orthant import log_orthant


@dataclass(frozen=True, eq=False)
class ScoreLaw:
    """A multivariate normal law for each row: scores are `mean + factor @ noise`, for standard normal noise.

    The last axis of each field has a place for each row, or a single one that all rows share.
    """

    mean: Array  # (scores, rows or 1)
    factor: Array  # (scores, scores, rows or 1): the lower Cholesky factor of the covariance

    @classmethod
    def of(cls, factor: Array, targets: tuple[int, ...], given: tuple[int, ...], known: Array) -> "ScoreLaw":
        """The law of the `targets` responses' scores, when the `given` responses have the `known` scores.

        `factor` is `(responses, responses, rows or 1)`, the Cholesky factor of all scores' correlation.
        `known` is `(given, rows)`.
        """
        factor = _reordered_factor(factor, [*given, *targets])
        if not given:
            return cls(np.zeros((len(targets), 1)), factor)
        # The given scores come first, so they determine the first part of the noise and leave the rest free.
        n_given = len(given)
        known_noise = _forward_solve(factor[:n_given, :n_given], known)
        mean = np.einsum("tgn,gn->tn", factor[n_given:, :n_given], known_noise)
        return cls(mean, factor[n_given:, n_given:])

    @classmethod
    def joined(cls, laws: list["ScoreLaw"], n_rows: int) -> "ScoreLaw":
        """One law on the rows of all these laws, in turn. Each of them has `n_rows` rows."""
        means = [np.broadcast_to(law.mean, (len(law.mean), n_rows)) for law in laws]
        factors = [np.broadcast_to(law.factor, (*law.factor.shape[:2], n_rows)) for law in laws]
        return cls(np.concatenate(means, axis=-1), np.concatenate(factors, axis=-1))

    def __getitem__(self, rows: Array) -> "ScoreLaw":
        return ScoreLaw(take_rows(self.mean, rows), take_rows(self.factor, rows))

    def whiten(self, z: Array) -> Array:
        """The standard normal noise behind the scores `z`. Both are `(scores, rows)`."""
        return _forward_solve(self.factor, z - self.mean)

    def from_noise(self, noise: Array) -> Array:
        """The scores that standard normal `noise` gives. Both are `(scores, rows)`."""
        if self.factor.shape[-1] == 1:
            return self.mean + self.factor[..., 0] @ noise
        return self.mean + np.einsum("ijn,jn->in", self.factor, noise)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Random scores `(scores, count)`, one draw for each row."""
        noise = rng.standard_normal((count, len(self.mean))).T
        return self.from_noise(noise)

    def first(self, count: int) -> "ScoreLaw":
        """The marginal law of the first `count` scores."""
        return ScoreLaw(self.mean[:count], self.factor[:count, :count])

    def draw_component(self, low: Array, high: Array, rng: np.random.Generator) -> "ScoreLaw":
        """The law itself, which is its only component. See `MixtureLaw.draw_component`."""
        return self

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        """The log of the `exact` scores' density at `high` times the probability of the others' intervals.

        `low` and `high` are `(scores, rows)`, `exact` is a mask `(scores,)`, and the result is `(rows,)`.
        """
        with np.errstate(all="ignore"):
            if exact.all():
                impossible = np.isinf(high).any(axis=0)
                log_mass = self._log_density(high)
            else:
                low, high, impossible = usable_intervals(low, high, exact)
                log_mass = self._log_mixed_mass(low, high, exact)
        return np.where(impossible, -np.inf, log_mass)

    def log_probability(self, z: Array, above: bool) -> Array:
        """The log probability `(rows,)` that all scores lie below `z` `(scores, rows)`, or all above it."""
        covariance = self._covariance()
        deviations = np.sqrt(diagonal(covariance))
        correlation = covariance / (deviations * deviations[:, None])
        bounds = (z - self.mean) / deviations
        if above:  # the standardized law is symmetric about zero
            bounds = -bounds
        return log_orthant(bounds, correlation)

    def _covariance(self) -> Array:
        """The covariance, `(scores, scores, rows or 1)`."""
        return product(self.factor, self.factor.swapaxes(0, 1))

    def _log_density(self, z: Array) -> Array:
        """The log density `(rows,)` at the scores `z` `(scores, rows)`."""
        squares = sum(noise**2 for noise in self.whiten(z))
        log_deviations = np.log(diagonal(self.factor)).sum(axis=0)
        return -squares / 2 - log_deviations - len(z) * LOG_ROOT_TWO_PI

    def _log_mixed_mass(self, low: Array, high: Array, exact: Array) -> Array:
        """`log_mass` for possible rows that have intervals. An exact score is read from `low`."""
        exact_first = np.argsort(~exact, kind="stable")
        covariance = self._covariance()[exact_first][:, exact_first]
        low = (low - self.mean)[exact_first]
        high = (high - self.mean)[exact_first]
        return observed(low, high, covariance, int(exact.sum()), lattice="finest").log_likelihood


def usable_intervals(low: Array, high: Array, exact: Array) -> tuple[Array, Array, Array]:
    """The ends `(scores, rows)` to integrate over in `log_mass`, and a mask `(rows,)` of impossible rows.

    An exact score has `high` as both ends. An impossible row gets a placeholder, whose result is discarded.
    """
    impossible = np.where(exact[:, None], np.isinf(high), ~(low < high)).any(axis=0)
    low = np.where(exact[:, None], high, low)
    return np.where(impossible, -1, low), np.where(impossible, 1, high), np.asarray(impossible)


def _reordered_factor(factor: Array, order: list[int]) -> Array:
    """The Cholesky factor `(size, size, rows or 1)` for the responses in `order`, from that for all."""
    size = len(order)
    if order == list(range(size)):
        return factor[:size, :size]
    # QR of the factor's rows stays accurate where Cholesky of a nearly singular correlation would fail.
    upper = np.linalg.qr(factor[order].T, mode="r")
    lower = np.transpose(upper)
    return lower * np.sign(diagonal(lower))


def _forward_solve(lower: Array, vectors: Array) -> Array:
    """The solution `(size, rows)` of `lower @ x = vectors`, for triangles `(size, size, rows or 1)`."""
    solved = np.array(vectors)
    for j in range(len(solved)):
        solved[j] /= lower[j, j]
        solved[j + 1 :] -= lower[j + 1 :, j] * solved[j]
    return solved
