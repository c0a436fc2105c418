"""Any kind of table, read by position into columns of two kinds: floats, or a Categorical."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, listing, suggestion, warn

Column: TypeAlias = "Array | pd.Categorical"

NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
DATE_OBJECTS = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}


class Table:
    """A read-only view of the caller's data."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        self.data, self.argument = data, argument
        if isinstance(data, pd.Series):  # one row, as `frame.iloc[i]` gives it, or one column
            is_row = all(isinstance(label, str) for label in data.index) and not isinstance(data.name, str)
            data = data.to_frame().T.infer_objects() if is_row else data.to_frame()
        self._frame: Any
        if isinstance(data, Mapping):
            self._frame, self.index = _dict_columns(data, argument)
        elif isinstance(data, pd.DataFrame):
            self._frame, self.index = data, data.index
        else:
            self._frame = _other_frame(data, argument)
            self.index = pd.RangeIndex(len(self._frame))
        self._labels = list(self._frame if isinstance(data, Mapping) else self._frame.columns)
        self.names = [str(label) for label in self._labels]
        self.declared_factors: set[str] = set()

    def __len__(self) -> int:
        return len(self.index)

    def series(self, name: str) -> pd.Series:
        if name not in self.names:
            refuse_unknown_column(name, self.names, self.argument)
        if self.names.count(name) > 1:
            raise MctmError(f"{self.argument} has more than one column called {name!r}. Rename or drop one.")
        column = self._frame[self._labels[self.names.index(name)]]
        return _to_pandas(column) if isinstance(self._frame, nw.DataFrame) else column

    def columns(self, names: Iterable[str]) -> dict[str, Column]:
        columns = {}
        for name in names:
            series = self.series(name)
            if isinstance(series.dtype, pd.CategoricalDtype):
                self.declared_factors.add(name)
            columns[name] = as_column(series, name)
        return columns

    def take(self, positions: Array, names: list[str] | None = None) -> pd.DataFrame:
        """Some rows, with all the columns or the named ones."""
        labels = self._labels if names is None else [self._labels[self.names.index(name)] for name in names]
        if isinstance(self._frame, nw.DataFrame):
            taken = self._frame.select(labels)[positions]
            return pd.DataFrame({name: _to_pandas(taken[name]) for name in labels}).set_axis(
                pd.Index(positions)
            )
        frame = pd.DataFrame(self._frame, copy=False)
        return (frame if names is None else frame[labels].set_axis(names, axis=1)).take(positions)


def _dict_columns(data: Mapping[Any, Any], argument: str) -> tuple[dict[Any, pd.Series], pd.Index]:
    """Series that are matched by position. A single value stands for every row."""
    lengths = {name: len(value) for name, value in data.items() if types.is_list_like(value)}
    if len(set(lengths.values())) > 1:
        raise MctmError(f"The columns of {argument} differ in length: {lengths}.")
    indexes = [value.index for value in data.values() if isinstance(value, pd.Series)]
    shared = indexes and all(index.equals(indexes[0]) for index in indexes)
    if (
        indexes
        and not shared
        and is_reordering(indexes[0], next(i for i in indexes if not i.equals(indexes[0])))
    ):
        warn(
            f"The Series in {argument} have one index in different orders, and are matched by position. To "
            "align them, pass a DataFrame."
        )
    index = indexes[0] if shared else pd.RangeIndex(max(lengths.values(), default=1))
    try:
        plain = {name: value.array if isinstance(value, pd.Series) else value for name, value in data.items()}
        return {name: pd.Series(value, index, copy=False) for name, value in plain.items()}, index
    except (ValueError, TypeError) as error:
        raise MctmError(f"Each column of {argument} must be one-dimensional: {error}") from None


def is_reordering(index: pd.Index, other: pd.Index) -> bool:
    return index.nlevels == other.nlevels and not index.equals(other) and bool(index.isin(other).all())


def _other_frame(data: Any, argument: str) -> Any:
    try:
        return nw.from_native(data, eager_only=True)
    except TypeError:
        raise MctmError(
            f"{argument} must be a pandas, polars or Arrow table, or a dict of columns, "
            f"not {type(data).__name__}. Data in parts can be a Parquet path, a function that returns an "
            "iterator of tables, or a Dask DataFrame."
        ) from None
    except nw.exceptions.DuplicateError as error:
        raise MctmError(f"{argument} has columns of the same name. {error}") from None


def _to_pandas(column: Any) -> pd.Series:
    if column.implementation.is_pyarrow():
        return column.to_pandas()
    # polars' own conversion would need pyarrow.
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories, ordered=True))
    if column.dtype == nw.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    return pd.Series(column.to_list() if column.dtype.is_nested() else column.to_numpy())


def as_column(series: pd.Series, name: str) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    content = types.infer_dtype(series, skipna=True) if series.dtype == object else series.dtype.kind
    if content in DATE_OBJECTS | {"M", "m"} or isinstance(series.dtype, pd.PeriodDtype):
        raise MctmError(
            f"Column {name!r} holds dates or times. Turn it into a number first, such as days since the "
            "start, or into a factor, such as the month."
        )
    if content in ("b", "boolean"):
        codes = series.astype("boolean").to_numpy(dtype=np.int8, na_value=-1)
        return pd.Categorical.from_codes(codes, [False, True], ordered=True)
    if content in NUMERIC_OBJECTS | {"f", "i", "u"}:
        is_numpy = isinstance(series.dtype, np.dtype) and series.dtype != object
        return series.to_numpy(dtype=float) if is_numpy else series.to_numpy(dtype=float, na_value=np.nan)
    if content in ("c", "complex"):
        raise MctmError(f"Column {name!r} holds complex numbers. Use their real and imaginary parts.")
    try:
        return pd.Categorical(series if content == "O" else series.astype(object))
    except TypeError:
        raise MctmError(f"Column {name!r} holds lists or other objects, not numbers or labels.") from None


def plain_label(label: Any) -> Any:
    """A level as it is kept: text, a number or a boolean. Intervals, dates and the like become text."""
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float | np.number | np.bool_) else str(label)


def is_boolean(column: Column) -> bool:
    return isinstance(column, pd.Categorical) and column.categories.dtype == bool


def as_numbers(column: Column) -> Column:
    """Booleans as 0 and 1, which they are everywhere but as a response or inside C()."""
    return pd.Series(column).astype(float).to_numpy() if is_boolean(column) else column


def present_rows(columns: Iterable[Column], length: int) -> Array:
    present = np.ones(length, dtype=bool)
    for column in columns:
        present &= ~pd.isna(column)
    return present


def refuse_text(name: str, column: pd.Categorical, role: str, remedy: str = "") -> NoReturn:
    texts = pd.Series(column[:100_000]).dropna().astype(object).astype(str)
    if not pd.to_numeric(texts, errors="coerce").isna().any():  # the culprit may be in a row that was dropped
        texts = pd.Series(column.categories).astype(object).astype(str)
    unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
    sample = Counter(unreadable if len(unreadable) else texts).most_common(1)[0][0] if len(texts) else ""
    raise MctmError(
        f"Column {name!r} holds text such as {sample!r}, but {role} must be numbers. If the file was read "
        "wrongly, give pd.read_csv decimal=',', thousands= or na_values=, or use pd.to_numeric. " + remedy
    )


def refuse_unknown_column(name: str, names: list[str], argument: str = "data", text: str = "") -> NoReturn:
    """Say why a column is not there. `text` is the formula that asked for it."""
    problem = f"{argument} has no column {name!r}."
    separators = {sep: label for label in names[:1] for sep in ";\t|," if name in label.split(sep) or (
        len(names) == 1 and sep in label)}  # fmt: skip
    for separator, label in separators.items():
        raise MctmError(
            f"{problem} Its first column is called {label!r}, so the file has another separator: "
            f"use pd.read_csv(..., sep={separator!r})."
        )
    for label in names:
        if not label.isidentifier() and name in label and label in text and f"`{label}`" not in text:
            raise MctmError(f"{problem} Put backticks around a name with spaces or signs: `{label}`.")
    untitled = [label for label in names if label.startswith("Unnamed: ") and label != "Unnamed: 0"]
    if untitled and len(untitled) >= len(names) / 2 - 1:
        raise MctmError(
            f"{problem} It has columns called {listing(untitled, 2)}, so the file may start with a title "
            "row: use pd.read_csv(..., skiprows=1) or header=."
        )
    raise MctmError(f"{problem} {suggestion(name, names) if names else 'It has no columns at all.'}")
