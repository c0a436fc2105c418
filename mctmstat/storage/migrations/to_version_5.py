"""From format 4 to format 5, which has smooths, offsets, the location-scale form and delayed entry."""

from typing import Any

from mctmstat.storage.tree import Tree

EMPTY: dict[str, Any] = {"tuple": []}
MARGIN_FIELDS = {"offset": None, "scale_shift": False}
NEW_FIELDS: dict[str, dict[str, Any]] = {
    "options": {"scale_shift": False},
    "terms": {"smooths": EMPTY, "curves": EMPTY},
    "covariates": {"curves": EMPTY, "roughness": None},
    "continuous margin": MARGIN_FIELDS,
    "ordinal margin": MARGIN_FIELDS,
    "model": {"truncated": False, "smoothness": {"dict": []}},
    "rows": {"entries": None},
    "diagnostics": {"before_entry": {"dict": []}},
}


def migrate(tree: Tree) -> None:
    for record, fields in NEW_FIELDS.items():
        for node in tree.named(record):
            node["fields"].update(fields)
