"""The reader for a Dask DataFrame. Dask is optional, so it is imported only during a pass."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from mctmstat.core.arrays import spans
from mctmstat.inputs.sources.parts import Part, Source, add_results, apply_to_part
from mctmstat.inputs.tables.names import Names
from mctmstat.inputs.tables.table import Table

FAN_IN = 8  # results that one task adds up
SPELT_BOOLEANS = {"True": True, "False": False}


class Dask(Source):
    """A Dask DataFrame. The work runs on the active scheduler, and only its sum comes back."""

    @staticmethod
    def accepts(data: Any) -> bool:
        # A caller who holds a Dask DataFrame has imported its module already.
        module = sys.modules.get("dask.dataframe")
        return module is not None and isinstance(data, module.DataFrame)

    def __init__(self, data: Any, progress: bool | None) -> None:
        super().__init__(data, progress)
        self._frame = data
        self._is_boolean: dict[Any, bool] = {}  # by the columns' labels

    @property
    def names(self) -> list[str]:
        return Names(map(str, self._frame.columns), index=[str(self._frame.index.name)])

    def _extent(self, rows: int | None) -> tuple[str, int | None]:
        return "partitions", self._frame.npartitions

    def _booleans(self, labels: list[Any]) -> list[Any]:
        """Those of these columns that hold booleans. Where some are missing, Dask turns them into text."""
        dtypes = {label: self._frame.dtypes[label] for label in labels if label not in self._is_boolean}
        self._is_boolean |= {label: dtype.kind == "b" for label, dtype in dtypes.items()}
        texts = [label for label, dtype in dtypes.items() if isinstance(dtype, pd.StringDtype)]
        if texts:
            first = self._frame[texts].partitions[0].compute()
            for label in (label for label in texts if _spells_booleans(first[label])):
                spellings = self._frame[label].drop_duplicates().compute()
                self._is_boolean[label] = _spells_booleans(spellings) and 0 < spellings.count() < len(
                    spellings
                )
        return [label for label in labels if self._is_boolean[label]]

    def _total(
        self, function: Callable[[Part], Any], columns: list[str], advance: Callable[[int], Any]
    ) -> Any:
        from dask import delayed

        labels = [label for label in self._frame.columns if str(label) in columns]
        partitions = self._frame[labels].to_delayed()
        task = delayed(partial(_on_partition, function, self._booleans(labels)), pure=False)
        results = [task(number, partition) for number, partition in enumerate(partitions)]

        # A fixed tree of sums gives the same digits whichever worker does what, and however often.
        add = delayed(add_results, pure=False)
        while len(results) > 1:
            results = [add(*results[span]) for span in spans(len(results), FAN_IN)]
        return _compute(results[0], advance)


def _spells_booleans(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype) and bool(column.dropna().isin(SPELT_BOOLEANS).all())


def _on_partition(function: Callable[[Part], Any], booleans: list[Any], number: int, frame: Any) -> Any:
    """The function's result on one partition, or None if that has no rows."""
    if len(frame) == 0:
        return None
    frame = frame.copy(deep=False)
    for label in booleans:
        if _spells_booleans(frame[label]):
            frame[label] = frame[label].astype(object).map(SPELT_BOOLEANS).astype("boolean")
    part = Part(number, f"partition {number}", Table(frame))
    return apply_to_part(function, part)


def _compute(result: Any, advance: Callable[[int], Any]) -> Any:
    """Compute a delayed result, and advance the progress bar after each partition.

    Only Dask's local schedulers report their tasks. A cluster has its dashboard for that.
    """
    from dask.callbacks import Callback

    def report(key: Any, *_: Any) -> None:
        # Dask names a task after its function.
        if str(key).startswith(_on_partition.__name__):
            advance(1)

    with Callback(posttask=report):
        return result.compute()
