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

MOST_RESPONSES = 30  # the work for rows with gaps grows with their fourth power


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
    if "missing" in given or not partial:
        return choose_design(first, room)

    def without_gaps() -> tuple[Design, Dataset]:
        return choose_design(read_new(formula, data, Options(**given, missing="drop"), scope, progress), room)

    if len(first.variables.formulas.responses) > MOST_RESPONSES:
        found = without_gaps()
        cause = f'Beside over {MOST_RESPONSES} responses gaps take minutes, and need missing="integrate"'
    else:
        try:
            return choose_design(first, room)
        except MctmError as error:
            try:
                found = without_gaps()
            except MctmError:  # so the gaps were not the cause
                raise error from None
            cause = str(error).split(". ")[0]
    warn(f"{cause}. So the {partial:,} rows that lack a response are dropped, which may bias the fit.")
    return found
