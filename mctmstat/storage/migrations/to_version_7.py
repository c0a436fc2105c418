"""From format 6 to format 7, which reads a formula's code as R does, and can leave out columns."""

from mctmstat.storage.tree import Tree


def migrate(tree: Tree) -> None:
    """An older expression keeps its reading. Weights count as whole if their sums are."""
    for node in tree.named("expression"):
        node["fields"].update(orders={"dict": []}, dialect=1)
    for node in tree.named("terms"):
        node["fields"].update(left_out={"tuple": []}, relations=None)
    for node in tree.named("counts"):
        fields = node["fields"]
        fields["are_whole"] = fields["weight"] % 1 == 0 and fields["squared_weight"] % 1 == 0
