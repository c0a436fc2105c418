"""The Gaussian law of some responses' normal scores, given those of others."""

from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.normal.matrices import LOG_ROOT_TWO_PI, diagonal, product
from mctmstat.normal.mixed_mass import observed
from mctmstat.normal.orthant import log_orthant


@dataclass(frozen=True, eq=False)
class ScoreLaw:
    """The last axis has a place for each row, or a single one that all rows share."""

    mean: Array
    factor: Array  # the lower Cholesky factor of the covariance

    @classmethod
    def of(cls, factor: Array, targets: tuple[int, ...], given: tuple[int, ...], known: Array) -> "ScoreLaw":
        """From the factor of all scores' correlation, and the `known` scores of the `given` responses."""
        factor, count = _factor_for(factor, [*given, *targets]), len(given)
        if not given:
            return cls(np.zeros((len(targets), 1)), factor)
        innovations = _forward_solve(factor[:count, :count], known)
        return cls(np.einsum("tgn,gn->tn", factor[count:, :count], innovations), factor[count:, count:])

    def __getitem__(self, rows: Array) -> "ScoreLaw":
        return ScoreLaw(
            *(part if part.shape[-1] == 1 else part[..., rows] for part in (self.mean, self.factor))
        )

    def whiten(self, z: Array) -> Array:
        return _forward_solve(self.factor, z - self.mean)

    def colour(self, noise: Array) -> Array:
        if self.factor.shape[-1] == 1:
            return self.mean + self.factor[..., 0] @ noise
        return self.mean + np.einsum("ijn,jn->in", self.factor, noise)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.colour(rng.standard_normal((count, len(self.mean))).T)

    def first(self, count: int) -> "ScoreLaw":
        return ScoreLaw(self.mean[:count], self.factor[:count, :count])

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        """The log density of the `exact` scores at `high`, times the probability of the others' intervals."""
        impossible = np.where(exact[:, None], np.isinf(high), ~(low < high)).any(axis=0)
        with np.errstate(all="ignore"):
            if exact.all():
                squares = sum(innovation**2 for innovation in self.whiten(high))
                logs = -squares / 2 - np.log(diagonal(self.factor)).sum(axis=0) - len(high) * LOG_ROOT_TWO_PI
            else:
                order = np.argsort(~exact, kind="stable")
                low, high = (
                    np.where(impossible, -1, np.where(exact[:, None], high, low)),
                    np.where(impossible, 1, high),
                )
                covariance = product(self.factor, self.factor.swapaxes(0, 1))[order][:, order]
                ends = ((end - self.mean)[order] for end in (low, high))
                logs = observed(
                    next(ends), next(ends), covariance, int(exact.sum()), lattice="finest"
                ).log_likelihood
        return np.where(impossible, -np.inf, logs)

    def log_probability(self, z: Array, above: bool) -> Array:
        covariance = product(self.factor, self.factor.swapaxes(0, 1))
        deviations = np.sqrt(diagonal(covariance))
        bounds = (z - self.mean) / deviations
        return log_orthant(-bounds if above else bounds, covariance / (deviations * deviations[:, None]))


def _factor_for(factor: Array, order: list[int]) -> Array:
    if order == list(range(len(order))):
        return factor[: len(order), : len(order)]
    # QR of the factor's rows stays accurate where Cholesky of a nearly singular correlation would fail.
    triangle = np.transpose(np.linalg.qr(factor[order].T, mode="r"))
    return triangle * np.sign(diagonal(triangle))


def _forward_solve(lower: Array, vectors: Array) -> Array:
    solved = np.array(vectors)
    for j in range(len(solved)):
        solved[j] /= lower[j, j]
        solved[j + 1 :] -= lower[j + 1 :, j] * solved[j]
    return solved
