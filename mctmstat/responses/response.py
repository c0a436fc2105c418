"""A response: exact, ordinal or censored, and what each row says of its value."""

import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, check_choice
from mctmstat.design.checks import check_finite
from mctmstat.formulas.expressions import Expression, as_matrix
from mctmstat.formulas.functions import FactorCall
from mctmstat.formulas.parsing import Factor, split_outside_brackets
from mctmstat.tables.table import Column, present_rows, refuse_text

CENSORING_USAGE = 'Write Surv(time, event), Surv(y, event, type="left") or Interval(low, high).'


def split_censoring(factor: Factor) -> tuple[str | None, list[Factor]]:
    """The kind of censoring, if any, and the factors for the value and for the event or upper end."""
    call = re.fullmatch(r"(Surv|Interval)\((.*)\)", factor.text) if factor.is_code else None
    if not call:
        return None, [factor]
    kind, slots = ("right", ["time", "event", "type"]) if call[1] == "Surv" else ("interval", ["low", "high"])
    given = {}
    for place, argument in enumerate(split_outside_brackets(call[2], ",")):
        keyword = re.fullmatch(r"\s*(\w+)=(?!=)(.*)", argument)
        slot = {"y": "time"}.get(keyword[1], keyword[1]) if keyword else [*slots, ""][min(place, len(slots))]
        given[slot] = (keyword[2] if keyword else argument).strip()
    spelt = given.pop("type", "'right'") if kind == "right" else "''"
    if set(given) != set(slots[:2]) or spelt[0] not in "'\"":
        raise MctmError(f"Cannot read {factor.text}. {CENSORING_USAGE}")
    if kind == "right":
        check_choice("type", kind := spelt[1:-1], ("right", "left"))
    arguments = [given[slot] for slot in slots[:2]]
    names = [re.fullmatch(r"`([^`]*)`|([^\W\d][\w.]*)", argument) for argument in arguments]
    pairs = zip(names, arguments, strict=True)
    return kind, [Factor(name[1] or name[2], False) if name else Factor(code, True) for name, code in pairs]


@dataclass(frozen=True, eq=False)
class Response:
    value: Expression  # it names the response, and is all that predictions read
    censoring: str | None = None  # "right", "left" or "interval"
    second: Expression | None = None  # the event, or the interval's upper end

    @property
    def name(self) -> str:
        return self.value.text

    @property
    def levels(self) -> list[Any] | None:
        """Those of an ordinal response, in their order."""
        return self.value.levels

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.value.columns, *(self.second.columns if self.second else ())]))

    def present(self, columns: Mapping[str, Column], length: int) -> Array:
        """An interval that lacks one end is open there, and not missing."""
        parts = [
            present_rows((columns[c] for c in e.columns), length) for e in (self.value, self.second) if e
        ]
        return np.logical_or.reduce(parts) if self.censoring == "interval" else np.logical_and.reduce(parts)

    def bounds(self, columns: Mapping[str, Column], length: int) -> tuple[Array, Array]:
        """Each row's value lies in (low, high], or equals both. An ordinal value is its level's place."""
        present = self.present(columns, length)
        low = high = self._numbers(self.value, columns, present)
        if self.levels is not None:
            low, high = (
                np.where(low == 0, np.nan, low - 1),
                np.where(low == len(self.levels) - 1, np.nan, high),
            )
        elif self.second and self.censoring == "interval":
            high = self._numbers(self.second, columns, present)
            if count := np.count_nonzero((low > high) | (low == np.inf) | (high == -np.inf)):
                raise MctmError(
                    f"In {count:,} rows {self.name!r} lies above {self.second.text!r}: an Interval needs "
                    "low <= high."
                )
        elif self.second:
            event = self._numbers(self.second, columns, present)
            if len(other := np.unique(event[present & (event != 0) & (event != 1)])):
                raise MctmError(
                    f"The event {self.second.text!r} must be 1 (observed) or 0 (censored), but it has the "
                    f"value {other[0]:g}. Recode it, as in Surv({self.name}, {self.second.text} == 1)."
                )
            opened = np.where(event == 1, low, np.nan)
            low, high = (low, opened) if self.censoring == "right" else (opened, high)
        elif present.all():
            return low, high
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def _numbers(self, expression: Expression, columns: Mapping[str, Column], wanted: Array) -> Array:
        known = wanted & present_rows((columns[name] for name in expression.columns), len(wanted))
        if not known.any():
            return np.full(len(known), np.nan)
        own = {name: columns[name] if known.all() else columns[name][known] for name in expression.columns}
        if expression.may_be_ordinal and expression.numeric_columns is None and not expression.is_plain:
            found = deepcopy(expression).evaluate(own)
            if isinstance(found, FactorCall) and not found.values.ordered and len(found.used_levels) > 2:
                raise MctmError(
                    f"The response {expression.text} is an unordered factor. If its levels have an order, "
                    "use ordered()."
                )
        values = expression.train(own)
        if isinstance(values, FactorCall) and self.censoring:
            refuse_text(expression.text, values.values, "the arguments of Surv and Interval")
        numbers = as_matrix(values)
        if len(numbers) != 1:
            raise MctmError(f"The response {expression.text} must be a single column.")
        open_ends = self.censoring == "interval"
        check_finite(expression.text, np.sign(numbers) if open_ends else numbers, expression.is_plain)
        if known.all():
            return numbers[0].astype(float, copy=False)
        spread = np.full(len(known), np.nan)
        spread[known] = numbers[0]
        return spread

    def typical(self, low: Array, high: Array) -> Array:
        """One number for each row: the value, level, censoring point or midpoint. NaN where it is missing."""
        if low is high:
            return low
        if len(self.levels or ()) == 1:  # the one level spans everything
            return np.zeros_like(low)
        low, high = (np.where(np.isinf(end), np.nan, end) for end in (low, high))
        if self.levels is not None:
            return np.fmax(low + 1, high)
        return (np.fmin(low, high) + np.fmax(low, high)) / 2

    def kinds(self, low: Array, high: Array, weights: Array) -> Array:
        """The weights of the rows that are censored from below, censored from above, and neither."""
        if self.levels is not None:
            return np.array([0, 0, weights @ ~np.isnan(self.typical(low, high))])
        below, above = np.isinf(low), np.isinf(high)
        return np.array([below & ~above, above & ~below, ~below & ~above]) @ weights

    def labelled(self, values: Array) -> Any:
        """Ordinal places as their labels. Other values stay as they are."""
        if self.levels is None:
            return values
        if all(isinstance(level, bool) for level in self.levels):
            return values == 1 if not np.isnan(values).any() else pd.array(values, dtype="boolean")
        return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), self.levels, ordered=True)
