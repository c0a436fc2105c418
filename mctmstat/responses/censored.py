"""`Surv(time, event)`: a response that is censored on one side."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mctmstat.common.errors import MctmError, check_choice
from mctmstat.formulas.expressions import Expression
from mctmstat.responses.bounds import Bounds
from mctmstat.responses.response import Response, Written, as_factor, named_arguments, refuse_call
from mctmstat.tables.table import Column


@dataclass(frozen=True, eq=False)
class Censored(Response):
    """Where the event is 0, the value is only a limit: a lower one if `side` is "right"."""

    event: Expression
    side: str

    function = "Surv"

    @classmethod
    def read_call(cls, arguments: str) -> Written:
        given = named_arguments(arguments, ["time", "event", "type"])
        if "y" in given:
            given["time"] = given.pop("y")
        quoted_side = given.pop("type", "'right'")
        if set(given) != {"time", "event"} or not quoted_side.startswith(("'", '"')):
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
        other_codes = event[present & (event != 0) & (event != 1)]
        if len(other_codes):
            raise MctmError(
                f"The event {self.event.text!r} must be 1 (observed) or 0 (censored), but it has the "
                f"value {other_codes.min():g}. Recode it, as in Surv({self.name}, {self.event.text} == 1)."
            )
        if_observed = np.where(event == 1, values, np.nan)
        if self.side == "right":
            return Bounds.open_at_nan(values, if_observed)
        return Bounds.open_at_nan(if_observed, values)
