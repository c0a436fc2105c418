"""The progress bar."""

import sys
from typing import Any

from mctmstat.common.errors import MctmError

QUIET_SECONDS = 2.0  # work that ends sooner shows no bar, unless one is asked for


def progress_bar(progress: bool | None, description: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. `progress=None` shows it only to a person, and only once the work proves slow."""
    if progress not in (None, True, False):
        raise MctmError(f"progress must be True, False or None, not {progress!r}.")
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules
    is_watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if progress is None:
        shown = is_watched
        delay = QUIET_SECONDS
    else:
        shown = progress
        delay = 0
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        disable=not shown,
        delay=delay,
        leave=bool(progress),
    )
