"""The kinds of source, one to a file.

To add a kind, subclass `LocalSource`, or `Source` if the work runs elsewhere. Give the class a static method
`accepts(data)` and the constructor `(data, progress)`, and list it in `READERS`.
"""

from collections.abc import Iterator
from typing import Any

from mctmstat.core.errors import MctmError
from mctmstat.inputs.sources.parts import Source
from mctmstat.inputs.sources.readers.chunks import Chunks
from mctmstat.inputs.sources.readers.dask import Dask
from mctmstat.inputs.sources.readers.parquet import Parquet

# Tried in order. Chunks accepts anything callable, so narrower readers go before it.
READERS: list[type[Source]] = [Parquet, Dask, Chunks]


def open_source(data: Any, progress: bool | None) -> Source | None:
    """Open the data with the first reader that accepts it. None for a table in memory."""
    for reader in READERS:
        if reader.accepts(data):
            return reader(data, progress)
    if isinstance(data, Iterator):
        raise MctmError(
            "An iterator can be read only once, and a fit needs several passes. Pass a function that "
            "returns a fresh one, such as lambda: pd.read_csv(path, chunksize=100_000), or use "
            "CoresetStream."
        )
    return None
