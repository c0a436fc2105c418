"""The distribution of weighted values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array

WINDOW = 0.03  # in the normal score: over so much on each side, a quantile is averaged
TAIL_VALUES = 200  # from which the weight of a tail is judged
LEAST_TAIL_INDEX = 1.25  # a mean exists above 1, but no draws can find it so near
ROUNDING = 1e-10  # of a sum of weights


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct values in their order, and weights that add up to 1. A correction may make some negative."""

    values: Array  # (values,)
    weights: Array  # (values,)
    is_tied: Array  # a mask of the values that came more than once, and so are taken for point masses

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Sample":
        distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        return cls(distinct, np.bincount(places, weights), counts > 1)

    @cached_property
    def _below(self) -> Array:
        """The weight before each value, and then all of it."""
        return np.r_[0, self.weights.cumsum()]

    def cdf(self, at: Array, side: str = "right") -> Array:
        """The weight at or below each of some values, or on the "left" side that below it."""
        return self._below[np.searchsorted(self.values, at, side)]  # type: ignore[call-overload]

    def sf(self, at: Array) -> Array:
        return np.r_[self.weights[::-1].cumsum()[::-1], 0][np.searchsorted(self.values, at, "right")]

    def mean(self, low: float = -np.inf, high: float = np.inf) -> float:
        with np.errstate(invalid="ignore"):
            return float(self.weights @ self.values.clip(low, high))

    @cached_property
    def _rising(self) -> Array:
        """The distribution function at the values, sorted where negative weights make it fall."""
        return np.sort(self._below[1:]) if (self.weights < 0).any() else self._below[1:]

    def _places(self, q: Array) -> Array:
        return np.searchsorted(self._rising, q - ROUNDING).clip(max=len(self.values) - 1)

    def least_reaching(self, q: Array) -> Array:
        """The least values at which the distribution function reaches these probabilities."""
        return self.values[self._places(q)]

    def between(self, low: float, high: float) -> float:
        """The mean of the quantiles from one probability to another."""
        first, last = self._places(np.array([low, high]))
        weights = np.diff(np.r_[low, self._rising[first:last].clip(low, high), high])
        with np.errstate(invalid="ignore"):
            return float(weights @ self.values[first : last + 1] / (high - low))

    def quantiles(self, q: Array) -> Array:
        """Each is the mean over a narrow window, so that it moves smoothly with the weights."""
        found = self.least_reaching(q)
        windows = special.ndtr(special.ndtri(q)[:, None] + [-WINDOW, WINDOW])
        for place, (low, high) in enumerate(windows):
            half = min(q[place] - low, high - q[place])
            first, last = self._places(np.array([low, high]))
            is_near_mass = (
                self.is_tied[first : last + 1] & (self.weights[first : last + 1] > half / 8)
            ).any()
            if half > 0 and not is_near_mass:
                found[place] = self.between(q[place] - half, q[place] + half)
        return found

    def shortfall(self, q: float) -> float:
        return self.between(q, 1) if q >= 0.5 else self.between(0, q)

    def crps(self, observed: Array) -> Array:
        """The mean distance from each observed value, less half that between two draws."""
        values = self.values - self.least_reaching(np.array(0.5))
        observed = observed - self.least_reaching(np.array(0.5))
        sums = np.r_[0, (self.weights * values).cumsum()]
        places = np.searchsorted(values, observed)
        distances = observed * (2 * self._below[places] - 1) + sums[-1] - 2 * sums[places]
        return distances - (self.weights * values) @ (self._below[1:] + self._below[:-1] - 1)

    def has_heavy_tail(self, is_upper: bool) -> bool:
        """Whether that tail is too heavy for a mean, by Hill's estimate of its index."""
        step = -1 if is_upper else 1
        sizes = np.abs(self.values - self.least_reaching(np.array(0.5)))[::step]
        weights = np.abs(self.weights[::step])
        count = max(TAIL_VALUES, int(np.searchsorted(weights.cumsum(), 1e-3)))
        if np.isinf(sizes[0]) or len(sizes) < 5 * count or not sizes[count]:
            return bool(np.isinf(sizes[0]))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(sizes[:count] / sizes[count])
            return bool(weights[:count] @ logs * LEAST_TAIL_INDEX > weights[:count].sum())
