"""From each released format to the next. A migration knows names, JSON values and arrays, and no class.

So it stays right however the package changes later.
"""

from collections.abc import Callable

from mctmstat.results.storage.migrations import from_version_1, from_version_7
from mctmstat.results.storage.tree import Tree

VERSION = 8  # that this release writes
MIGRATIONS: dict[int, Callable[[Tree], None]] = {1: from_version_1.migrate, 7: from_version_7.migrate}


def migrate(tree: Tree, version: int) -> None:
    """Bring the content of a file of this version up to date."""
    for start, step in MIGRATIONS.items():
        if version <= start:
            step(tree)
