"""A file's content as JSON values and arrays, before any object is built. Migrations work on this."""

from typing import Any, TypeAlias

from mctmstat.core.arrays import Array

Node: TypeAlias = dict[str, Any]  # {"record": name, "id": number, "fields": {...}}


class Tree:
    """The content, with an index of its records. A migration changes them in place."""

    def __init__(self, content: Any, arrays: list[Array]) -> None:
        self.content = content
        self._arrays = arrays
        self._nodes: dict[int, Node] = {}
        self._index(content)

    def _index(self, value: Any) -> None:
        if isinstance(value, dict):
            if "record" in value:
                self._nodes[value["id"]] = value
            value = list(value.values())
        if isinstance(value, list):
            for item in value:
                self._index(item)

    def named(self, name: str) -> list[Node]:
        """All the records with this name."""
        return [node for node in self._nodes.values() if node["record"] == name]

    def fields_of(self, name: str) -> list[dict[str, Any]]:
        """The fields of all the records with this name."""
        return [node["fields"] for node in self.named(name)]

    def node(self, value: Any) -> Node:
        """The record that a value is, or refers to."""
        return self._nodes[value["same"] if "same" in value else value["id"]]

    def fields(self, value: Any) -> dict[str, Any]:
        return self.node(value)["fields"]

    def array(self, value: Any) -> Array:
        return self._arrays[value["array"]]

    def new(self, name: str, /, **fields: Any) -> Node:
        number = max(self._nodes) + 1
        self._nodes[number] = {"record": name, "id": number, "fields": fields}
        return self._nodes[number]

    def new_array(self, array: Array) -> dict[str, int]:
        self._arrays.append(array)
        return {"array": len(self._arrays) - 1}
