"""Objects to JSON values and back. Arrays are kept apart, and a value gives only their number."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.design.options import UNSAVED_WEIGHTS
from mctmstat.storage import frames
from mctmstat.storage.schema import records


class Writer:
    """Turns one object graph into JSON values. An object that occurs twice is written once."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._records = {record.kind: (name, record) for name, record in records().items()}
        self._written: dict[int, tuple[int, Any]] = {}  # holding each object keeps its id from being reused

    def write(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if value is UNSAVED_WEIGHTS:
            return {"unsaved": "weights"}
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, pd.DataFrame):
            return {"table": self.write(frames.take_apart(value))}
        if isinstance(value, tuple):
            return {"tuple": [self.write(item) for item in value]}
        if isinstance(value, list | range | np.ndarray | pd.Index):
            return [self.write(item) for item in value]
        if isinstance(value, Mapping):
            return {"dict": [[self.write(key), self.write(item)] for key, item in value.items()]}
        if type(value) not in self._records:
            raise MctmError(f"Cannot save the value {value!r:.60}. Levels must be text or numbers.")
        return self._write_record(value)

    def _write_record(self, value: Any) -> Any:
        if id(value) in self._written:
            number, _ = self._written[id(value)]
            return {"same": number}
        number = len(self._written)
        self._written[id(value)] = number, value
        name, record = self._records[type(value)]
        if record.prepare:
            value = record.prepare(value)
        fields = {field: self.write(getattr(value, field)) for field in record.names}
        return {"record": name, "id": number, "fields": fields}


class Reader:
    """Builds the objects of a tree of JSON values of the current version. `array` loads one by number."""

    def __init__(self, array: Callable[[int], Array], nodes: Mapping[int, Any]) -> None:
        self._array = array
        self._nodes = nodes  # every record in the tree, by its id
        self._records = records()
        self._built: dict[int, Any] = {}

    def read(self, value: Any) -> Any:
        match value:
            case list():
                return [self.read(item) for item in value]
            case {"record": _, "id": number} | {"same": number}:
                if number not in self._built:
                    self._built[number] = self._build(self._nodes[number])
                return self._built[number]
            case {"array": int(number)}:
                return self._array(number)
            case {"float": text}:
                return float(text)
            case {"tuple": items}:
                return tuple(self.read(items))
            case {"dict": pairs}:
                return dict(self.read(pairs))
            case {"table": parts}:
                return frames.put_together(self.read(parts))
            case {"unsaved": _}:
                return UNSAVED_WEIGHTS
            case dict():
                raise ValueError(f"unknown value with the keys {list(value)}")
        return value

    def _build(self, node: dict[str, Any]) -> Any:
        name = node["record"]
        if name not in self._records:
            raise MctmError(f"It holds a {name!r}, which this release does not know. Upgrade mctmstat.")
        record = self._records[name]
        if set(node["fields"]) != set(record.names):  # a default must not stand in for a lost value
            raise ValueError(f"a {name} has the fields {list(node['fields'])}")
        values = {field: self.read(value) for field, value in node["fields"].items()}
        return (record.build or record.kind)(**values)
