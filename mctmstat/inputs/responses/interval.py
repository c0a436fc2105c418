"""`Interval(low, high)`: a response that is known to lie between two ends."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.inputs.formulas.expressions import Expression
from mctmstat.inputs.formulas.parsing import as_factor, named_arguments
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.responses.response import Response, Written, refuse_call
from mctmstat.inputs.tables.columns import Column


@dataclass(frozen=True, eq=False)
class Interval(Response):
    """Its `value` is the lower end. An interval that lacks one end is open there, and not missing."""

    upper: Expression

    function = "Interval"
    allows_infinity = True

    @classmethod
    def read_call(cls, arguments: str) -> Written:
        given = named_arguments(arguments, ["low", "high"])
        if set(given) != {"low", "high"}:
            refuse_call(cls.function, arguments)
        return Written(cls, {"value": as_factor(given["low"]), "upper": as_factor(given["high"])}, {})

    @property
    def censoring(self) -> str:
        return "interval"

    def present(self, columns: Mapping[str, Column], length: int) -> Array:
        return self.value.present(columns, length) | self.upper.present(columns, length)

    def bounds(self, columns: Mapping[str, Column], length: int) -> Bounds:
        present = self.present(columns, length)
        low = self._numbers(self.value, columns, present)
        high = self._numbers(self.upper, columns, present)
        reversed_rows = np.count_nonzero((low > high) | (low == np.inf) | (high == -np.inf))
        if reversed_rows:
            raise MctmError(
                f"In {reversed_rows:,} rows {self.name!r} lies above {self.upper.text!r}: an Interval needs "
                "low <= high."
            )
        return Bounds.open_at_nan(low, high)

    def check(self, bounds: Bounds, profile: Profile) -> None:
        """Refused if one value could be every row's, since the likelihood then has no maximum."""
        low = bounds.low.max()
        high = bounds.high.min()
        if low < high:
            raise MctmError(
                f"All the intervals of {self.name!r} overlap, from {low:g} to {high:g}, so the data cannot "
                "say how its values are spread. Are these the right ends?"
            )
