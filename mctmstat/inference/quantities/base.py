"""What every quantity with an interval has: its values, its slopes and its scale."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import listing, warn
from mctmstat.core.sizes import check_at_most
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.diagonal import Diagonal
from mctmstat.inference.joint import MOST_TOGETHER, LargestError
from mctmstat.inference.scales import (
    IDENTITY,
    SCALES,
    Scale,
    within_scale,
)
from mctmstat.inputs.design.design import Design


class Quantity(ABC):
    """A vector of labelled numbers that depends on the working parameters."""

    labels: pd.Index
    limits: tuple[Any, Any] = (-np.inf, np.inf)  # of all the numbers, or of each

    def __init__(self, design: Design, params: Array) -> None:
        self.design = design
        self.model = design.model
        self.params = params

    @abstractmethod
    def __call__(self, replicates: Array) -> Array:
        """A row of values for each row of working parameters."""

    def of_replicates(self, replicates: Array) -> Array:
        """As a call, with any error that a bootstrap's parameters do not hold."""
        return self(replicates)

    @abstractmethod
    def _spread(self, covariance: Covariance) -> Spread: ...

    @abstractmethod
    def slopes(self, covariance: Covariance) -> Array:
        """Its derivatives in the working parameters, (labels, params), each up to a positive factor."""

    def pointwise_level(self, covariance: Covariance, level: float) -> float:
        """At which its intervals hold together at this level."""
        check_at_most("The number of simultaneous intervals", len(self.labels), MOST_TOGETHER)
        if not covariance.is_known:
            return level
        slopes = np.nan_to_num(self.slopes(covariance))
        slopes = slopes[covariance.spread(slopes).errors > 0]
        return LargestError.of(slopes @ covariance.matrix @ slopes.T).pointwise_level(level)

    @property
    def estimate(self) -> Array:
        return self(self.params[None])[0]

    @property
    def _is_infinite(self) -> Array:
        """A mask (params,) of the parameters, such as df, whose reciprocals are estimated at their floors."""
        table = self.model.parameters
        return table.is_reciprocal & ~table.is_fixed & Constraints.of(self.model).active(self.params)

    def spread(self, covariance: Covariance) -> Spread:
        """Standard errors by the delta method, with a warning for those that are lost."""
        spread = self._spread(covariance)
        self.warn_of_lost(spread, covariance)
        return spread

    def spread_from(self, diagonal: Diagonal) -> Spread | None:
        """The `spread`, if the sandwich's diagonal holds it."""
        return None

    def warn_of_lost(self, spread: Spread, covariance: Covariance) -> None:
        if spread.is_lost.any():
            warn(lost_variance(self.labels[spread.is_lost], covariance))

    def interval(self, spread: Spread, level: float, scale: str | None = None) -> pd.DataFrame:
        """Wald intervals, on a scale from `SCALES` or on the quantity's own."""
        estimate = self.estimate
        if scale is None:
            return self.table(estimate, *self._default_ends(estimate, spread.margins(level)))
        inner = within_scale(scale, self.labels, estimate)
        return self.table(estimate, *SCALES[scale].interval(inner, spread.margins(level)))

    def _default_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        return self.natural_scale.interval(estimate, margins)

    @property
    def natural_scale(self) -> Scale:
        """The one on which it has no ends."""
        return IDENTITY

    def rough_spreads(self, *covariances: Covariance) -> list[Spread]:
        """Under covariances of one fit, to compare those. The quantity need not be smooth."""
        return [self._spread(covariance) for covariance in covariances]

    def table(self, estimate: Array, lower: Array, upper: Array) -> pd.DataFrame:
        ends = {"lower": lower.clip(*self.limits), "upper": upper.clip(*self.limits)}
        return pd.DataFrame({"estimate": estimate, **ends}, self.labels)


def lost_variance(labels: pd.Index, covariance: Covariance) -> str:
    """The warning for quantities whose variance cannot be estimated."""
    named = listing(labels, 5)
    if labels.dtype.kind == "i":
        named = f"the value at {named}"
    what = "is zero but for rounding" if covariance.jackknife is None else "cannot be estimated"
    return (
        f"The variance of {named} {what}, so it is NaN. A single row or cluster decides it, and leaves no "
        "residual to learn from. The other estimates are not affected. For an interval, merge the level that "
        "it holds with another, or leave out the term or outlier. If that is the reference level, "
        "choose another."
    )
