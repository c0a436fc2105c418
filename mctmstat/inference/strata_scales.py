"""Strata share one support and basis, which cannot resolve a stratum that fills only a sliver of it."""

import numpy as np

from mctmstat.core.errors import MctmError, listing
from mctmstat.core.rows import AnyRows, Rows
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.inference.information import determined_inverse
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.model import Model

SLIVER = 0.1  # of the support, after the warp
SAMPLED_ROWS = 20_000
LEAST_ROWS = 10


def check_strata_share_a_scale(model: Model, rows: AnyRows, solution: Solution) -> None:
    """Refuse a fit that has failed, if such a stratum is the likely cause."""
    stratified = [j for j, margin in enumerate(model.margins) if margin.strata]
    if not stratified:
        return
    sample = rows.thinned(SAMPLED_ROWS)
    found = {model.responses[j]: slivers(model, j, sample) for j in stratified}
    name = max(found, key=lambda response: len(found[response]))
    if not found[name]:
        return
    if solution.converged:
        hessian = solution.hessian
        if hessian is None:
            hessian = likelihood(model, rows).expand(solution.params).hessian
        if determined_inverse(model, solution.params, model.within_stages(hessian)) is not None:
            return
    raise MctmError(
        f"The strata of {name!r} are on very different scales: {listing(found[name], 3)} fills under "
        f"{SLIVER:.0%} of the support that they share, and cannot be fitted. Fit each stratum on its own, or "
        "first centre and scale the response within its strata."
    )


def slivers(model: Model, j: int, rows: Rows) -> list[str]:
    """The names of response j's strata that fill only a sliver of its support."""
    margin = model.margins[j]
    if not (isinstance(margin, ContinuousMargin) and margin.strata):
        return []
    positions = margin.position(rows.responses[j])
    found = []
    for name, function in zip(margin.strata.names, margin.strata(rows), strict=True):
        in_stratum = positions[(function > 0.5) & rows.known[j] & np.isfinite(positions)]
        if len(in_stratum) >= LEAST_ROWS and np.ptp(np.quantile(in_stratum, [0.01, 0.99])) < SLIVER:
            found.append(name)
    return found
