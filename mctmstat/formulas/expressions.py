"""One factor of a formula: which columns it reads, and its values on training and on new data."""

import re
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, listing
from mctmstat.formulas.functions import FUNCTIONS, FactorCall
from mctmstat.formulas.parsing import Factor, quoted
from mctmstat.formulas.python_code import Resolver, stateful_calls
from mctmstat.tables.table import (
    Column,
    as_column,
    as_numbers,
    plain_label,
    refuse_text,
    refuse_unknown_column,
)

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

    @classmethod
    def parse(cls, factor: Factor, names: list[str], scope: Mapping[str, Any], formula: str) -> "Expression":
        """The untrained expression, for a table with these column names. Errors quote `formula`."""
        if not factor.is_code:
            if factor.text not in names:
                refuse_unknown_column(factor.text, names, text=formula)
            return cls(factor.text, PLAIN_CODE, (factor.text,))
        resolver = Resolver(names, scope, formula)
        code = resolver.rewrite(factor.text)
        if not resolver.columns:
            refuse_unknown_column(next(iter(resolver.values), factor.text), names, text=formula)
        states: list[dict[str, Any]] = [{} for _ in range(resolver.stateful_calls)]
        return cls(factor.text, code, tuple(resolver.columns), resolver.borrowed, states)

    @property
    def is_plain(self) -> bool:
        """Whether it is just a column."""
        return self.code == PLAIN_CODE

    @property
    def in_formula(self) -> str:
        """Its text, with backticks if it is a column that needs them."""
        return quoted(self.text) if self.is_plain else self.text

    @property
    def is_trained(self) -> bool:
        return self.numeric_columns is not None

    def learn(self, columns: Mapping[str, Column]) -> tuple["Expression", Any]:
        """The expression with whatever it lacks learnt from these rows, and its values on them."""
        if self.is_trained:
            return self, self(columns)
        learner = self._with_own_states()
        values = learner.evaluate(columns)
        levels = self.levels
        if levels is None and isinstance(values, FactorCall):
            levels = values.used_levels
        numeric = tuple(name for name in self.columns if isinstance(as_numbers(columns[name]), np.ndarray))
        trained = replace(learner, levels=levels, numeric_columns=numeric)
        values = trained._with_training_levels(values)
        if not self.is_plain:
            trained._check_row_by_row(columns, values)
        return trained, values

    def learn_states(self, inputs: Iterable[Array]) -> "Expression":
        """The expression with the state that each of its stateful calls learns from its input."""
        learner = self._with_own_states()
        for call, values in zip(stateful_calls(self.code), inputs, strict=True):
            learner.run(call.code, {}, _input=values)
        return learner

    def _with_own_states(self) -> "Expression":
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
        return self._with_own_states().evaluate(columns)

    def run(self, code: str, columns: Mapping[str, Column], **more: Any) -> Any:
        """Evaluate its code, or a part of that."""
        names = FUNCTIONS | self.scope | more | {"_states": self.states}
        if columns:
            for i, name in enumerate(self.columns):
                names[f"_column{i}"] = pd.Series(as_numbers(columns[name]))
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
            return FactorCall(_as_factor(values.values), values.contrasts, values.levels)
        if isinstance(values, dict | FactorValues | pd.DataFrame) or np.ndim(values) == 2:
            return values
        if np.shape(values) != (len(first_column),):
            raise MctmError(f"{self.text} must give one value for each row.")
        if not self.is_plain:
            values = as_column(pd.Series(values), self.text)

        booleans_are_levels = self.levels is not None or (self.may_be_ordinal and not self.is_trained)
        if not booleans_are_levels:
            values = as_numbers(values)
        if isinstance(values, pd.Categorical) or self.levels is not None:
            return FactorCall(_as_factor(values))
        return values

    def _explain(self, error: Exception, columns: Mapping[str, Column]) -> NoReturn:
        """Raise an error that names the likely cause of a failed evaluation."""
        takes_text = re.match(r"(C|factor|ordered)\(", self.text)
        if columns and not takes_text:
            for name in self.columns:
                if isinstance(as_numbers(columns[name]), pd.Categorical):
                    refuse_text(name, columns[name], f"the input of {self.text}")
        raise MctmError(f"Cannot evaluate {self.text}: {str(error).rstrip('.')}.") from error

    def _with_training_levels(self, values: Any) -> Any:
        """A factor coded by the training levels. Other values stay as they are."""
        if not isinstance(values, FactorCall):
            return values
        assert self.levels is not None
        given = values.values
        places = {level: place for place, level in enumerate(self.levels)}
        new_codes = [places.get(label, -1) for label in given.categories]
        codes = np.array([*new_codes, -1])[given.codes]  # a missing value has the code -1, and keeps it
        if (codes < 0).any():
            unseen = pd.Series(given[codes < 0]).drop_duplicates().tolist()
            raise MctmError(
                f"{self.text} has the value {listing(unseen, 5)}, which is not among its levels in the "
                f"fitted data: {listing(self.levels)}."
            )
        factor = pd.Categorical.from_codes(codes, pd.Index(self.levels, dtype=object))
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


def _as_factor(values: Any) -> pd.Categorical:
    """A Categorical whose levels are text, numbers or booleans."""
    factor = pd.Categorical(values)
    if factor.categories.dtype.kind in "iub":
        return factor
    labels = [plain_label(label) for label in factor.categories.tolist()]
    is_mixed = len({type(label) for label in labels}) != 1
    return factor.rename_categories(pd.Index(labels, dtype=object if is_mixed else None))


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


def check_finite(name: str, values: Array, is_column: bool) -> None:
    """Refuse a column or a term whose values, (its columns, rows), are infinite or NaN."""
    count = np.count_nonzero(~np.isfinite(values).all(axis=0))
    if count and is_column:
        raise MctmError(f"Column {name!r} is infinite in {count:,} rows. Drop them, or set them to NaN.")
    if count:
        raise MctmError(f"{name} is undefined or infinite in {count:,} rows. Drop them, or change the term.")
