"""Raking: tilting weights exponentially towards given totals, as far as they go without collapsing.

The new weights are `weights * exp(tilt @ features)`, scaled to their old sum. The tilt minimizes

    log(mean of exp(tilt @ features)) - tilt @ target + SOFTNESS * |tilt|^2 / 2.

So it exists for any target, and the features' mean falls short of the target by `SOFTNESS * tilt`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.estimation.solvers.line_search import line_search

SOFTNESS = 0.02  # for features of variance 1
# The gap that may be left: a share of the first one, or else a length. The caller makes up for it exactly.
RELATIVE_GAP = 0.1
HARMLESS_GAP = 0.005
MOST_STEPS = 30
MOST_LOG_CHANGE = 3  # of a weight, in one step


@dataclass(frozen=True, eq=False)
class SoftRaking:
    features: Array  # (features, rows), whitened under the typical weights
    typical: Array  # (rows,): weights near those of every replicate

    @cached_property
    def _typical_inverse(self) -> Array:
        return np.linalg.inv(self._hessian(self.typical / self.typical.sum()))

    def __call__(self, weights: Array, totals: Array) -> Array:
        """Weights (replicates, rows) with the same sums, and near the `totals` (replicates, features)."""
        sums = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        starts = weights / sums
        targets = totals / sums
        gaps = targets - starts @ self.features.T
        enough = np.maximum(RELATIVE_GAP * np.linalg.norm(gaps, axis=1), HARMLESS_GAP)

        # On large data one step with the typical Hessian is enough, and it serves all replicates at once.
        tilts = gaps @ self._typical_inverse
        exponents = tilts @ self.features
        shares = _tilted(starts, exponents)
        left = targets - shares @ self.features.T - SOFTNESS * tilts
        for place in np.flatnonzero(~(np.linalg.norm(left, axis=1) <= enough)):
            shares[place] = self._by_newton(starts[place], targets[place], enough[place])
        return shares * sums

    def _hessian(self, shares: Array) -> Array:
        centred = self.features - (self.features @ shares)[:, None]
        return weighted_gram(centred, shares) + SOFTNESS * np.eye(len(centred))

    def _by_newton(self, shares: Array, target: Array, enough: float) -> Array:
        """The tilted shares (rows,) of one replicate."""
        tilt = np.zeros(len(target))
        for _ in range(MOST_STEPS):
            gap = target - self.features @ shares - SOFTNESS * tilt
            if np.linalg.norm(gap) <= enough:
                break
            step = linalg.cho_solve(linalg.cho_factor(self._hessian(shares), check_finite=False), gap)
            exponents = step @ self.features
            exponents -= exponents @ shares
            length = _step_length(shares, exponents, SOFTNESS * step @ step, slope=-step @ gap)
            tilt += length * step
            shares = _tilted(shares, length * exponents)
        return shares


def _tilted(shares: Array, exponents: Array) -> Array:
    """The shares times the exponentials, adding up to one along the last axis."""
    tilted = shares * np.exp(exponents - exponents.max(axis=-1, keepdims=True))
    return tilted / np.maximum(tilted.sum(axis=-1, keepdims=True), 1e-300)


def _step_length(shares: Array, exponents: Array, penalty: float, slope: float) -> float:
    """The length of a step that adds the centred `exponents` (rows,) to the log shares. 0 if none gains."""

    def try_length(length: float) -> tuple[float, float]:
        above_tangent = np.log1p(shares @ np.expm1(length * exponents)) + penalty * length**2 / 2
        return length * slope + above_tangent, length

    longest = min(1.0, MOST_LOG_CHANGE / max(exponents.max(), 1e-300))
    return line_search(try_length, slope, length=longest, share=0.25) or 0.0
