"""The two sides of a comparison. Each is a statistic of one arm, whose error is that of a `Mean`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.inference.contrasts.averages import Averages
from mctmstat.inference.contrasts.errors import Mean
from mctmstat.prediction.outcomes.sample import Sample

LARGEST_STATISTIC, BISECTIONS = 40.0, 22


@dataclass(frozen=True, eq=False)
class Side:
    """A mean."""

    mean: Mean
    value: float
    distribution: Sample  # that it is of

    @classmethod
    def of(cls, averages: Averages, group: int, arm: int, trust: float) -> "Side":
        distribution = averages.distribution(group, arm, trust)
        return cls(Mean(averages, group, arm, np.asarray, trust), distribution.mean(), distribution)

    @property
    def key(self) -> tuple[Averages, int, int, float | None]:
        """What it is of: the outcome, the group, the arm, and any quantile."""
        return self.mean.averages, self.mean.group, self.mean.arm, getattr(self, "q", None)

    def reaches(self, critical: float, deviation: float, on_logs: bool) -> Array:
        """How far its interval reaches below and above it. `deviation` is its `mean`'s standard error."""
        return np.full(2, critical * deviation / (abs(self.value) if on_logs else 1))

    def _distances(self, ends: Array, on_logs: bool) -> Array:
        with np.errstate(divide="ignore"):
            distances = np.abs(np.log((ends / self.value).clip(0)) if on_logs else ends - self.value)
        return distances[::-1] if on_logs and self.value < 0 else distances


@dataclass(frozen=True, eq=False)
class ShareSide(Side):
    """The probability of an event. Wilson's interval keeps to its range, and has a width without events."""

    count: float  # the effective number of units

    @classmethod
    def among(cls, count: float, averages: Averages, group: int, arm: int, trust: float) -> "ShareSide":
        side = Side.of(averages, group, arm, trust)
        return cls(side.mean, round(float(np.clip(side.value, 0, 1)), 12), side.distribution, count)

    def reaches(self, critical: float, deviation: float, on_logs: bool) -> Array:
        variance = self.value * (1 - self.value)
        pull = critical**2 * (deviation**2 / variance if variance and deviation else 1 / self.count)
        half = np.sqrt(pull * variance + pull**2 / 4)
        return self._distances((self.value + pull / 2 + np.array([-half, half])) / (1 + pull), on_logs)


@dataclass(frozen=True, eq=False)
class QuantileSide(Side):
    """Its `mean` is the share up to it, and its interval is that share's, read off the distribution."""

    q: float
    enlargement: float  # from the error of that share to that of one without ties
    is_smooth: bool  # as the model's own distribution is

    @classmethod
    def at(cls, q: float, averages: Averages, group: int, arm: int, trust: float) -> "QuantileSide":
        distribution = averages.distribution(group, arm, trust)
        (value,) = distribution.least_reaching(np.array([q]))
        below, up_to = (float(distribution.cdf(value, side)) for side in ("left", "right"))
        part = float(np.clip((q - below) / (up_to - below), 0, 1)) if up_to > below else 1.0
        variance = below + part**2 * (up_to - below) - q**2
        enlargement = np.sqrt(q * (1 - q) / variance) if variance > 1e-12 else 1.0
        is_smooth = (group, arm) not in averages.observed
        shown = distribution.quantiles(np.array([q]))[0] if is_smooth else value
        mean = Mean(averages, group, arm, partial(_share_up_to, value, part), trust)
        return cls(mean, float(shown), distribution, q, enlargement, is_smooth)

    def reaches(self, critical: float, deviation: float, on_logs: bool) -> Array:
        if np.isnan(deviation):
            return np.full(2, np.nan)
        shares = self.q + np.array([-1, 1]) * critical * deviation * self.enlargement
        find = self.distribution.quantiles if self.is_smooth else self.distribution.least_reaching
        is_beyond = np.array([shares[0] <= 0, shares[1] >= 1])
        ends = np.where(is_beyond, self.mean.averages.predictions.ends, find(shares.clip(0, 1)))
        reaches = self._distances(ends, on_logs)
        return np.full(2, reaches.mean()) if self.is_smooth else reaches


@dataclass(frozen=True, eq=False)
class Differences:
    """Those of some pairs of sides. `critical` values are in standard errors, (pairs,)."""

    sides: list[Side]
    places: Array  # (pairs, 2): among those
    deviations: Array  # (pairs, 2): the standard errors of their means
    correlations: Array  # (pairs,)
    on_logs: bool

    @classmethod
    def of(
        cls, pairs: list[tuple[Side, Side]], sides: list[Side], covariance: Array, on_logs: bool
    ) -> "Differences":
        """`covariance` is that of the sides' means."""
        numbers = {side: place for place, side in enumerate(sides)}
        places = np.array([[numbers[side] for side in pair] for pair in pairs])
        deviations = np.sqrt(np.diag(covariance).clip(0))[places]
        products = deviations.prod(axis=1)
        correlations = covariance[*places.T] / np.where(products > 0, products, np.inf)
        return cls(sides, places, deviations, correlations.clip(-1, 1), on_logs)

    def _of_sides(self, critical: Array) -> Array:
        """How far each side's own interval reaches, (pairs, sides, below and above)."""
        each = zip(self.places.flat, np.repeat(critical, 2), self.deviations.flat, strict=True)
        reaches = [self.sides[place].reaches(value, error, self.on_logs) for place, value, error in each]
        return np.reshape(reaches, (-1, 2, 2))

    def reaches(self, critical: Array) -> Array:
        """How far their intervals reach below and above, (2, pairs), as in Zou and Donner (2008)."""
        of_sides = self._of_sides(critical)
        first, second = of_sides[:, 0, ::-1].T, of_sides[:, 1].T
        with np.errstate(invalid="ignore"):
            squares = first**2 + second**2 - 2 * self.correlations * first * second
        return np.where(np.isinf(first + second), np.inf, np.sqrt(squares.clip(0)))

    def as_linear(self, critical: float) -> Array:
        """Their slopes in the sides' means, (pairs, sides), over intervals of this width."""
        reaches = self._of_sides(np.full(len(self.places), critical))
        reaches = np.where(np.isinf(reaches), reaches[..., ::-1], reaches).mean(axis=2).clip(max=1e50)
        slopes = reaches / (critical * np.where(self.deviations > 0, self.deviations, np.inf))
        linear = np.zeros((len(self.places), len(self.sides)))
        np.put_along_axis(linear, self.places, slopes * [-1, 1], axis=1)
        return linear

    def standard_errors(self, critical: Array) -> Array:
        """Those of quantiles come from the widths of their intervals."""
        if isinstance(self.sides[0], QuantileSide):
            return self.reaches(critical).mean(axis=0) / critical
        sizes = np.array([abs(side.value) if self.on_logs else 1 for side in self.sides])
        first, second = (self.deviations / sizes[self.places]).T
        return np.sqrt((first**2 + second**2 - 2 * self.correlations * first * second).clip(0))

    def statistics(self, estimates: Array) -> Array:
        """The critical values at which their intervals just reach zero."""

        def towards_zero(critical: Array) -> Array:
            return np.choose(1 * (estimates <= 0), self.reaches(critical))

        low, high = np.zeros(len(estimates)), np.full(len(estimates), LARGEST_STATISTIC)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_short = towards_zero(middle) < np.abs(estimates)
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        is_linear = np.array([type(side) is Side for side in self.sides])[self.places].all(axis=1)
        return np.where(
            is_linear, np.abs(estimates) / towards_zero(np.ones(len(estimates))).clip(1e-150), low
        )


def _share_up_to(value: float, part: float, values: Array) -> Array:
    """Of the values that equal it, just this part counts."""
    return (values < value) + part * (values == value)


def midranks(distribution: Sample, values: Array) -> Array:
    """The share of a distribution below each value, with ties counted half."""
    return (distribution.cdf(values, "left") + distribution.cdf(values)) / 2
