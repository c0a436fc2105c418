"""`Count(y)`: a response that takes the whole numbers from zero on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import BadRows, MctmError
from mctmstat.margins.bases import BASES
from mctmstat.margins.bases.basis import Basis
from mctmstat.margins.count import CountMargin
from mctmstat.margins.margin import Margin
from mctmstat.margins.options import MarginOptions
from mctmstat.margins.warps import COUNT_WARP, Warp
from mctmstat.responses.bounds import Bounds
from mctmstat.responses.profile import Profile
from mctmstat.responses.response import Response
from mctmstat.tables.columns import Column

LARGEST = 2**53  # beyond it, floats skip whole numbers
LEAST_WIDTH = 3  # of a default support, as far as the counts go


@dataclass(frozen=True, eq=False)
class Count(Response):
    """The value k lies in (k - 1, k]."""

    function = "Count"
    yields_to_caller = True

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

    def margin(self, bounds: Bounds, profile: Profile, options: MarginOptions) -> Margin:
        least, most = profile.at(0, 1)
        if most - least < 2:
            raise MctmError(
                f"The count {self.name!r} takes only the values {least:g} and {most:g}, which say nothing of "
                f"larger ones. Use ordered({self.name})."
            )
        warp = Warp(COUNT_WARP)
        support = self._support(profile, options)
        return CountMargin(
            self.name, warp, support, self.basis(profile, options, warp, support), options.link
        )

    def _support(self, profile: Profile, options: MarginOptions) -> tuple[float, float]:
        if options.support is None:
            least, low, high, most = profile.at(0, 0.01, 0.99, 1)
            high = min(max(math.ceil(high), math.floor(low) + LEAST_WIDTH), most)
            return max(min(math.floor(low), high - LEAST_WIDTH), least), high
        if not isinstance(options.support, str) and options.support[0] < 0:
            raise MctmError(f"The support of the count {self.name!r} cannot start below 0.")
        return profile.support(self.name, replace(options, warp=None))

    def basis(
        self, profile: Profile, options: MarginOptions, warp: Warp, support: tuple[float, float]
    ) -> Basis:
        """It has no more coefficients than the support has counts at which the data shows the CDF."""
        least, most = profile.at(0, 1)
        seen = math.floor(min(support[1], most - 1)) - math.ceil(max(support[0], least)) + 1
        order = min(options.order, max(seen - 1, 1))
        if options.basis in BASES and order < BASES[options.basis].least_order:
            options = replace(options, basis="bernstein")
        kind = BASES.get(options.basis, BASES["bernstein"])
        return kind.settled(order, lambda count: _knots(profile.knots(warp, support, count), warp, support))


def _knots(wanted: Array, warp: Warp, support: tuple[float, float]) -> Array:
    """Positions near the wanted ones, (knots,), with a whole number between any two and room at the ends."""
    low, high = warp(np.array(support))
    counts = warp.inverse(low + (high - low) * wanted)
    steps = np.arange(len(wanted))
    first = support[0] + 1.5
    last = support[1] - 2.5
    spaced = steps + np.maximum.accumulate(counts - steps).clip(first, max(last - len(wanted) + 1, first))
    return (warp(spaced) - low) / (high - low)
