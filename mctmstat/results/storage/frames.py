"""Convert a coreset's table to and from plain values that a file can hold."""

import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

# Each class, with the ways to its text and back. A subclass comes before its parent.
OBJECTS: dict[str, tuple[type, Any, Any]] = {
    "decimal": (Decimal, str, Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "instant": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
}


def take_apart(frame: pd.DataFrame) -> dict[str, Any]:
    """A table as two lists of [name, encoded values]: the levels of its index, and its columns."""
    index = []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        index.append([_plain(name), _encode_column(values)])
    columns = [[_plain(name), _encode_column(values)] for name, values in frame.items()]
    return {"index": index, "columns": columns}


def put_together(parts: dict[str, Any]) -> pd.DataFrame:
    """The table that `take_apart` was given."""
    levels = [pd.Index(_decode_column(encoded), name=name) for name, encoded in parts["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    # Lists rather than a dict, because two columns may have the same name.
    names = [name for name, _ in parts["columns"]]
    columns = [_decode_column(encoded) for _, encoded in parts["columns"]]
    frame = pd.concat(columns, axis=1)
    return frame.set_axis(index).set_axis(names, axis=1)


def _plain(value: Any) -> Any:
    """A value as text, a number or None. Other objects become their text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return str(value)


def _encode_column(values: Any) -> dict[str, Any]:
    """A Series or Index as codes with categories, as a NumPy array, or as a list with its dtype's name."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        factor = values.array
        return {
            "codes": np.asarray(factor.codes),
            "categories": _encode_column(factor.categories),
            "ordered": factor.ordered,
        }
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return {"values": values.to_numpy(), "dtype": None}
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        instants = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
        return {"instants": instants, "zone": pa.lib.tzinfo_to_string(values.dtype.tz)}
    return {"values": [_encode_value(value) for value in values], "dtype": str(values.dtype)}


def _encode_value(value: Any) -> Any:
    """As `_plain`, but an object of one of the `OBJECTS` becomes that name and its text."""
    for name, (kind, as_text, _) in OBJECTS.items():
        if isinstance(value, kind) and value is not pd.NaT:
            return [name, as_text(value)]
    return _plain(value)


def _decode_value(encoded: Any) -> Any:
    if not isinstance(encoded, list):
        return encoded
    name, text = encoded
    _, _, from_text = OBJECTS[name]
    return from_text(text)


def _decode_column(encoded: dict[str, Any]) -> pd.Series:
    """The values that `_encode_column` was given, as a Series."""
    if "codes" in encoded:
        categories = pd.Index(_decode_column(encoded["categories"]))
        return pd.Series(pd.Categorical.from_codes(encoded["codes"], categories, encoded["ordered"]))
    if "zone" in encoded:
        zone = pa.lib.string_to_tzinfo(encoded["zone"])
        return pd.Series(encoded["instants"]).dt.tz_localize("UTC").dt.tz_convert(zone)
    if encoded["dtype"] is None:
        return pd.Series(encoded["values"])
    series = pd.Series([_decode_value(value) for value in encoded["values"]], dtype=object)
    try:
        # The cast may turn a missing value into text, so those are masked again.
        return series.astype(encoded["dtype"]).where(series.notna())
    except (TypeError, ValueError, ImportError, RuntimeError):  # a dtype that text cannot restore here
        return series
