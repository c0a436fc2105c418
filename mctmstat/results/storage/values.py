"""Objects to JSON values and back. Arrays are kept apart, and a value gives only their number."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.inputs.design.options import UNSAVED_WEIGHTS
from mctmstat.results.storage import frames
from mctmstat.results.storage.records import RECORDS
from mctmstat.results.storage.states import STATES, State
from mctmstat.results.storage.tree import Node, Tree


class Writer:
    """Turns one object graph into JSON values. An object that occurs twice is written once."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._names = {record.kind: name for name, record in RECORDS.items()}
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
        if isinstance(value, State) or type(value) in self._names:
            return self._write_record(value)
        if isinstance(value, tuple):
            return {"tuple": [self.write(item) for item in value]}
        if isinstance(value, list | range | np.ndarray | pd.Index):
            return [self.write(item) for item in value]
        if isinstance(value, Mapping):
            return {"dict": [[self.write(key), self.write(item)] for key, item in value.items()]}
        raise MctmError(f"Cannot save the value {value!r:.60}. Levels must be text or numbers.")

    def _write_record(self, value: Any) -> Any:
        if id(value) in self._written:
            number, _ = self._written[id(value)]
            return {"same": number}
        number = len(self._written)
        self._written[id(value)] = number, value
        if isinstance(value, State):
            name, values = value
        else:
            name = self._names[type(value)]
            values = RECORDS[name].values_of(value)
        fields = {field: self.write(item) for field, item in values.items()}
        return {"record": name, "id": number, "fields": fields}


class Reader:
    """Builds the objects of a tree of the current version."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._built: dict[int, Any] = {}

    def read(self, value: Any) -> Any:
        match value:
            case list():
                return [self.read(item) for item in value]
            case {"record": _, "id": number} | {"same": number}:
                if number not in self._built:
                    self._built[number] = self._build(self._tree.node(value))
                return self._built[number]
            case {"array": int()}:
                return self._tree.array(value)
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

    def _build(self, node: Node) -> Any:
        name = node["record"]
        if name not in RECORDS and name not in STATES:
            raise MctmError(f"It holds a {name!r}, which this release does not know. Upgrade mctmstat.")
        values = {field: self.read(value) for field, value in node["fields"].items()}
        return State(name, values) if name in STATES else RECORDS[name].build(values)
