"""One factor of a formula: which columns it reads, and its values on training and on new data."""

import re
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, is_same
from mctmstat.core.errors import MctmError
from mctmstat.inputs.formulas.calls import check_arguments_of_calls
from mctmstat.inputs.formulas.coding import has_several_columns
from mctmstat.inputs.formulas.factors import (
    FactorCall,
    as_labels,
    check_distinct_names,
    like_labels,
    with_levels,
)
from mctmstat.inputs.formulas.functions import FUNCTIONS
from mctmstat.inputs.formulas.missing_values import code_of_gaps, deals_with_missing
from mctmstat.inputs.formulas.parsing import Factor, quoted
from mctmstat.inputs.formulas.python_code import Resolver, is_constant
from mctmstat.inputs.formulas.stateful_calls import stateful_calls
from mctmstat.inputs.formulas.syntax import DIALECT, Dialect
from mctmstat.inputs.tables.columns import (
    Column,
    as_column,
    as_numbers,
    as_series,
    is_boolean,
    is_dated,
    is_ranked,
    is_text,
    present_rows,
    refuse_dates,
)
from mctmstat.inputs.tables.names import refuse_unknown_column
from mctmstat.inputs.tables.text import refuse_text

LARGEST = 1e150  # of a value, whose square must be a float too
FEW_LEVELS = 10
PLAIN_CODE = "_column0"


@dataclass(frozen=True, eq=False)
class Expression:
    """A column, or Python code on columns. It never changes: `learn` returns a trained copy.

    Its values are floats (rows,), several columns of floats, or a `FactorCall`.
    """

    text: str
    code: str  # Python in which column i is called _column{i}
    columns: tuple[str, ...]
    scope: dict[str, Any] = field(default_factory=dict)  # what it borrows from the caller
    states: list[dict[str, Any]] = field(default_factory=list)  # of each call such as scale() and bs()
    levels: list[Any] | None = None
    numeric_columns: tuple[str, ...] | None = None  # None until trained
    may_be_ordinal: bool = False  # a response, whose booleans are levels
    orders: dict[str, list[Any]] = field(default_factory=dict)  # of the ordered factors that its code reads
    dialect: Dialect = DIALECT

    @classmethod
    def parse(
        cls,
        factor: Factor,
        names: list[str],
        scope: Mapping[str, Any],
        formula: str,
        dialect: Dialect = DIALECT,
    ) -> "Expression":
        """The untrained expression, for a table with these column names. Errors quote `formula`."""
        if not factor.is_code:
            if factor.text not in names:
                refuse_unknown_column(factor.text, names, text=formula)
            return cls(factor.text, PLAIN_CODE, (factor.text,))
        resolver = Resolver(names, scope, formula)
        code = resolver.rewrite(factor.text, dialect)
        if not resolver.columns:
            refuse_unknown_column(next(iter(resolver.values), factor.text), names, text=formula)
        states: list[dict[str, Any]] = [{} for _ in range(resolver.stateful_calls)]
        return cls(factor.text, code, tuple(resolver.columns), resolver.borrowed, states, dialect=dialect)

    @property
    def is_plain(self) -> bool:
        """Whether it is just a column."""
        return self.code == PLAIN_CODE

    @property
    def in_formula(self) -> str:
        """Its text, with backticks if it is a column that needs them."""
        return quoted(self.text) if self.is_plain else self.text

    @cached_property
    def required_columns(self) -> tuple[str, ...]:
        """Those in which any missing value drops the row."""
        return () if self.dialect.fills_gaps and deals_with_missing(self.code) else self.columns

    def present(self, columns: Mapping[str, Column], length: int) -> Array:
        """A mask (rows,) of those in which it has a value."""
        if self.required_columns:
            return present_rows((columns[name] for name in self.columns), length)
        gaps = self._with_copied_states().run(code_of_gaps(self.code), columns)
        if np.shape(gaps) not in ((), (length,)):
            raise MctmError(f"{self.text} must give one value for each row.")
        return ~np.broadcast_to(gaps, length)

    @property
    def reads_order(self) -> bool:
        """Whether its code would depend on the order of a factor's levels."""
        return (
            re.search(r"[<>]|\b(as_(numeric|double|integer)|_ranks)\(|\.(cat|between)\b", self.code)
            is not None
        )

    @property
    def labelled_column(self) -> str | None:
        """The column that it makes a factor of, as C(id) does."""
        return self.columns[0] if re.match(r"(C|factor|relevel)\(_column0[,)]", self.code) else None

    def is_condition(self, columns: Mapping[str, Column]) -> bool:
        """Whether its values are booleans, before they count as 0 and 1."""
        if self.is_plain:
            return is_boolean(columns[self.columns[0]])
        rows = slice(None if self.states else 1)
        values = self._with_copied_states().run(
            self.code, {name: columns[name][rows] for name in self.columns}
        )
        return getattr(getattr(values, "dtype", None), "kind", "") == "b"

    @property
    def is_trained(self) -> bool:
        return self.numeric_columns is not None

    def learn(self, columns: Mapping[str, Column]) -> tuple["Expression", Any]:
        """The expression with whatever it lacks learnt from these rows, and its values on them."""
        if self.is_trained:
            return self, self(columns)
        learner = self._with_copied_states()
        values = learner.evaluate(columns)
        levels = self.levels
        if levels is None and isinstance(values, FactorCall):
            levels = values.used_levels
        check_distinct_names(self.text, levels or [])
        numeric = tuple(name for name in self.columns if isinstance(as_numbers(columns[name]), np.ndarray))
        ranked = [name for name in self.columns if self.reads_order and is_ranked(columns[name])]
        orders = {name: as_labels(columns[name]).categories.tolist() for name in ranked}
        trained = replace(learner, levels=levels, numeric_columns=numeric, orders=orders)
        values = trained._with_training_levels(values)
        if not self.is_plain:
            trained._check_row_by_row(columns, values)
        return trained, values

    def changed_constants(self, scope: Mapping[str, Any]) -> list[str]:
        """Those that it borrowed from a caller, and that have other values in this scope."""
        constants = {name: value for name, value in self.scope.items() if is_constant(value)}
        return [name for name in constants if name in scope and not is_same(constants[name], scope[name])]

    @property
    def borrows_objects(self) -> bool:
        """Whether it uses a caller's function or the like, whose changes only its values can show."""
        return not all(map(is_constant, self.scope.values()))

    def with_objects_of(self, scope: Mapping[str, Any]) -> "Expression":
        """The expression with those objects as this scope now has them."""
        names = [name for name, own in self.scope.items() if name in scope and not is_constant(own)]
        return replace(self, scope=self.scope | {name: scope[name] for name in names})

    def learn_states(self, inputs: Iterable[Array]) -> "Expression":
        """The expression with the state that each of its stateful calls learns from its input."""
        learner = self._with_copied_states()
        for call, values in zip(stateful_calls(self.code), inputs, strict=True):
            learner.run(call.code, {}, _input=values)
        return learner

    def _with_copied_states(self) -> "Expression":
        """A copy whose states may be filled in, which a stateful transform does when it first runs."""
        return replace(self, states=deepcopy(self.states))

    def __call__(self, columns: Mapping[str, Column]) -> Any:
        """The values of a trained expression. A factor has the training levels."""
        if self.levels is None:
            for name in self.numeric_columns or ():
                if isinstance(as_numbers(columns[name]), pd.Categorical):
                    refuse_text(name, columns[name], "here it")
        return self._with_training_levels(self.evaluate(columns))

    def preview(self, columns: Mapping[str, Column]) -> Any:
        """The values that it would have if these rows were all. A factor has their levels."""
        return self._with_copied_states().evaluate(columns)

    def run(self, code: str, columns: Mapping[str, Column], **more: Any) -> Any:
        """Evaluate its code, or a part of that."""
        names = FUNCTIONS | self.dialect.functions | self.scope | more | {"_states": self.states}
        if columns:
            for i, name in enumerate(self.columns):
                column = columns[name]
                if name in self.orders:  # new data may list the levels otherwise, or be plain text
                    column = with_levels(name, as_labels(column), self.orders[name], is_ordered=True)
                names[f"_column{i}"] = as_series(column)
        try:
            with np.errstate(all="ignore"):  # values that are not finite are reported by the caller
                return eval(code, names)
        except Exception as error:
            self._explain(error, columns)

    def evaluate(self, columns: Mapping[str, Column]) -> Any:
        """The values, with a factor's levels as these rows have them."""
        first_column = columns[self.columns[0]]
        values = first_column if self.is_plain else self.run(self.code, columns)
        if isinstance(values, FactorCall):
            return self._checked_factor(values, len(first_column))
        if has_several_columns(values):
            return self._checked_basis(values, len(first_column))
        if np.shape(values) != (len(first_column),):
            raise MctmError(f"{self.text} must give one value for each row.")
        if not self.is_plain:
            values = as_column(pd.Series(values), self.text)
            if is_dated(values):
                refuse_dates(self.text, values)

        booleans_are_levels = self.levels is not None or (self.may_be_ordinal and not self.is_trained)
        if not booleans_are_levels:
            values = as_numbers(values)
        if isinstance(values, pd.Categorical) or self.levels is not None:
            return FactorCall(as_labels(values))
        return values

    def _checked_factor(self, call: FactorCall, length: int) -> FactorCall:
        inner = call.values
        while isinstance(inner, FactorCall):
            levels = inner.levels if call.levels is None else call.levels
            call = FactorCall(inner.values, call.contrasts or inner.contrasts, levels)
            inner = inner.values
        if isinstance(call.contrasts, list) and all(isinstance(name, str) for name in call.contrasts):
            call = FactorCall(inner, levels=call.contrasts)  # R's second argument
        is_one_column = not has_several_columns(inner) and np.shape(inner) == (length,)
        if not is_one_column or not (call.levels is None or np.ndim(call.levels) == 1):
            raise MctmError(f"{self.text} must make a factor of one column, with a list as its levels.")
        labels = as_labels(inner)
        levels = (
            None if call.levels is None else list(dict.fromkeys(like_labels(labels.categories, call.levels)))
        )
        return FactorCall(labels, call.contrasts, levels)

    def _checked_basis(self, values: Any, length: int) -> Any:
        try:
            is_numbers = as_matrix(values).shape[1:] == (length,) and len(as_matrix(values)) > 0
        except (TypeError, ValueError):
            is_numbers = False
        if not is_numbers:
            raise MctmError(f"{self.text} must give columns of numbers, with one value for each row.")
        return values

    def _explain(self, error: Exception, columns: Mapping[str, Column]) -> NoReturn:
        """Raise an error that names the likely cause of a failed evaluation."""
        if isinstance(error, TypeError):
            check_arguments_of_calls(self.text, self.code)
        takes_text = re.match(r"(C|factor|ordered)\(", self.text) or isinstance(error, MctmError)
        if columns and not takes_text:
            for name in self.columns:
                if is_dated(columns[name]):
                    refuse_dates(name, columns[name])
                if "Unordered Categoricals" in str(error) and isinstance(columns[name], pd.Categorical):
                    raise MctmError(f"{self.text} compares {name!r}, which has no order. Use ==, or %in%.")
                if (
                    self.text.startswith("s(")
                    and is_text(columns[name])
                    and len(as_labels(columns[name]).categories) <= FEW_LEVELS
                ):
                    raise MctmError(
                        f"A smooth takes numbers, and {name!r} holds text. For a curve in "
                        f"each of its groups, write s(x, by={quoted(name)})."
                    )
                if isinstance(as_numbers(columns[name]), pd.Categorical):
                    refuse_text(name, columns[name], f"the input of {self.text}")
        raise MctmError(f"Cannot evaluate {self.text}: {str(error).rstrip('.')}.") from error

    def _with_training_levels(self, values: Any) -> Any:
        """A factor coded by the training levels. Other values stay as they are."""
        if not isinstance(values, FactorCall):
            return values
        assert self.levels is not None
        advice = (
            ""
            if self.may_be_ordinal
            else f" To predict for new levels, fit (1 | {quoted(self.columns[0])}) in its place."
        )
        factor = with_levels(self.text, values.values, self.levels, advice=advice)
        if (factor.codes < 0).any():
            raise MctmError(
                f"{self.text} is undefined in {(factor.codes < 0).sum():,} rows. Drop them, or change it."
            )
        return FactorCall(factor, values.contrasts, self.levels)

    def _check_row_by_row(self, columns: Mapping[str, Column], values: Any) -> None:
        """Refuse code such as `x - x.mean()`, which would mean something else on new data."""
        together = as_matrix(values)
        probes = {0, together.shape[1] // 2}
        for variable in (together[0], *(columns[name] for name in self.columns)):
            if isinstance(variable, np.ndarray):
                probes |= {int(variable.argmin()), int(variable.argmax())}
        for row in probes:
            try:
                alone = as_matrix(self({name: columns[name][row : row + 1] for name in self.columns}))
                is_same = np.allclose(alone[:, 0], together[:, row], rtol=1e-7, atol=1e-9, equal_nan=True)
            except ValueError:
                is_same = False
            if not is_same:
                raise MctmError(
                    f"The value of {self.text} in a row depends on the other rows, so predictions would be "
                    "wrong. Use center() or scale(), or add it to the data as a column."
                )


def as_matrix(values: Any) -> Array:
    """An expression's values as (its columns, rows). A factor gives its codes."""
    if isinstance(values, FactorCall):
        return values.values.codes[None]
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return np.array([column for key, column in values.items() if not str(key).startswith("__")], float)
    return np.atleast_2d(np.asarray(values, dtype=float).T)


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    """The table's columns that these expressions read, each once."""
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def present_in(expressions: Iterable[Expression], columns: Mapping[str, Column], length: int) -> Array:
    """A mask (rows,) of those in which all these expressions have a value."""
    present = np.ones(length, dtype=bool)
    for expression in expressions:
        present &= expression.present(columns, length)
    return present


def required_columns_of(expressions: Iterable[Expression]) -> list[str]:
    """Those of `columns_of` in which a missing value drops the row."""
    return list(dict.fromkeys(name for expression in expressions for name in expression.required_columns))


def check_finite(name: str, values: Array, is_column: bool) -> None:
    """Refuse a column or a term whose values, (its columns, rows), are infinite, NaN or beyond arithmetic."""
    if values.size == 0 or -LARGEST < values.min() <= values.max() < LARGEST:
        return
    count = np.count_nonzero(~np.isfinite(values).all(axis=0))
    if count and is_column:
        raise MctmError(f"Column {name!r} is infinite in {count:,} rows. Drop them, or set them to NaN.")
    if count:
        raise MctmError(f"{name} is undefined or infinite in {count:,} rows. Drop them, or change the term.")
    raise MctmError(
        f"{name} reaches {np.abs(values).max():.3g}, which is too large to square. If that is a code for "
        "missing, set it to NaN. Otherwise take logarithms, or change the unit."
    )
