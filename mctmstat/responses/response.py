"""What every kind of response offers: what each row says of its value, and the margin that suits it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.formulas.expressions import (
    Expression,
    as_matrix,
    check_finite,
    columns_of,
    present_in,
)
from mctmstat.formulas.factors import FactorCall
from mctmstat.formulas.parsing import Factor, as_factor, named_arguments
from mctmstat.margins.bases import BASES
from mctmstat.margins.bases.basis import Basis
from mctmstat.margins.continuous import ContinuousMargin
from mctmstat.margins.margin import Margin
from mctmstat.margins.options import AUTO, MarginOptions
from mctmstat.margins.warps import DOMAINS, Warp
from mctmstat.responses.bounds import Bounds
from mctmstat.responses.profile import Profile
from mctmstat.tables.columns import Column
from mctmstat.tables.text import refuse_text

NEAR_ZERO = 0.35  # robust standard deviations, for a positive response's 1% quantile
NEAR_ZERO_IF_HIDDEN = 3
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
    yields_to_caller: ClassVar[bool] = False  # whether a caller's own `function` goes before it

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
        return {name: own for name, own in vars(self).items() if isinstance(own, Expression)}

    @property
    def columns(self) -> list[str]:
        return columns_of(self.expressions.values())

    @property
    def signature(self) -> tuple[Any, ...]:
        """Equal for two responses that are written alike."""
        fields = vars(self) | {name: own.text for name, own in self.expressions.items()}
        return type(self), fields

    def with_expressions(self, learnt: Mapping[str, Expression]) -> "Response":
        """The response with each of its expressions taken from these, by its text."""
        return replace(self, **{name: learnt[own.text] for name, own in self.expressions.items()})

    def learn(self, columns: Mapping[str, Column], length: int) -> dict[str, Expression]:
        """Those of its expressions that were untrained, trained on the rows that have them, by text."""
        learnt = {}
        for expression in self.expressions.values():
            if not expression.is_trained:
                known, own_columns = self._known(expression, columns, self.present(columns, length))
                if known.any():
                    learnt[expression.text] = self._trained(expression, own_columns)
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

    def margin(self, bounds: Bounds, profile: Profile, options: MarginOptions) -> Margin:
        """Its margin, still without covariates."""
        if options.warp == AUTO:
            options = replace(options, warp=self._chosen_warp(profile, options))
        self._check_domain(bounds, options.warp)
        warp = profile.warp(options.warp)
        support = profile.support(self.name, options)
        basis = self.basis(profile, options, warp, support)
        return ContinuousMargin(self.name, warp, support, basis, options.link)

    def basis(
        self, profile: Profile, options: MarginOptions, warp: Warp, support: tuple[float, float]
    ) -> Basis:
        """The basis that the options ask for. For "auto" it is the default, until one has been chosen."""
        kind = BASES["bernstein" if options.basis == AUTO else options.basis]
        return kind.settled(options.order, partial(profile.knots, warp, support))

    def _chosen_warp(self, profile: Profile, options: MarginOptions) -> str:
        """The log where the default would put mass below zero: for times, and for values near it."""
        least, low, lower, upper = profile.at(0, 0.01, 0.25, 0.75)
        if least <= 0 or (isinstance(options.support, tuple) and options.support[0] <= 0):
            return "asinh"
        spread = (upper - lower) / 1.349 or profile.warp("asinh").spread
        is_hidden_below, _ = profile.censored_sides  # then `low` is a limit, and the tail reaches further
        nearness = NEAR_ZERO_IF_HIDDEN if is_hidden_below else NEAR_ZERO
        return "log" if self.censoring == "right" or low < nearness * spread else "asinh"

    def _check_domain(self, bounds: Bounds, warp: str | None) -> None:
        """An interval may reach past the warp's domain, but not lie outside it."""
        least, most = DOMAINS[warp]
        if np.isinf(least):
            return
        count = np.count_nonzero((bounds.high <= least) | (bounds.low >= most))
        if count:
            outside = "at or below 0" if warp == "log" else "not strictly between 0 and 1"
            raise MctmError(
                f"warp={warp!r} does not suit {self.name!r}: {count:,} of its values are {outside}. Use the "
                "default warp."
            )

    def _trained(self, expression: Expression, columns: Mapping[str, Column]) -> Expression:
        trained, _ = expression.learn(columns)
        return trained

    def _known(
        self, expression: Expression, columns: Mapping[str, Column], wanted: Array
    ) -> tuple[Array, dict[str, Column]]:
        """Which of the wanted rows, which are all `present`, have the expression; and its columns there."""
        own = {name: columns[name] for name in expression.columns}
        known = wanted if len(self.expressions) == 1 else wanted & expression.present(own, len(wanted))
        if not known.all():
            own = {name: column[known] for name, column in own.items()}
        return known, own

    def _numbers(self, expression: Expression, columns: Mapping[str, Column], wanted: Array) -> Array:
        """An expression's values, (rows,): NaN where they are unwanted or missing, and a level's place."""
        known, own_columns = self._known(expression, columns, wanted)
        if not known.any():
            return np.full(len(known), np.nan)
        values = expression(own_columns)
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
