"""From each format version to the next. A migration knows names and JSON values, and no class.

So it stays right however the package changes later. A new version is a new file here, and one more entry.
"""

from collections.abc import Callable

from mctmstat.storage.migrations import (
    to_version_2,
    to_version_3,
    to_version_4,
    to_version_5,
    to_version_6,
    to_version_7,
)
from mctmstat.storage.tree import Tree

MIGRATIONS: list[Callable[[Tree], None]] = [
    to_version_2.migrate,
    to_version_3.migrate,
    to_version_4.migrate,
    to_version_5.migrate,
    to_version_6.migrate,
    to_version_7.migrate,
]


def current_version() -> int:
    """The version that this release writes."""
    return 1 + len(MIGRATIONS)


def migrate(tree: Tree, version: int) -> None:
    """Bring the content of a file of this version up to date."""
    for step in MIGRATIONS[version - 1 :]:
        step(tree)
