"""`Count(y)`: a response that takes the whole numbers from zero on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import BadRows, MctmError
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.columns import Column
from mctmstat.model.margins.count import CountMargin
from mctmstat.model.margins.warps import Warp

LARGEST = 2**53  # beyond it, floats skip whole numbers


@dataclass(frozen=True, eq=False)
class Count(Response):
    """The value k lies in (k - 1, k]."""

    function = "Count"
    margin_class = CountMargin

    @property
    def description(self) -> str:
        return "count"

    def bounds(self, columns: Mapping[str, Column], length: int) -> Bounds:
        counts = self._numbers(self.value, columns, self.present(columns, length))
        if (counts < 0).any():
            raise BadRows(f"The count {self.name!r} is negative", counts < 0, "Is that a code for missing?")
        if (counts % 1 > 0).any():
            remedy = "For a rate, model the count itself, with log(exposure) as a covariate."
            raise BadRows(f"The count {self.name!r} is not a whole number", counts % 1 > 0, remedy)
        if (counts > LARGEST).any():
            raise BadRows(f"The count {self.name!r} is above 9e15", counts > LARGEST, "Leave out Count().")
        return Bounds.open_at_nan(counts - 1, counts)

    def typical(self, bounds: Bounds) -> Array:
        _, high = bounds.finite_ends()
        return high

    def labelled(self, values: Array) -> Any:
        return values.astype(np.int64) if (values <= LARGEST).all() else values

    def check(self, bounds: Bounds, profile: Profile) -> None:
        least, most = profile.at(0, 1)
        if most - least < 2:
            raise MctmError(
                f"The count {self.name!r} takes only the values {least:g} and {most:g}, which say nothing of "
                f"larger ones. Use ordered({self.name})."
            )

    def knots(self, profile: Profile, warp: Warp, support: tuple[float, float], count: int) -> Array:
        """Near the usual ones, (knots,), with a whole number between any two and room at the ends."""
        low, high = warp(np.array(support))
        wanted = warp.inverse(low + (high - low) * profile.knots(warp, support, count))
        steps = np.arange(count)
        first = support[0] + 1.5
        last = support[1] - 2.5
        spaced = steps + np.maximum.accumulate(wanted - steps).clip(first, max(last - count + 1, first))
        return (warp(spaced) - low) / (high - low)
