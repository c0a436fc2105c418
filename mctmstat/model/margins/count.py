"""The margin of a count: a smooth basis on log(k + 1), read at the whole numbers."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.margins.continuous import ContinuousMargin

ROUNDING = 1e-9  # by which an inverse may overshoot a whole number that reaches its target


@dataclass(frozen=True, eq=False)
class CountMargin(ContinuousMargin):
    """A count is a continuous variable, rounded up, and raised to zero if it lies below."""

    kind = "count margin"
    is_discrete = True

    @property
    def unrounded(self) -> ContinuousMargin:
        """The margin of that continuous variable."""
        return ContinuousMargin(**{field.name: getattr(self, field.name) for field in fields(self)})

    def position(self, y: Array) -> Array:
        return super().position(np.floor(y))

    def can_be(self, y: Array) -> Array:
        return (y >= 0) & (y == np.floor(y)) & np.isfinite(y)

    def reaching(self, rows: Rows, j: int) -> Self:
        low, high = self.support
        counts = rows.responses[j, rows.known[j]]
        is_passed = not self.strata and bool((counts > high).any())
        return replace(self, reached=(low <= 0, is_passed))  # below zero there is no tail to keep up

    def _invert(self, theta: Array, target: Array) -> Array:
        return np.maximum(np.ceil(super()._invert(theta, target) - ROUNDING), 0)
