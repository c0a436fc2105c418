"""`load`, the counterpart of `save`."""

import os
from typing import Any

from mctmstat.coresets.record import CoresetRecord
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit
from mctmstat.results.storage.files import read_file


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `Fit.save` or `Coreset.save` wrote, in this or an earlier release.

    The file's formulas are checked against a list of allowed functions, and nothing else in it is run.

    Parameters
    ----------
    path : str or path
        The saved file.

    Returns
    -------
    Fit or Coreset

    Raises
    ------
    MctmError
        If the file is damaged, of a later format, or holds a formula outside the allowed functions.
    """
    record = read_file(path)
    return Coreset(record) if isinstance(record, CoresetRecord) else Fit._of(record)
