"""The bootstrap's correction for few units.

Its replicates then spread too little, as the sandwich does, and lean to one side. So each quantity's are
centred on its estimate, and stretched on each side until they reach the end of the fit's own interval.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import quiet
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.quantities import Function, Parameters, Quantity
from mctmstat.inference.scales import Scale

MOST_BY_SKEW = 4  # times the factor that the slopes suggest, which a function that is not smooth would pass
PROBE_REACH = 1.5  # times the largest factor


@dataclass(frozen=True, eq=False)
class Stretching:
    """Values are (replicates, labels)."""

    wanted: Covariance  # the fit's own
    replicates: Array  # (replicates, params)
    level: float  # of the interval

    @cached_property
    def _found(self) -> Covariance:
        matrix = np.atleast_2d(np.cov(self.replicates.T))
        return replace(self.wanted, matrix=matrix, jackknife=None, strata=None, few_levels=None)

    @property
    def _normal_quantile(self) -> float:
        return float(special.ndtri((1 + self.level) / 2))

    def _linear_factors(self, asked: Quantity) -> tuple[Array, Spread]:
        """Those that would do if it were linear in normal replicates, (labels,). NaN without slopes."""
        with quiet():  # they are of the delta method's own intervals
            wanted, found = asked.rough_spreads(self.wanted, self._found)
        with np.errstate(invalid="ignore", divide="ignore"):
            return wanted.margins(self.level) / (self._normal_quantile * found.errors), wanted

    def _moved(self, asked: Quantity, replicates: Array, factor: float) -> Array:
        """The values at parameters that lie so many times as far from the estimate."""
        params = asked.params + factor * (replicates - asked.params)
        with np.errstate(all="ignore"):
            return asked(np.maximum(params, asked.model.parameters.floors))

    def __call__(self, asked: Quantity, values: Array, scale: Scale, by_quantiles: bool) -> Array:
        """The values, stretched on this scale, for an interval from their quantiles or else their spread."""
        linear, spread = self._linear_factors(asked)
        with np.errstate(all="ignore"):
            scaled = scale.forward(values)
            deviations = scaled - np.median(scaled, axis=0)
            reaches = np.full((2, 1), self._normal_quantile) * deviations.std(axis=0)  # below and above
            if by_quantiles:
                reaches = np.abs(
                    np.quantile(deviations, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)
                )
            margins = spread.margins(self.level) / scale.stretch(asked.estimate)
            factors = np.minimum(margins / reaches, MOST_BY_SKEW * linear).clip(1)
            deviations *= np.where(deviations < 0, *factors)
            stretched = scale.backward(scale.forward(asked.estimate) + deviations)

        is_smooth = np.isfinite(factors).all(axis=0) & ~np.isnan(stretched).any(axis=0)
        if not isinstance(asked, Function):
            stretched = np.where(is_smooth, stretched, values).clip(*asked.limits)
        elif is_smooth.any():
            stretched = self._within_reach(asked, stretched, values, factors[:, is_smooth].max())
        if isinstance(asked, Function) and not is_smooth.all():  # as a count's quantile, or a random draw
            stretched = np.where(
                is_smooth, stretched, self._moved(asked, self.replicates, self._usual(asked))
            )
        if spread.is_lost.any():
            asked.warn_of_lost(spread, self.wanted)
            stretched[:, spread.is_lost] = np.nan
        return stretched

    def _usual(self, asked: Quantity) -> float:
        """The median of the parameters' factors."""
        factors, _ = self._linear_factors(Parameters(asked.design, asked.params))
        return float(max(np.median(factors[np.isfinite(factors)]), 1)) if np.isfinite(factors).any() else 1.0

    def _within_reach(self, asked: Function, stretched: Array, values: Array, factor: float) -> Array:
        """Clipped at any of 0, 1 and the masses that it does not pass far beyond its extreme replicates."""
        extremes = self.replicates[np.union1d(values.argmin(axis=0), values.argmax(axis=0))]
        probes = np.vstack([values, self._moved(asked, extremes, PROBE_REACH * factor)])
        ends = np.unique(
            np.r_[-np.inf, 0, 1, np.inf, *(margin.mass_values for margin in asked.model.margins)]
        )
        lowest = ends[np.searchsorted(ends, np.fmin.reduce(probes), "right") - 1]
        highest = ends.take(np.searchsorted(ends, np.fmax.reduce(probes)), mode="clip")
        return stretched.clip(lowest, highest)
