"""The progress bar."""

import sys
from typing import Any

from mctmstat.common.errors import MctmError

QUIET_SECONDS = 2.0


def progress_bar(progress: bool | None, description: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. `progress=None` shows it only to a person, and only once the work proves slow."""
    if progress not in (None, True, False):
        raise MctmError(f"progress must be True, False or None, not {progress!r}.")
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        disable=not (watched if progress is None else progress),
        delay=QUIET_SECONDS if progress is None else 0,
        leave=bool(progress),
    )
