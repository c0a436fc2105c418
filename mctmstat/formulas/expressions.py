"""One factor of a formula: which columns it reads, and its values on training and on new data."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, listing
from mctmstat.formulas.functions import FUNCTIONS, FactorCall
from mctmstat.formulas.parsing import Factor
from mctmstat.formulas.python_code import Resolver
from mctmstat.tables.table import (
    Column,
    as_column,
    as_numbers,
    plain_label,
    refuse_text,
    refuse_unknown_column,
)


@dataclass(eq=False)
class Expression:
    """Its state and levels are learnt by `train`, and never change afterwards."""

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
        if not factor.is_code:
            if factor.text not in names:
                refuse_unknown_column(factor.text, names, text=formula)
            return cls(factor.text, "_column0", (factor.text,))
        resolver = Resolver(names, scope, formula)
        code = resolver.rewrite(factor.text)
        if not resolver.columns:
            refuse_unknown_column(next(iter(resolver.values), factor.text), names, text=formula)
        return cls(
            factor.text,
            code,
            tuple(resolver.columns),
            resolver.borrowed,
            [{} for _ in range(resolver.stateful_calls)],
        )

    @property
    def is_plain(self) -> bool:
        return self.code == "_column0"

    def train(self, columns: Mapping[str, Column]) -> Any:
        """The values on the training rows."""
        if self.numeric_columns is not None:
            return self(columns)
        values = self.evaluate(columns)
        if isinstance(values, FactorCall) and self.levels is None:
            self.levels = values.used_levels
        self.numeric_columns = tuple(
            name for name in self.columns if isinstance(as_numbers(columns[name]), np.ndarray)
        )
        values = self._with_training_levels(values)
        if not self.is_plain:
            self._check_row_by_row(columns, values)
        return values

    def __call__(self, columns: Mapping[str, Column]) -> Any:
        """Floats, several columns of floats, or a `FactorCall` with the training levels."""
        for name in self.numeric_columns or ():
            if self.levels is None and isinstance(as_numbers(columns[name]), pd.Categorical):
                refuse_text(name, columns[name], "here it")
        return self._with_training_levels(self.evaluate(columns))

    def run(self, code: str, columns: Mapping[str, Column], **more: Any) -> Any:
        """Evaluate its code, or a part of that."""
        named = enumerate(self.columns if columns else ())
        variables = {f"_column{i}": pd.Series(as_numbers(columns[name])) for i, name in named}
        names = FUNCTIONS | self.scope | variables | more | {"_states": self.states}
        try:
            with np.errstate(all="ignore"):  # values that are not finite are reported by the caller
                return eval(code, names)
        except Exception as error:
            self._explain(error, columns)

    def evaluate(self, columns: Mapping[str, Column]) -> Any:
        """As a call, but a factor has the levels that these rows have."""
        values: Any = columns[self.columns[0]]
        length = len(values)
        if not self.is_plain:
            values = self.run(self.code, columns)
        if isinstance(values, FactorCall):
            return FactorCall(self._as_factor(values.values), values.contrasts, values.levels)
        if isinstance(values, dict | FactorValues | pd.DataFrame) or np.ndim(values) == 2:
            return values
        if np.shape(values) != (length,):
            raise MctmError(f"{self.text} must give one value for each row.")
        values = values if self.is_plain else as_column(pd.Series(values), self.text)
        if not (self.may_be_ordinal and self.numeric_columns is None) and self.levels is None:
            values = as_numbers(values)
        is_factor = isinstance(values, pd.Categorical) or self.levels is not None
        return FactorCall(self._as_factor(values)) if is_factor else values

    def _explain(self, error: Exception, columns: Mapping[str, Column]) -> NoReturn:
        for name in self.columns if columns else ():
            if isinstance(as_numbers(columns[name]), pd.Categorical) and not re.match(
                r"(C|factor|ordered)\(", self.text
            ):
                refuse_text(name, columns[name], f"the input of {self.text}")
        raise MctmError(f"Cannot evaluate {self.text}: {str(error).rstrip('.')}.") from error

    @staticmethod
    def _as_factor(values: Any) -> pd.Categorical:
        factor = pd.Categorical(values)
        if factor.categories.dtype.kind in "iub":
            return factor
        labels = list(map(plain_label, factor.categories.tolist()))
        return factor.rename_categories(
            pd.Index(labels, dtype=None if len(set(map(type, labels))) == 1 else object)
        )

    def _with_training_levels(self, values: Any) -> Any:
        if not isinstance(values, FactorCall):
            return values
        assert self.levels is not None
        places = {level: place for place, level in enumerate(self.levels)}
        given = values.values
        codes = np.array([*(places.get(label, -1) for label in given.categories), -1])[given.codes]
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
        whole = as_matrix(values)
        inputs = [own for name in self.columns if isinstance(own := columns[name], np.ndarray)]
        extremes = {int(pick(own)) for own in (whole[0], *inputs) for pick in (np.argmin, np.argmax)}
        for row in {0, whole.shape[1] // 2, *extremes}:
            try:
                alone = as_matrix(self({name: columns[name][row : row + 1] for name in self.columns}))
                same = np.allclose(alone[:, 0], whole[:, row], rtol=1e-7, atol=1e-9, equal_nan=True)
            except ValueError:
                same = False
            if not same:
                raise MctmError(
                    f"The value of {self.text} in a row depends on the other rows, so predictions would be "
                    "wrong. Use center() or scale(), or add it to the data as a column."
                )


def as_matrix(values: Any) -> Array:
    """An expression's values with a row for each of its columns; a factor as its codes."""
    if isinstance(values, FactorCall):
        return values.values.codes[None]
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return np.array([column for key, column in values.items() if not str(key).startswith("__")], float)
    return np.atleast_2d(np.asarray(values, dtype=float).T)
