"""From format 5 to format 6, which has the covariates' ranges and more checks of fit."""

from mctmstat.storage.tree import Tree


def migrate(tree: Tree) -> None:
    """None of them can be worked out without the rows, so an older file goes without."""
    for node in tree.named("design"):
        node["fields"]["axes"] = {"tuple": []}
    for node in tree.named("rows"):
        node["fields"]["axes"] = None
    for node in tree.named("diagnostics"):
        node["fields"].update(net_gaps=node["fields"]["gaps"], margin_advice=None, others=None)
