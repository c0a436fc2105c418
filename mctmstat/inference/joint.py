"""Inference on many quantities at once, and draws of the parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError
from mctmstat.core.normal.noise import even_noise
from mctmstat.core.sizes import check_at_most, rows_at_a_time
from mctmstat.inference.covariance import Covariance
from mctmstat.model.model import Model

DRAWS = 2**14
MOST_TOGETHER = 2000
LEAST_EXCEEDING = 50  # draws, from which a p-value is read off them. Below, Bonferroni's bound is close
LEAST_TAIL_SLOPE = 0.25  # of its estimate. A draw with a flat tail would give absurd values


@dataclass(frozen=True, eq=False)
class LargestError:
    """The law of the largest of some correlated normal errors, each in its own standard deviations."""

    draws: Array  # (draws,), rising
    count: int  # of the errors

    @classmethod
    def of(cls, covariance: Array) -> "LargestError":
        """Errors without a variance do not count."""
        check_at_most("The number of simultaneous intervals", len(covariance), MOST_TOGETHER)
        varies = np.diag(covariance) > 0
        errors = np.sqrt(np.diag(covariance)[varies])
        variances, axes = np.linalg.eigh(
            np.nan_to_num(covariance[np.ix_(varies, varies)] / np.outer(errors, errors))
        )
        factor = (axes * np.sqrt(variances.clip(0)))[:, variances > 1e-9][:, ::-1]
        if factor.shape[1] < 2:
            return cls(np.empty(0), 1)
        noise = even_noise.__wrapped__(factor.shape[1], DRAWS)  # too large for its cache
        largest = [
            np.abs(factor @ noise[:, span]).max(axis=0) for span in spans(DRAWS, rows_at_a_time(len(factor)))
        ]
        return cls(np.sort(np.concatenate(largest)), len(errors))

    def pointwise_level(self, level: float) -> float:
        """At which each interval must hold, so that all hold together at this level."""
        bonferroni = 1 - (1 - level) / self.count
        if (1 - level) * len(self.draws) < LEAST_EXCEEDING:
            return bonferroni
        return float(np.clip(2 * special.ndtr(np.quantile(self.draws, level)) - 1, level, bonferroni))

    def p_values(self, pointwise: Array) -> Array:
        """The probabilities that the least of all the p-values is as small as each of these."""
        bonferroni = np.minimum(self.count * pointwise, 1)
        if not len(self.draws):
            return bonferroni
        exceeding = len(self.draws) - np.searchsorted(self.draws, -special.ndtri(pointwise / 2))
        return (np.maximum(exceeding, LEAST_EXCEEDING) / len(self.draws)).clip(pointwise, bonferroni)


def drawn_parameters(
    model: Model, params: Array, covariance: Covariance, count: int, rng: np.random.Generator
) -> Array:
    """Normal draws (count, params) about the estimate. One that passes a floor is projected back."""
    if not covariance.is_known:
        raise MctmError("The rows do not determine every parameter, so their uncertainty cannot be drawn.")
    variances, axes = np.linalg.eigh(covariance.matrix)
    factor = axes * np.sqrt(variances.clip(0))
    floors = model.parameters.floors.copy()
    is_guarded = np.array([parameter.is_guarded for parameter in model.parameters])
    floors[is_guarded] = np.maximum(floors, LEAST_TAIL_SLOPE * params)[is_guarded]
    bounded = np.flatnonzero(np.isfinite(floors) & (np.diag(covariance.matrix) > 0))

    draws = params + rng.standard_normal((count, len(params))) @ factor.T
    for draw in draws:
        shortfalls = (floors - draw)[bounded]
        if (shortfalls > 0).any():  # the shortest move that makes them up, by Lawson and Hanson's method
            system = np.vstack([factor[bounded].T, shortfalls])
            target = np.r_[np.zeros(len(params)), 1]
            residuals = system @ optimize.nnls(system, target)[0] - target
            draw -= factor @ residuals[:-1] / residuals[-1]
    return np.maximum(draws, np.minimum(floors, params))
