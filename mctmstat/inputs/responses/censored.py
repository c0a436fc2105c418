"""`Surv(time, event)`: a response that is censored on one side, and `Surv(entry, exit, event)`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import BadRows, MctmError, check_choice
from mctmstat.inputs.formulas.expressions import Expression, columns_of
from mctmstat.inputs.formulas.parsing import as_factor, named_arguments
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.response import Response, Written, refuse_call
from mctmstat.inputs.tables.columns import Column
from mctmstat.inputs.tables.suspects import check_zeros_are_exact

QUOTES = ("'", '"')


@dataclass(frozen=True, eq=False)
class Censored(Response):
    """Where the event is 0, the value is only a limit: a lower one if `side` is "right"."""

    event: Expression
    side: str

    function = "Surv"

    @classmethod
    def read_call(cls, arguments: str) -> Written:
        unnamed = named_arguments(arguments, ["first", "second", "third"])
        if re.search(r"""(,|\btype\s*=)\s*["']interval2?["']\s*$""", arguments):
            raise MctmError(
                f"Cannot read Surv({arguments}). Write Interval(low, high), with equal ends for an exact "
                "value and a missing end where it is open."
            )
        has_three_values = not unnamed.get("third", "''").startswith(QUOTES) or {"second", "event"} <= set(
            unnamed
        )
        if has_three_values or {"time2", "entry", "exit"} & set(unnamed):
            return Delayed.read_call(arguments)
        given = named_arguments(arguments, ["time", "event", "type"])
        if "y" in given:
            given["time"] = given.pop("y")
        quoted_side = given.pop("type", "'right'")
        if set(given) != {"time", "event"} or not quoted_side.startswith(QUOTES):
            refuse_call(cls.function, arguments)
        side = quoted_side[1:-1]
        check_choice("type", side, ("right", "left"))
        return Written(
            cls, {"value": as_factor(given["time"]), "event": as_factor(given["event"])}, {"side": side}
        )

    @property
    def censoring(self) -> str:
        return self.side

    def bounds(self, columns: Mapping[str, Column], length: int) -> Bounds:
        present = self.present(columns, length)
        values = self._numbers(self.value, columns, present)
        event = self._numbers(self.event, columns, present)
        if (present & (event != 0) & (event != 1)).any():
            self._refuse_codes(np.unique(event[present]))
        if_observed = np.where(event == 1, values, np.nan)
        if self.side == "right":
            return Bounds.open_at_nan(values, if_observed)
        return Bounds.open_at_nan(if_observed, values)

    def _refuse_codes(self, codes: Array) -> NoReturn:
        check_zeros_are_exact(self.event.text, codes)
        event = self.event.in_formula
        remedy = f"Say which code is the event, as in {event} == code, or {event} %in% c(...) for several."
        if set(codes) <= {1, 2}:
            remedy = f"R reads 1 as censored and 2 as observed. For that, write {event} == 2 as the event."
        raise MctmError(
            f"The event {self.event.text!r} must be 1 (observed) or 0 (censored), but it has the value "
            f"{np.setdiff1d(codes, [0, 1])[0]:g}. {remedy}"
        )


@dataclass(frozen=True, eq=False)
class Delayed(Censored):
    """A right-censored response whose row is in the data only because it passed the entry."""

    entry: Expression

    @classmethod
    def read_call(cls, arguments: str) -> Written:
        given = named_arguments(arguments, ["entry", "exit", "event", "type"])
        for ours, in_r in (("entry", "time"), ("exit", "time2")):
            if in_r in given and ours not in given:
                given[ours] = given.pop(in_r)
        is_counting = given.pop("type", "'counting'").strip("'\"") == "counting"
        if set(given) != {"entry", "exit", "event"} or not is_counting or given["event"].startswith(QUOTES):
            refuse_call(cls.function, arguments)
        given["value"] = given.pop("exit")
        return Written(cls, {name: as_factor(text) for name, text in given.items()}, {"side": "right"})

    @property
    def description(self) -> str:
        return "right-censored, with delayed entry"

    @property
    def without_entry(self) -> Censored:
        return Censored(self.value, self.event, self.side)

    @property
    def columns(self) -> list[str]:
        return columns_of([self.value, self.event, self.entry])

    def bounds(self, columns: Mapping[str, Column], length: int) -> Bounds:
        low, high, _ = super().bounds(columns, length)
        entries = self._numbers(self.entry, columns, np.ones(length, dtype=bool))
        is_too_late = (entries >= low) & np.isfinite(low)
        if is_too_late.any():
            raise BadRows(
                f"The entry {self.entry.text!r} is at or after the exit {self.name!r}",
                is_too_late,
                "Such rows were never at risk: drop them, or check the order in Surv(entry, exit, event).",
            )
        entries = np.where(np.isnan(entries), -np.inf, entries)
        return Bounds(np.maximum(low, entries), high, entries)  # a row that lacks its exit has still entered
