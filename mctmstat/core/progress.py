"""The progress bar."""

import os
import sys
import threading
from contextlib import nullcontext
from typing import Any

from mctmstat.core.errors import MctmError

QUIET_SECONDS = 2.0  # work that ends sooner shows no bar, unless one is asked for


class _NoBar(nullcontext["_NoBar"]):
    """A bar that shows nothing. A disabled tqdm would make a lock, and so fix how processes start."""

    def __enter__(self) -> "_NoBar":
        return self

    def update(self, count: int = 1) -> None:
        pass


def progress_bar(progress: bool | None, description: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. `progress=None` shows it only to a person, and only once the work proves slow."""
    if progress not in (None, True, False):
        raise MctmError(f"progress must be True, False or None, not {progress!r}.")
    in_notebook = "ipykernel" in sys.modules
    is_watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    is_wanted = is_watched if progress is None else progress
    if not is_wanted or os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false"):
        return _NoBar()
    from tqdm import tqdm

    class Bar(tqdm):
        _lock = threading.RLock()  # in place of tqdm's own, for the same reason

    delay = 0 if progress else QUIET_SECONDS
    return Bar(
        desc=description, total=total, unit=f" {unit}", delay=delay, leave=bool(progress), disable=False
    )
