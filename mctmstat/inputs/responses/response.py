"""What every kind of response offers: what each row says of its value, and the margin that suits it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.inputs.design.choices import MarginChoice
from mctmstat.inputs.formulas.expressions import (
    Expression,
    as_matrix,
    check_finite,
    columns_of,
    present_in,
)
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.parsing import Factor, as_factor, named_arguments
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.tables.columns import Column
from mctmstat.inputs.tables.text import refuse_text
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.margins.margin import Margin
from mctmstat.model.margins.massed import MassedMargin
from mctmstat.model.margins.warps import Warp

USAGE = (
    'Write Surv(time, event), Surv(entry, exit, event), Surv(y, event, type="left") or Interval(low, high).'
)


class Written(NamedTuple):
    """A response as a formula writes it: what its class needs to be built."""

    kind: type["Response"]
    factors: dict[str, Factor]  # for its fields that are expressions
    settings: dict[str, Any]  # for the others


@dataclass(frozen=True, eq=False)
class Response(ABC):
    """One response of a formula. `columns` are a table's, with `length` rows."""

    value: Expression  # it names the response, and is all that predictions read

    function: ClassVar[str | None] = None  # that marks this kind in a formula
    expects_ties: ClassVar[bool] = True  # if not, heavy ties get a warning
    has_basis: ClassVar[bool] = True  # whether the options basis, order, warp and support apply
    allows_infinity: ClassVar[bool] = False
    margin_class: ClassVar[type[Margin]] = ContinuousMargin

    @classmethod
    def read_call(cls, arguments: str) -> Written:
        """Read the text between the brackets of its `function`. By default that is the value."""
        given = named_arguments(arguments, ["y"])
        if set(given) != {"y"} or not given["y"]:
            raise MctmError(f"Cannot read {cls.function}({arguments}). It takes one column.")
        return Written(cls, {"value": as_factor(given["y"])}, {})

    @property
    def name(self) -> str:
        return self.value.text

    @property
    def levels(self) -> list[Any] | None:
        """Those of an ordinal response, in their order."""
        return self.value.levels

    @property
    def censoring(self) -> str | None:
        """The side on which rows may be censored: "right", "left", "interval" or None."""
        return None

    @property
    def description(self) -> str:
        """Its kind, as the summary gives it."""
        return f"{self.censoring}-censored" if self.censoring else "exact"

    @property
    def without_entry(self) -> "Response":
        """The response that says what was observed of its value, and not why its row was seen."""
        return self

    @property
    def expressions(self) -> dict[str, Expression]:
        """Its fields that are expressions, by the field's name."""
        return {name: field for name, field in vars(self).items() if isinstance(field, Expression)}

    @property
    def columns(self) -> list[str]:
        return columns_of(self.expressions.values())

    @property
    def signature(self) -> tuple[Any, ...]:
        """Equal for two responses that are written alike."""
        fields = vars(self) | {name: expression.text for name, expression in self.expressions.items()}
        return type(self), fields

    def with_expressions(self, learnt: Mapping[str, Expression]) -> "Response":
        """The response with each of its expressions taken from these, by its text."""
        return replace(
            self, **{name: learnt[expression.text] for name, expression in self.expressions.items()}
        )

    def learn(self, columns: Mapping[str, Column], length: int) -> dict[str, Expression]:
        """Those of its expressions that were untrained, trained on the rows that have them, by text."""
        learnt = {}
        for expression in self.expressions.values():
            if not expression.is_trained:
                known, known_columns = self._known(expression, columns, self.present(columns, length))
                if known.any():
                    learnt[expression.text] = self._trained(expression, known_columns)
        return learnt

    def present(self, columns: Mapping[str, Column], length: int) -> Array:
        """Which rows say something of it, (rows,)."""
        return present_in(self.expressions.values(), columns, length)

    @abstractmethod
    def bounds(self, columns: Mapping[str, Column], length: int) -> Bounds:
        """What each row says of its value."""

    def typical(self, bounds: Bounds) -> Array:
        """One number for each row: the value, censoring point or midpoint. NaN where it is missing."""
        return bounds.midpoints()

    def labelled(self, values: Array) -> Any:
        """The margin's values, as users know them."""
        return values

    def check(self, bounds: Bounds, profile: Profile) -> None:  # noqa: B027
        """Refuse values that no margin of its kind can be fitted to."""

    def margin(self, profile: Profile, choice: MarginChoice | None) -> Margin:
        """Its margin, still without a link or covariates. There is a choice if it `has_basis`."""
        assert choice is not None
        if choice.masses is None:
            return self.margin_class(self.name, choice.warp, choice.support, choice.basis)
        return MassedMargin.of(self.name, choice.warp, choice.support, choice.basis, choice.masses)

    def knots(self, profile: Profile, warp: Warp, support: tuple[float, float], count: int) -> Array:
        """So many positions for a spline of a given order."""
        return profile.knots(warp, support, count)

    def _trained(self, expression: Expression, columns: Mapping[str, Column]) -> Expression:
        trained, _ = expression.learn(columns)
        return trained

    def _known(
        self, expression: Expression, columns: Mapping[str, Column], wanted: Array
    ) -> tuple[Array, dict[str, Column]]:
        """Which of the wanted rows, which are all `present`, have the expression; and its columns there."""
        read = {name: columns[name] for name in expression.columns}
        known = wanted if len(self.expressions) == 1 else wanted & expression.present(read, len(wanted))
        if not known.all():
            read = {name: column[known] for name, column in read.items()}
        return known, read

    def _numbers(self, expression: Expression, columns: Mapping[str, Column], wanted: Array) -> Array:
        """An expression's values, (rows,): NaN where they are unwanted or missing, and a level's place."""
        known, known_columns = self._known(expression, columns, wanted)
        if not known.any():
            return np.full(len(known), np.nan)
        values = expression(known_columns)
        if isinstance(values, FactorCall) and self.function:
            refuse_text(expression.text, values.values, "the arguments of Surv, Interval and Count")
        numbers = as_matrix(values)
        if len(numbers) != 1:
            raise MctmError(f"The response {expression.text} must be a single column.")
        checked = np.where(np.isinf(numbers), 0, numbers) if self.allows_infinity else numbers
        check_finite(expression.text, checked, expression.is_plain)
        if known.all():
            return numbers[0].astype(float, copy=False)
        spread = np.full(len(known), np.nan)
        spread[known] = numbers[0]
        return spread


def refuse_call(function: str | None, arguments: str) -> NoReturn:
    raise MctmError(f"Cannot read {function}({arguments}). {USAGE}")
