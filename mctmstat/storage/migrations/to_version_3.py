"""From format 2 to format 3, which has effective units, the jackknife, and a coreset's roles and seed."""

from mctmstat.storage.tree import Tree

# None of them can be worked out without the rows, so an older file goes without.
NEW_FIELDS = {
    "fit": ["lasting_jackknife"],
    "information": ["units", "clusters"],
    "calibration": ["jackknife", "roles"],
    "coreset": ["seed"],
}


def migrate(tree: Tree) -> None:
    for record, fields in NEW_FIELDS.items():
        for node in tree.named(record):
            node["fields"].update(dict.fromkeys(fields))
    for record in ("terms", "strata", "covariates"):  # each column counts as a term of its own
        for node in tree.named(record):
            node["fields"]["labels"] = node["fields"]["names"]
