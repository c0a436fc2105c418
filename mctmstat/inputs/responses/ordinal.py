"""A response with ordered levels, of which a boolean is the smallest case."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.inputs.design.choices import MarginChoice
from mctmstat.inputs.formulas.parsing import quoted
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.columns import Column
from mctmstat.inputs.tables.text import check_ranks_are_answers
from mctmstat.model.margins.bases.thresholds import Thresholds
from mctmstat.model.margins.margin import Margin
from mctmstat.model.margins.ordinal import OrdinalMargin
from mctmstat.model.margins.warps import Warp


@dataclass(frozen=True, eq=False)
class Ordinal(Response):
    """A value is its level's place, k, and lies in (k - 1, k]. The outer levels are open."""

    has_basis = False

    @property
    def levels(self) -> list[Any]:
        assert self.value.levels is not None
        return self.value.levels

    @property
    def description(self) -> str:
        return " < ".join(map(str, self.levels))

    def bounds(self, columns: Mapping[str, Column], length: int) -> Bounds:
        places = self._numbers(self.value, columns, self.present(columns, length))
        low = np.where(places == 0, np.nan, places - 1)
        high = np.where(places == len(self.levels) - 1, np.nan, places)
        return Bounds.open_at_nan(low, high)

    def typical(self, bounds: Bounds) -> Array:
        if len(self.levels) == 1:  # the one level spans everything
            return np.zeros_like(bounds.low)
        low, high = bounds.finite_ends()
        return np.fmax(low + 1, high)

    def check(self, bounds: Bounds, profile: Profile) -> None:
        if self.value.is_plain or self.value.code.endswith(
            "ordered(_column0)"
        ):  # else the formula gave the order
            check_ranks_are_answers(quoted(self.value.columns[0]), self.levels)

    def labelled(self, values: Array) -> Any:
        if not all(isinstance(level, bool) for level in self.levels):
            codes = np.nan_to_num(values, nan=-1).astype(int)
            return pd.Categorical.from_codes(codes, self.levels, ordered=True)
        if np.isnan(values).any():
            return pd.array(values, dtype="boolean")
        return values == 1

    def margin(self, profile: Profile, choice: MarginChoice | None) -> Margin:
        assert profile.shares is not None
        cumulative = np.cumsum(profile.shares)[:-1]
        scores = special.ndtri(cumulative.clip(1e-15, 1 - 1e-15))
        basis = Thresholds(len(scores) - 1, tuple(scores.tolist()))
        return OrdinalMargin(self.name, Warp(None), (0.0, 1.0), basis)
