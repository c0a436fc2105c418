"""One view of any kind of table. Columns are matched by position."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa
from pandas.api import types

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, warn
from mctmstat.inputs.tables.columns import Column, as_column
from mctmstat.inputs.tables.containers import from_arrow, from_narwhals, from_pandas, stored_index
from mctmstat.inputs.tables.labels import tidied
from mctmstat.inputs.tables.names import Names, refuse_unknown_column


class Table:
    """A read-only view of the caller's data: a pandas, polars or Arrow table, a Series or a dict.

    `lost_orders` names the factors that had an order which their file does not keep.
    """

    def __init__(self, data: Any, argument: str = "data", lost_orders: Collection[str] = ()) -> None:
        self.data = data
        self.argument = argument  # what errors call the data
        self.lost_orders = lost_orders
        self.declared_factors: set[str] = set()  # the columns read so far whose dtype is categorical
        if isinstance(data, pd.Series):
            data = _series_as_frame(data)

        self._frame: Any  # a dict of Series, or a table of pandas, Arrow or narwhals
        if isinstance(data, Mapping):
            self._frame, self.index = _dict_columns(data, argument)
            self._labels = list(self._frame)
        elif isinstance(data, pd.DataFrame):
            self._frame = data
            self.index = data.index
            self._labels = list(data.columns)
        else:
            self._frame = (
                data if isinstance(data, pa.Table | pa.RecordBatch) else _narwhals_frame(data, argument)
            )
            self.index = pd.RangeIndex(len(self._frame))
            self._labels = list(self._frame.schema.names if self._is_arrow else self._frame.columns)
        stored = stored_index(data.schema) if self._is_arrow else ()
        self.names = Names(map(str, self._labels), stored, map(str, self.index.names))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def _is_arrow(self) -> bool:
        return isinstance(self._frame, pa.Table | pa.RecordBatch)

    def _place(self, name: str) -> int:
        name = self.names.spelt(name)
        if name not in self.names:
            refuse_unknown_column(name, self.names, self.argument)
        if self.names.count(name) > 1:
            raise MctmError(f"{self.argument} has more than one column called {name!r}. Rename or drop one.")
        return self.names.index(name)

    def _series_at(self, place: int, positions: Array | None = None) -> pd.Series:
        """A column, or its values at some positions."""
        if self._is_arrow:
            column = self._frame.column(place)
            is_takeable = positions is not None and "view" not in str(column.type)
            if is_takeable:
                return from_arrow(column.take(positions))
            series = from_arrow(column)
        elif isinstance(self._frame, nw.DataFrame):
            column = self._frame.get_column(self._labels[place])
            return from_narwhals(column if positions is None else column[positions])
        elif isinstance(self._frame, dict):
            series = from_pandas(self._frame[self._labels[place]])
        else:
            series = from_pandas(self._frame.iloc[:, place])
        return series if positions is None else series.take(positions)

    def series(self, name: str) -> pd.Series:
        """One column as a pandas Series."""
        return self._series_at(self._place(name))

    def columns(
        self, names: Iterable[str], labels: Collection[str] = (), tidy: bool = True
    ) -> dict[str, Column]:
        """The named columns, of which some are `labels`. It also updates `declared_factors`."""
        columns = {}
        for name in names:
            series = self.series(name)
            if isinstance(series.dtype, pd.CategoricalDtype):
                self.declared_factors.add(name)
            column = as_column(series, name, are_labels=name in labels)
            columns[name] = tidied(column, name) if tidy and isinstance(column, pd.Categorical) else column
        return columns

    def take(self, positions: Array, names: list[str] | None = None) -> pd.DataFrame:
        """The rows at `positions`, of shape (taken rows,), with all the columns or the named ones."""
        places = range(len(self.names)) if names is None else [self._place(name) for name in names]
        columns = {place: self._series_at(place, positions).reset_index(drop=True) for place in places}
        frame = pd.DataFrame(columns).set_axis(self.index.take(positions))
        if names is None and isinstance(self._frame, pd.DataFrame):
            return frame.set_axis(self._frame.columns, axis=1)
        return frame.set_axis(self._labels if names is None else names, axis=1)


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
    """A polars table, or the like, as a narwhals DataFrame."""
    if type(data).__module__.startswith("dask") or (
        hasattr(data, "collect_schema") and not hasattr(data, "shape")
    ):
        raise MctmError(
            f"{argument} must be in memory, and this Dask or lazy table is not. Pass some of its rows, as "
            "with .compute() or .collect(), or work through it part by part."
        )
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
