"""A file's content as JSON values, before any object is built. Migrations work on this."""

from typing import Any, TypeAlias

Node: TypeAlias = dict[str, Any]  # {"record": name, "id": number, "fields": {...}}


class Tree:
    """The content, with an index of its records. A migration changes them in place."""

    def __init__(self, content: Any) -> None:
        self.content = content
        self.nodes: dict[int, Node] = {}
        self._index(content)

    def _index(self, value: Any) -> None:
        if isinstance(value, dict):
            if "record" in value:
                self.nodes[value["id"]] = value
            value = list(value.values())
        if isinstance(value, list):
            for item in value:
                self._index(item)

    def named(self, name: str) -> list[Node]:
        """All the records with this name."""
        return [node for node in self.nodes.values() if node["record"] == name]

    def fields(self, value: Any) -> dict[str, Any]:
        """The fields of a record, or of the one that a value refers to."""
        number = value["same"] if "same" in value else value["id"]
        return self.nodes[number]["fields"]

    def new(self, name: str, **fields: Any) -> Node:
        """A new record."""
        number = max(self.nodes) + 1
        self.nodes[number] = {"record": name, "id": number, "fields": fields}
        return self.nodes[number]
