"""The bootstrap's correction for few units.

Its replicates then spread too little, as the sandwich does. So each quantity's are stretched about its
estimate, until its interval is as wide as the jackknife's with t quantiles. That keeps their skew.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import warn
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.quantities import Parameters, Quantity, lost_variance

MOST_SHAPE = 2  # beyond it the quantity is too far from linear for its slopes to say much


@dataclass(frozen=True, eq=False)
class Stretching:
    wanted: Covariance  # the fit's own
    replicates: Array  # (replicates, params)

    @cached_property
    def _found(self) -> Covariance:
        return replace(
            self.wanted, matrix=np.atleast_2d(np.cov(self.replicates.T)), jackknife=None, strata=None
        )

    def _factors(self, asked: Quantity, level: float, shape: Array | float = 1.0) -> tuple[Array, Spread]:
        """By how much to stretch each label. NaN for one without slopes."""
        with warnings.catch_warnings(action="ignore"):  # they are of the delta method's own intervals
            wanted, found = asked.rough_spreads(self.wanted, self._found)
        with np.errstate(invalid="ignore", divide="ignore"):
            to_t = wanted.margins(level) / wanted.errors / special.ndtri((1 + level) / 2)
            return np.maximum(to_t * shape * wanted.errors / found.errors, 1), wanted

    def __call__(self, asked: Quantity, values: Array, level: float, by_quantiles: bool) -> Array:
        """A quantity's values (replicates, labels), stretched for an interval of this level."""
        scale = asked.natural_scale
        with np.errstate(all="ignore"):
            centres = scale.forward(asked.estimate)
            deviations = scale.forward(values) - centres
            shape = _shape(deviations, level) if by_quantiles else 1.0
        factors, spread = self._factors(asked, level, shape)
        if not np.isfinite(factors).all():  # as for a count's quantile, which takes the parameters' usual one
            others, _ = self._factors(Parameters(asked.design, asked.params), level)
            others = others[np.isfinite(others)]
            factors = np.where(np.isfinite(factors), factors, np.median(others) if len(others) else 1)
        if spread.is_lost.any():
            warn(lost_variance(asked.labels[spread.is_lost], self.wanted))
            factors[spread.is_lost] = np.nan
        with np.errstate(all="ignore"):
            stretched = np.where(np.isfinite(centres), scale.backward(centres + factors * deviations), values)
        return asked.kept_in_range(stretched, values)


def _shape(deviations: Array, level: float) -> Array:
    """The width of a normal interval over that between the quantiles, (labels,). Heavy tails raise it."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    ratios = (
        np.ptp(special.ndtri(tails))
        * deviations.std(axis=0)
        / np.ptp(np.quantile(deviations, tails, axis=0), axis=0)
    )
    return np.where(np.isfinite(ratios), ratios, 1).clip(1 / MOST_SHAPE, MOST_SHAPE)
