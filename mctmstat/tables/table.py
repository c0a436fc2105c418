"""One view of any kind of table. Columns are matched by position, and read as floats or a Categorical."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, listing, suggestion, warn

Column: TypeAlias = "Array | pd.Categorical"  # (rows,)

# What a column holds: a dtype's one-letter kind, or pandas' word for the objects in it.
BOOLEAN_CONTENT = {"b", "boolean"}
NUMERIC_CONTENT = {"f", "i", "u", "integer", "floating", "mixed-integer-float", "decimal", "empty"}
COMPLEX_CONTENT = {"c", "complex"}
DATE_CONTENT = {"M", "m", "date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}

SEPARATORS = ";\t|,"  # of the fields in a text file
EXAMPLE_ROWS = 100_000  # the most rows that are searched for an example to quote in an error


class Table:
    """A read-only view of the caller's data: a pandas, polars or Arrow table, a Series or a dict."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        self.data = data
        self.argument = argument  # what errors call the data
        if isinstance(data, pd.Series):
            data = _series_as_frame(data)

        self._frame: Any  # a dict of Series, a pandas DataFrame or a narwhals DataFrame
        if isinstance(data, Mapping):
            self._frame, self.index = _dict_columns(data, argument)
            self._labels = list(self._frame)
        elif isinstance(data, pd.DataFrame):
            self._frame = data
            self.index = data.index
            self._labels = list(data.columns)
        else:
            self._frame = _narwhals_frame(data, argument)
            self.index = pd.RangeIndex(len(self._frame))
            self._labels = list(self._frame.columns)
        self.names = [str(label) for label in self._labels]
        self.declared_factors: set[str] = set()  # the columns read so far whose dtype is categorical

    def __len__(self) -> int:
        return len(self.index)

    def _label(self, name: str) -> Any:
        """A column's label in the caller's data, which need not be text."""
        return self._labels[self.names.index(name)]

    def series(self, name: str) -> pd.Series:
        """One column as a pandas Series, with its own dtype."""
        if name not in self.names:
            refuse_unknown_column(name, self.names, self.argument)
        if self.names.count(name) > 1:
            raise MctmError(f"{self.argument} has more than one column called {name!r}. Rename or drop one.")
        column = self._frame[self._label(name)]
        if isinstance(self._frame, nw.DataFrame):
            return _to_pandas(column)
        return column

    def columns(self, names: Iterable[str]) -> dict[str, Column]:
        """The named columns as floats or Categoricals. It also updates `declared_factors`."""
        columns = {}
        for name in names:
            series = self.series(name)
            if isinstance(series.dtype, pd.CategoricalDtype):
                self.declared_factors.add(name)
            columns[name] = as_column(series, name)
        return columns

    def take(self, positions: Array, names: list[str] | None = None) -> pd.DataFrame:
        """The rows at `positions`, of shape (taken rows,), with all the columns or the named ones."""
        labels = self._labels
        if names is not None:
            labels = [self._label(name) for name in names]

        if isinstance(self._frame, nw.DataFrame):
            taken = self._frame.select(labels)[positions]
            frame = pd.DataFrame({label: _to_pandas(taken[label]) for label in labels})
            return frame.set_axis(pd.Index(positions))

        frame = pd.DataFrame(self._frame, copy=False)
        if names is not None:
            frame = frame[labels].set_axis(names, axis=1)
        return frame.take(positions)


def _series_as_frame(series: pd.Series) -> pd.DataFrame:
    """A Series as one row, if it looks like the result of `frame.iloc[i]`, or else as one column."""
    has_text_index = all(isinstance(label, str) for label in series.index)
    if has_text_index and not isinstance(series.name, str):
        return series.to_frame().T.infer_objects()
    return series.to_frame()


def _dict_columns(data: Mapping[Any, Any], argument: str) -> tuple[dict[Any, pd.Series], pd.Index]:
    """A dict's values as Series matched by position, and their index. A single value fills every row."""
    lengths = {name: len(value) for name, value in data.items() if types.is_list_like(value)}
    if len(set(lengths.values())) > 1:
        raise MctmError(f"The columns of {argument} differ in length: {lengths}.")

    index = _shared_index(data, argument)
    if index is None:
        index = pd.RangeIndex(max(lengths.values(), default=1))

    columns = {}
    for name, value in data.items():
        if isinstance(value, pd.Series):
            value = value.array  # or pandas would align it with the index
        try:
            columns[name] = pd.Series(value, index, copy=False)
        except (ValueError, TypeError) as error:
            raise MctmError(f"Each column of {argument} must be one-dimensional: {error}") from None
    return columns, index


def _shared_index(data: Mapping[Any, Any], argument: str) -> pd.Index | None:
    """The index that all the Series in a dict have, if any. Warns if two differ only in their order."""
    indexes = [value.index for value in data.values() if isinstance(value, pd.Series)]
    if not indexes:
        return None
    first = indexes[0]
    different = next((index for index in indexes if not index.equals(first)), None)
    if different is None:
        return first
    if is_reordering(first, different):
        warn(
            f"The Series in {argument} have one index in different orders, and are matched by position. To "
            "align them, pass a DataFrame."
        )
    return None


def is_reordering(index: pd.Index, other: pd.Index) -> bool:
    """Whether two indexes differ, although every label of the first is in the second."""
    if index.nlevels != other.nlevels or index.equals(other):
        return False
    return bool(index.isin(other).all())


def _narwhals_frame(data: Any, argument: str) -> Any:
    """A polars or Arrow table as a narwhals DataFrame."""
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
    """A narwhals Series as a pandas Series."""
    if column.implementation.is_pyarrow():
        return column.to_pandas()
    # polars' own conversion would need pyarrow.
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories, ordered=True))
    if column.dtype == nw.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    if column.dtype.is_nested():
        return pd.Series(column.to_list())
    return pd.Series(column.to_numpy())


def as_column(series: pd.Series, name: str) -> Column:
    """Numbers as floats, and booleans and labels as a Categorical. Anything else is refused."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array

    content = series.dtype.kind
    if series.dtype == object:
        content = types.infer_dtype(series, skipna=True)

    if content in DATE_CONTENT or isinstance(series.dtype, pd.PeriodDtype):
        raise MctmError(
            f"Column {name!r} holds dates or times. Turn it into a number first, such as days since the "
            "start, or into a factor, such as the month."
        )
    if content in BOOLEAN_CONTENT:
        codes = series.astype("boolean").to_numpy(dtype=np.int8, na_value=-1)
        return pd.Categorical.from_codes(codes, [False, True], ordered=True)
    if content in NUMERIC_CONTENT:
        if isinstance(series.dtype, np.dtype) and series.dtype != object:
            return series.to_numpy(dtype=float)
        return series.to_numpy(dtype=float, na_value=np.nan)
    if content in COMPLEX_CONTENT:
        raise MctmError(f"Column {name!r} holds complex numbers. Use their real and imaginary parts.")
    try:
        if content == "O":  # one of pandas' own dtypes, such as its strings
            return pd.Categorical(series)
        return pd.Categorical(series.astype(object))
    except TypeError:
        raise MctmError(f"Column {name!r} holds lists or other objects, not numbers or labels.") from None


def plain_label(label: Any) -> Any:
    """A level as it is kept: text, a number or a boolean. Intervals, dates and the like become text."""
    if isinstance(label, float) and label.is_integer():
        return int(label)
    if isinstance(label, str | int | float | np.number | np.bool_):
        return label
    return str(label)


def is_boolean(column: Column) -> bool:
    return isinstance(column, pd.Categorical) and column.categories.dtype == bool


def as_numbers(column: Column) -> Column:
    """The column with booleans as 0 and 1, which they are everywhere but as a response or inside C()."""
    if is_boolean(column):
        return pd.Series(column).astype(float).to_numpy()
    return column


def present_rows(columns: Iterable[Column], length: int) -> Array:
    """A mask, of shape (length,), of the rows in which no column is missing."""
    present = np.ones(length, dtype=bool)
    for column in columns:
        present &= ~pd.isna(column)
    return present


def refuse_text(name: str, column: pd.Categorical, role: str, remedy: str = "") -> NoReturn:
    """Raise the error for a text column whose `role`, such as "a response", needs numbers."""
    example = _example_of_text(column)
    raise MctmError(
        f"Column {name!r} holds text such as {example!r}, but {role} must be numbers. If the file was read "
        "wrongly, give pd.read_csv decimal=',', thousands= or na_values=, or use pd.to_numeric. " + remedy
    )


def _example_of_text(column: pd.Categorical) -> str:
    """The commonest value that cannot be read as a number, or the first level if they all can."""
    values = pd.Series(column[:EXAMPLE_ROWS]).dropna().astype(object).astype(str)
    unreadable = _not_numbers(values)
    if len(unreadable):
        return _commonest(unreadable)

    # The culprit may be in a row that was dropped, and then only the levels still hold it.
    levels = pd.Series(column.categories).astype(object).astype(str)
    unreadable = _not_numbers(levels)
    if len(unreadable):
        return _commonest(unreadable)
    if len(levels):
        return _commonest(levels)
    return ""


def _not_numbers(texts: pd.Series) -> pd.Series:
    return texts[pd.to_numeric(texts, errors="coerce").isna()]


def _commonest(texts: Iterable[str]) -> str:
    text, _ = Counter(texts).most_common(1)[0]
    return text


def refuse_unknown_column(name: str, names: list[str], argument: str = "data", text: str = "") -> NoReturn:
    """Raise the error for a column that is not among `names`. `text` is the formula that asked for it."""
    raise MctmError(f"{argument} has no column {name!r}. {_unknown_column_hint(name, names, text)}")


def _unknown_column_hint(name: str, names: list[str], formula: str) -> str:
    """The likeliest reason why a column is not there, with its remedy."""
    if not names:
        return "It has no columns at all."

    header = names[0]
    for separator in SEPARATORS:
        is_one_unsplit_column = len(names) == 1 and separator in header
        if is_one_unsplit_column or name in header.split(separator):
            return (
                f"Its first column is called {header!r}, so the file has another separator: "
                f"use pd.read_csv(..., sep={separator!r})."
            )

    for label in names:
        is_unquoted = label in formula and f"`{label}`" not in formula
        if is_unquoted and name in label and not label.isidentifier():
            return f"Put backticks around a name with spaces or signs: `{label}`."

    # "Unnamed: 0" is usually a saved index, which says nothing of a title row.
    untitled = [label for label in names if label.startswith("Unnamed: ") and label != "Unnamed: 0"]
    if untitled and len(untitled) >= len(names) / 2 - 1:
        return (
            f"It has columns called {listing(untitled, 2)}, so the file may start with a title "
            "row: use pd.read_csv(..., skiprows=1) or header=."
        )
    return suggestion(name, names)
