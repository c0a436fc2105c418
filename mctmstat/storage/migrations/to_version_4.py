"""From format 3 to format 4, which has room for mixtures."""

from mctmstat.storage.tree import Tree


def migrate(tree: Tree) -> None:
    for node in tree.named("options"):
        node["fields"]["components"] = None
    for node in tree.named("model"):
        node["fields"]["start"] = None
    for node in tree.named("diagnostics"):
        node["fields"]["typical"] = node["fields"].pop("correlations")
        node["fields"]["trends"] = 0.0  # for every margin: only a mixture can have one
