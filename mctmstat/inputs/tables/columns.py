"""What a column means: a number, a factor with or without an order, a date, or missing.

Every container's columns pass through `as_column`. Numbers are floats, and all else is a Categorical.
"""

from collections.abc import Iterable
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError

Column: TypeAlias = "Array | pd.Categorical"  # (rows,)

# What a column holds: a dtype's one-letter kind, or pandas' word for the objects in it.
BOOLEAN_CONTENT = {"b", "boolean"}
WHOLE_CONTENT = {"i", "u", "integer"}
NUMERIC_CONTENT = {"f", "floating", "mixed-integer-float", "decimal", "empty", *WHOLE_CONTENT}
COMPLEX_CONTENT = {"c", "complex"}
DATE_CONTENT = {"M", "date", "datetime", "datetime64"}
DURATION_CONTENT = {"m", "timedelta", "timedelta64"}
LARGEST_EXACT = 2**53  # of the whole numbers that floats tell apart


def as_column(series: pd.Series, name: str, are_labels: bool = False) -> Column:
    """The Series as floats or a Categorical. Whole numbers that `are_labels` never merge as floats."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return decoded(series.array)

    content = series.dtype.kind
    if series.dtype == object:
        content = types.infer_dtype(series, skipna=True)

    if content in BOOLEAN_CONTENT:
        codes = series.astype("boolean").to_numpy(dtype=np.int8, na_value=-1)
        return pd.Categorical.from_codes(codes, [False, True], ordered=True)
    if content in NUMERIC_CONTENT:
        numbers = _as_floats(series, name)
        if are_labels and content != "f" and (np.abs(numbers) >= LARGEST_EXACT).any():
            return pd.Categorical(series.astype(object))
        return numbers
    if content in COMPLEX_CONTENT:
        raise MctmError(f"Column {name!r} holds complex numbers. Use their real and imaginary parts.")
    try:
        if content in DATE_CONTENT:
            return pd.Categorical(pd.to_datetime(series))
        if content in DURATION_CONTENT:
            return pd.Categorical(pd.to_timedelta(series))
        if content.startswith("mixed") and any(isinstance(value, StataMissingValue) for value in series):
            raise MctmError(
                f"Column {name!r} holds Stata's objects for missing values. Read the file with "
                "pd.read_stata(..., convert_missing=False)."
            )
        is_extension_dtype = content == "O"  # such as its strings and periods
        return decoded(pd.Categorical(series if is_extension_dtype else series.astype(object)))
    except MctmError:
        raise
    except (TypeError, ValueError, NotImplementedError):
        raise MctmError(f"Column {name!r} holds lists or other objects, not numbers or labels.") from None


def _as_floats(series: pd.Series, name: str) -> Array:
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy(dtype=float)
    try:
        return series.to_numpy(dtype=float, na_value=np.nan)
    except OverflowError:
        raise MctmError(f"Column {name!r} holds numbers that are too large for a float.") from None


def decoded(factor: pd.Categorical) -> pd.Categorical:
    """The factor with its bytes decoded, since SAS and HDF5 files give text as bytes."""
    if factor.categories.dtype != object or not any(isinstance(x, bytes) for x in factor.categories):
        return factor
    places, labels = pd.factorize(pd.Series([_as_text(label) for label in factor.categories], dtype=object))
    return pd.Categorical.from_codes(np.append(places, -1)[factor.codes], labels.tolist(), factor.ordered)


def _as_text(label: Any) -> Any:
    if not isinstance(label, bytes):
        return label
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def plain_label(label: Any) -> Any:
    """A level as it is kept: text, a number or a boolean. Intervals, dates and the like become text."""
    if isinstance(label, float) and label.is_integer():
        return int(label)
    if isinstance(label, str | int | float | np.number | np.bool_):
        return label
    return str(label)


def is_boolean(column: Column) -> bool:
    return isinstance(column, pd.Categorical) and column.categories.dtype == bool


def is_text(column: Column) -> bool:
    return isinstance(column, pd.Categorical) and column.categories.inferred_type == "string"


def is_dated(column: Column) -> bool:
    """Whether it holds dates, durations, periods or times of day."""
    if not isinstance(column, pd.Categorical):
        return False
    kind = column.categories.inferred_type
    return kind in DATE_CONTENT | DURATION_CONTENT | {"period", "time"}


def is_ranked(column: Column) -> bool:
    """Whether it is a factor whose order someone has chosen."""
    return (
        isinstance(column, pd.Categorical) and column.ordered and not (is_boolean(column) or is_dated(column))
    )


def as_numbers(column: Column) -> Column:
    """The column with booleans as 0 and 1, which they are everywhere but as a response or inside C()."""
    if is_boolean(column):
        return pd.Series(column).astype(float).to_numpy()
    return column


def as_series(column: Column) -> pd.Series:
    """The column as a formula's code sees it."""
    series = pd.Series(as_numbers(column))
    return series.astype(series.cat.categories.dtype) if is_dated(column) else series


def present_rows(columns: Iterable[Column], length: int) -> Array:
    """A mask, of shape (length,), of the rows in which no column is missing."""
    present = np.ones(length, dtype=bool)
    for column in columns:
        present &= ~pd.isna(column)
    return present


def refuse_dates(name: str, column: pd.Categorical) -> NoReturn:
    """Raise the error for dates or durations where a number is needed."""
    if column.categories.inferred_type in DURATION_CONTENT:
        raise MctmError(
            f"{name!r} holds durations, which need a unit. Turn it into a number, as with .dt.days or "
            ".dt.total_seconds()."
        )
    raise MctmError(
        f"Column {name!r} holds dates or times. Turn it into a number first, such as (end - start).dt.days, "
        "or into a factor, as with C(date) or C(date.dt.month)."
    )
