"""From a call's data to a design, for the entry points that can read the data twice."""

from collections.abc import Mapping
from typing import Any

from mctmstat.core.errors import MctmError, warn
from mctmstat.inputs.design.dataset import Dataset
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.options import Options
from mctmstat.inputs.sources.reading import read_new
from mctmstat.selection.margins.choosing import Room
from mctmstat.selection.stage import choose_design


def designed(
    formula: Any,
    data: Any,
    given: Mapping[str, Any],
    scope: Mapping[str, Any],
    room: Room,
    progress: bool | None = None,
) -> tuple[Design, Dataset]:
    """The design and its rows. Unless `missing` is given, rows whose gaps it cannot take are dropped."""
    first = read_new(formula, data, Options(**given), scope, progress)
    partial = first.overview.counts.partial
    try:
        return choose_design(first, room)
    except MctmError as error:
        if "missing" in given or not partial:
            raise
        try:
            found = choose_design(
                read_new(formula, data, Options(**given, missing="drop"), scope, progress), room
            )
        except MctmError:  # so the gaps were not the cause
            raise error from None
        cause = str(error).split(". ")[0].removesuffix(".")
    warn(f"{cause}. So the {partial:,} rows that lack a response are dropped, which may bias the fit.")
    return found
