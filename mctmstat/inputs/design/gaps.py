"""The refusal of missing responses that cannot be integrated out."""

from functools import partial

import numpy as np

from mctmstat.core.arrays import weighted_gram
from mctmstat.core.covariates import Covariates
from mctmstat.core.errors import MctmError, listing
from mctmstat.core.rows import AnyRows, Rows, Sums
from mctmstat.inputs.design.collinearity import dependent_columns
from mctmstat.model.model import Model


def check_gaps(model: Model, rows: AnyRows) -> None:
    """Refuse gaps that leave a term of a margin without rows."""
    sides = [
        (j, side)
        for j, margin in enumerate(model.margins)
        for side in (margin.shift, margin.scale, margin.strata)
        if side
    ]
    if not sides:
        return
    for (j, side), sums in zip(sides, rows.total(partial(_moments, sides)), strict=True):
        first = 2 if side is model.margins[j].strata else 1  # strata hold a constant of their own
        covariance = (sums - np.outer(sums[0], sums[0]) / sums[0, 0])[first:, first:]
        is_constant = np.diag(covariance) <= 1e-9 * np.diag(sums)[first:]
        places = np.flatnonzero(is_constant).tolist() or dependent_columns(covariance)
        if places:
            names = [side.names[first - 1 + place] for place in places]
            raise MctmError(
                f"The rows that have {model.responses[j]!r} do not determine the effect of "
                f"{listing(names, 5)}, as when a whole level lacks it. Leave out such rows or that term, "
                'or use missing="drop".'
            )


def _moments(sides: list[tuple[int, Covariates]], rows: Rows) -> Sums:
    """For each side: the products of a one and its columns, over the rows that have its response."""
    known = rows.known
    sums = []
    for j, side in sides:
        columns = side.unpenalized_columns(rows) - side.centre[: side.n_unpenalized, None]
        sums.append(weighted_gram(np.vstack([np.ones(len(rows)), columns]), rows.weights * known[j]))
    return tuple(sums)
