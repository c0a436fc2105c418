"""The reader for a Dask DataFrame. Dask is optional, so it is imported only during a pass."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from mctmstat.common.arrays import spans
from mctmstat.sources.parts import Part, Source, add_results, apply_to_part
from mctmstat.tables.table import Table

FAN_IN = 8  # results that one task adds up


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

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self._frame.columns]

    def _extent(self, rows: int | None) -> tuple[str, int | None]:
        return "partitions", self._frame.npartitions

    def _total(
        self, function: Callable[[Part], Any], columns: list[str], advance: Callable[[int], Any]
    ) -> Any:
        from dask import delayed

        labels = [label for label in self._frame.columns if str(label) in columns]
        partitions = self._frame[labels].to_delayed()
        task = delayed(partial(_on_partition, function), pure=False)
        results = [task(number, partition) for number, partition in enumerate(partitions)]

        # A fixed tree of sums gives the same digits whichever worker does what, and however often.
        add = delayed(add_results, pure=False)
        while len(results) > 1:
            results = [add(*results[span]) for span in spans(len(results), FAN_IN)]
        return _compute(results[0], advance)


def _on_partition(function: Callable[[Part], Any], number: int, frame: Any) -> Any:
    """The function's result on one partition, or None if that has no rows."""
    if len(frame) == 0:
        return None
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
