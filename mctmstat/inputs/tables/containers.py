"""From a column of any container to a pandas Series that means the same. Arrow is the way between them."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

INDEX_PREFIXES = ("__index_level_", "__null_dask_index")  # pandas and Dask store an unnamed index so
WHOLE_DTYPES = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}  # which floats cannot hold


def from_pandas(series: pd.Series) -> pd.Series:
    """The Series with a NumPy or pandas dtype in place of Arrow's, and in native byte order."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return from_arrow(pa.chunked_array(series.array.__arrow_array__())).set_axis(series.index)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return pd.Series(series.to_numpy().astype(dtype.newbyteorder("=")), series.index)
    return series


def from_arrow(column: Any) -> pd.Series:
    """An Arrow column as a Series. A dictionary keeps its order, and whole numbers stay exact."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return pd.Series(_from_dictionary(column))
    if _without_views(kind) != kind:
        column = column.cast(_without_views(kind))
    return column.to_pandas(types_mapper=WHOLE_DTYPES.get if column.null_count else None).rename(None)


def _from_dictionary(column: Any) -> Any:
    """A dictionary column as one Categorical, although each chunk may have its own dictionary."""
    chunks = getattr(column, "chunks", [column]) or [pa.array([], column.type)]
    labels = pd.concat([from_arrow(chunk.dictionary) for chunk in chunks], ignore_index=True)
    starts = np.cumsum([0, *(len(chunk.dictionary) for chunk in chunks)])
    entries = [
        pc.add(chunk.indices.cast(pa.int64()), start) for chunk, start in zip(chunks, starts, strict=False)
    ]
    places = pa.chunked_array(entries).fill_null(-1).to_numpy()
    try:
        codes, levels = pd.factorize(labels)
    except TypeError:  # lists or the like, which can be no levels
        return labels.array.take(places, allow_fill=True)
    return pd.Categorical.from_codes(np.append(codes, -1)[places], levels, column.type.ordered)


def _without_views(kind: Any) -> Any:
    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(kind, kind)


def from_narwhals(column: Any) -> pd.Series:
    """A column of polars, or of any other table that narwhals knows."""
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories, ordered=True))
    if column.dtype == nw.Categorical:  # polars keeps no order for it
        return pd.Series(column.to_list(), dtype="category")
    if column.dtype.is_nested() or column.dtype in (nw.Int128, nw.UInt128, nw.Object, nw.Unknown):
        return pd.Series(column.to_list(), dtype=object)
    return from_arrow(column.to_arrow())


def stored_index(schema: Any) -> list[str]:
    """The columns of an Arrow schema that were a pandas index."""
    listed = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in schema.names if name in listed or name.startswith(INDEX_PREFIXES)]
