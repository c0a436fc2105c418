"""Strata share one support and basis, which cannot resolve a stratum that fills only a sliver of it."""

import numpy as np

from mctmstat.common.errors import MctmError, listing
from mctmstat.inference.information import determined_inverse
from mctmstat.likelihood import likelihood
from mctmstat.margins.continuous import ContinuousMargin
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.solvers.newton import Solution

SLIVER = 0.1  # of the support, after the warp
SAMPLED_ROWS = 20_000
LEAST_ROWS = 10


def check_strata_share_a_scale(model: Model, rows: AnyRows, solution: Solution) -> None:
    """Refuse a fit that has failed, if such a stratum is the likely cause."""
    stratified = [j for j, margin in enumerate(model.margins) if margin.strata]
    if not stratified:
        return
    sample = rows.thinned(SAMPLED_ROWS)
    slivers = {model.responses[j]: _slivers(model, j, sample) for j in stratified}
    name = max(slivers, key=lambda own: len(slivers[own]))
    if not slivers[name]:
        return
    if solution.converged:
        hessian = solution.hessian
        if hessian is None:
            hessian = likelihood(model, rows).expand(solution.params).hessian
        if determined_inverse(model, solution.params, hessian) is not None:
            return
    raise MctmError(
        f"The strata of {name!r} are on very different scales: {listing(slivers[name], 3)} fills under "
        f"{SLIVER:.0%} of the support that they share, and cannot be fitted. Fit each stratum on its own, or "
        "first centre and scale the response within its strata."
    )


def _slivers(model: Model, j: int, rows: Rows) -> list[str]:
    margin = model.margins[j]
    if not (isinstance(margin, ContinuousMargin) and margin.strata):
        return []
    positions = margin.position(rows.responses[j])
    found = []
    for name, function in zip(margin.strata.names, margin.strata(rows), strict=True):
        own = positions[(function > 0.5) & rows.known[j] & np.isfinite(positions)]
        if len(own) >= LEAST_ROWS and np.ptp(np.quantile(own, [0.01, 0.99])) < SLIVER:
            found.append(name)
    return found
