"""A user's function as a quantity, with its slopes by finite differences."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, warn
from mctmstat.core.progress import steps
from mctmstat.core.repeats import Repeats
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.quantities.base import Quantity
from mctmstat.inference.scales import (
    LOGIT,
    Scale,
)
from mctmstat.inputs.design.design import Design
from mctmstat.prediction.joint import JointDistribution
from mctmstat.prediction.probabilities import are_probabilities, noting_probabilities
from mctmstat.prediction.regions import is_boundary

DIFFERENCE_STEP = 5e-3  # large enough that the integration error of a joint probability does not show
MANY_PARAMETERS = 60
STEPPED = (
    "The function moves in whole steps, as a count's quantile does, so the delta method gives it no "
    "interval. Use bootstrap()."
)
AT_MASS = (
    "The value lies on a point mass, and within its error may leave it, so the delta method gives it no "
    "interval. Use bootstrap()."
)
TRIALS, TRIAL_REACH = 30, 1.3  # the farthest of so many normal draws, times this, is about three deviations


class Function(Quantity):
    """A user's function of the fitted distribution."""

    def __init__(self, design: Design, params: Array, function: Callable[[JointDistribution], Any]) -> None:
        super().__init__(design, params)
        self.function = function
        self._last_slopes: Array | None = None
        self._repeats = Repeats(params.copy())
        with noting_probabilities() as given:
            result = function(JointDistribution._at(design, params))
        if is_boundary(result):
            raise MctmError(
                "The points of a region's boundary have no intervals, because those of one fit do not "
                "match those of another. Ask for the interval of region_level at points of your choice."
            )
        self.labels = _labels(result)
        self._are_probabilities = are_probabilities(_numbers(result), given)

    @property
    def natural_scale(self) -> Scale:
        return LOGIT.only_where(self._are_probabilities)

    def __call__(self, replicates: Array) -> Array:
        values = np.empty((len(replicates), len(self.labels)))
        for place in steps(range(len(replicates)), "Evaluating", "parameter sets"):
            row = values[place]
            with self._repeats.at(replicates[place:]):
                numbers = _numbers(self.function(JointDistribution._at(self.design, replicates[place])))
            if len(numbers) != len(row):
                raise MctmError(
                    f"The function gave {len(row)} numbers once, and {len(numbers)} another time."
                )
            row[:] = numbers
        return values

    @property
    def _n_probes(self) -> int:
        groups = self.model.groups
        return groups.levels.n_probes if groups and groups.levels else 0

    def of_replicates(self, replicates: Array) -> Array:
        probes = np.random.default_rng(0).standard_normal((len(replicates), self._n_probes))
        return self(np.hstack([replicates, probes]))

    @cached_property
    def _errors_of_levels(self) -> Array:
        """What the uncertain intercepts of the fit's own levels add to the standard errors, (labels,)."""
        count = self._n_probes
        if not count or np.allclose(self.of_replicates(self.params[None]), self.estimate, 1e-12, 0, True):
            return np.zeros(len(self.labels))
        probed = np.hstack([np.tile(self.params, (count, 1)), DIFFERENCE_STEP * np.eye(count)])
        return np.linalg.norm(self(probed) - self.estimate, axis=0) / DIFFERENCE_STEP

    def _spread_along(self, slopes: Array, covariance: Covariance) -> Spread:
        spread = covariance.spread(slopes)
        if not self._errors_of_levels.any():
            return spread
        errors = np.hypot(spread.errors, self._errors_of_levels)
        with np.errstate(all="ignore"):  # Satterthwaite's, as the levels' part is the model's
            return spread._replace(
                errors=errors, degrees=np.fmax(spread.degrees * (errors / spread.errors) ** 4, 1)
            )

    @property
    def _is_random(self) -> bool:
        return not np.array_equal(self.estimate, self.estimate, equal_nan=True)

    def _differences(self, covariance: Covariance) -> tuple[Array, Array]:
        """Its slopes (labels, params), and a mask of the labels that are whole numbers nearby.

        They are central differences along the inverse Hessian's axes, which are all free.
        """
        used = self._parameters_used(covariance)
        variances, of_used = np.linalg.eigh(covariance.bread[np.ix_(used, used)])
        axes = np.zeros((np.count_nonzero(variances > 1e-14 * variances[-1]), len(self.params)))
        axes[:, used] = of_used.T[len(used) - len(axes) :]
        axes = np.where(np.diag(covariance.bread) > 0, axes, 0)
        lengths = self._steps(axes)
        with np.errstate(invalid="ignore"):  # an infinite value has no slope
            ahead, behind = np.split(self(self.params + np.vstack([lengths * axes, -lengths * axes])), 2)
            along_axes = (ahead - behind) / (2 * lengths)
            return along_axes.T @ axes, (ahead % 1 == 0).all(axis=0)

    def _steps(self, axes: Array) -> Array:
        """How far to go along each, (axes, 1), well above the floors."""
        room = np.maximum(self.params - self.model.parameters.floors, 1e-9)
        return np.minimum(DIFFERENCE_STEP, 0.5 / (np.abs(axes) / room + 1e-300).max(axis=1))[:, None]

    def _parameters_used(self, covariance: Covariance) -> Array:
        """The places of all but the margins that it does not depend on, as one random move of each shows."""
        everything = np.arange(self.model.size)
        if self.model.size < MANY_PARAMETERS:
            return everything
        moves = np.zeros((len(self.model.margins), self.model.size))
        for move, place in zip(moves, self.model.slices, strict=True):
            move[place] = covariance.bread[place, place] @ np.random.default_rng(0).normal(
                size=place.stop - place.start
            )
        moves /= np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300
        is_same = (self(self.params + self._steps(moves) * moves) == self.estimate).all(axis=1)
        unused = [everything[place] for place, same in zip(self.model.slices, is_same, strict=True) if same]
        return everything if is_same.all() or not unused else np.delete(everything, np.concatenate(unused))

    def slopes(self, covariance: Covariance) -> Array:
        if self._errors_of_levels.any():
            raise MctmError(
                "A joint test or interval takes no level of the fit's own groups. Leave their column out of "
                "newdata, or ask conf_int for each difference."
            )
        if self._last_slopes is None:
            self._spread(covariance)
        return (
            np.full((len(self.labels), len(self.params)), np.nan)
            if self._last_slopes is None
            else self._last_slopes
        )

    def rough_spreads(self, *covariances: Covariance) -> list[Spread]:
        if self._is_random:
            return [Spread.unknown(len(self.labels))] * len(covariances)
        slopes, _ = self._differences(covariances[0])
        return [self._spread_along(slopes, covariance) for covariance in covariances]

    def _spread(self, covariance: Covariance) -> Spread:
        if not covariance.is_known:
            return Spread.unknown(len(self.labels))
        if self._is_random:
            raise MctmError(
                "The delta method needs a smooth function, and this one is random. Use bootstrap()."
            )
        slopes, is_stepped = self._differences(covariance)
        self._last_slopes = slopes
        if is_stepped.any() and any(margin.is_discrete for margin in self.model.margins):
            warn(STEPPED)
            slopes[is_stepped] = np.nan
        masses = np.concatenate([margin.mass_values for margin in self.model.margins])
        is_at_mass = np.isin(self.estimate, masses) & ~slopes.any(axis=1)
        if is_at_mass.any() and (may_leave := is_at_mass & self._may_change(covariance)).any():
            warn(AT_MASS)
            slopes[may_leave] = np.nan
        return self._spread_along(slopes, covariance)

    def _may_change(self, covariance: Covariance) -> Array:
        """A mask of the values that differ at some parameters within about three standard errors."""
        rng = np.random.default_rng(0)
        moves = rng.multivariate_normal(
            np.zeros(len(self.params)), covariance.matrix, TRIALS, "ignore", method="eigh"
        )
        floors = self.model.parameters.floors
        probes = np.maximum(self.params + TRIAL_REACH * np.vstack([moves, -moves]), floors)
        return np.asarray((self(probes) != self.estimate).any(axis=0))


def _numbers(result: Any) -> Array:
    try:
        if isinstance(result, pd.DataFrame | pd.Series):
            result = result.to_numpy()
        if result is not None:
            return np.asarray(
                list(result.values()) if isinstance(result, Mapping) else result, dtype=float
            ).ravel()
    except (TypeError, ValueError):
        pass
    raise MctmError(
        f"The function must return numbers, or a dict, Series or DataFrame of them, not {result!r:.60}."
    )


def _labels(result: Any) -> pd.Index:
    count = len(_numbers(result))
    if isinstance(result, pd.DataFrame):
        rows, columns = result.index.to_flat_index(), result.columns.to_flat_index()
        return pd.MultiIndex.from_arrays([rows.repeat(len(columns)), np.tile(columns, len(rows))])
    if isinstance(result, pd.Series):
        return result.index
    if isinstance(result, Mapping):
        if count == len(result):
            return pd.Index(list(result))
        return pd.MultiIndex.from_product([list(result), range(count // len(result))])
    return pd.RangeIndex(count)
