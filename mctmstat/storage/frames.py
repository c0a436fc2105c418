"""A coreset's table as plain values."""

from typing import Any

import numpy as np
import pandas as pd


def take_apart(frame: pd.DataFrame) -> dict[str, Any]:
    levels = range(frame.index.nlevels)
    return {
        "index": [[_plain(frame.index.names[i]), _column(frame.index.get_level_values(i))] for i in levels],
        "columns": [[_plain(name), _column(column)] for name, column in frame.items()],
    }


def put_together(parts: dict[str, Any]) -> pd.DataFrame:
    levels = [pd.Index(_series(column), name=name) for name, column in parts["index"]]
    frame = pd.concat([_series(column) for _, column in parts["columns"]], axis=1)
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return frame.set_axis(index).set_axis([name for name, _ in parts["columns"]], axis=1)


def _plain(value: Any) -> Any:
    """Text, a number or None. Other objects become their text."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int | float):
        return value
    return None if value is None or value is pd.NA or value is pd.NaT else str(value)


def _column(values: Any) -> dict[str, Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        factor = values.array
        return {
            "codes": np.asarray(factor.codes),
            "categories": _column(factor.categories),
            "ordered": factor.ordered,
        }
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return {"values": values.to_numpy(), "dtype": None}
    return {"values": [_plain(value) for value in values], "dtype": str(values.dtype)}


def _series(column: dict[str, Any]) -> pd.Series:
    if "codes" in column:
        categories = pd.Index(_series(column["categories"]))
        return pd.Series(pd.Categorical.from_codes(column["codes"], categories, column["ordered"]))
    if column["dtype"] is None:
        return pd.Series(column["values"])
    series = pd.Series(column["values"], dtype=object)
    try:
        return series.astype(column["dtype"]).where(series.notna())
    except (TypeError, ValueError, ImportError, RuntimeError):  # a dtype that text cannot restore here
        return series
