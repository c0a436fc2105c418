"""A weak penalty for margins to which the choices may have left no finite estimate.

A group whose rows are all zero has an infinite shift, and a stratum may lack rows where the others have
masses. Named bounds may lie beyond a mass that no row does. The plain model fits such rows, so the default
must not refuse them, nor lose its standard errors.
"""

from dataclasses import replace

from mctmstat.core.errors import listing, warn
from mctmstat.core.rows import AnyRows
from mctmstat.estimation.separation import STRATA, separating_terms
from mctmstat.inference.strata_scales import SAMPLED_ROWS, slivers
from mctmstat.inputs.design.design import Design
from mctmstat.model.margins.massed import MassedMargin

PRIOR_VARIANCE = 100  # of each working parameter. A single row tells about a hundred times as much


def with_ridges(design: Design, rows: AnyRows, nobs: float) -> Design:
    model = design.model
    ridges = {}
    for j, margin in enumerate(model.margins):
        terms = separating_terms(model, j, rows) if j in model.massed else []
        if terms and terms != [STRATA]:  # a stratum that lacks some mass is ordinary, and has no coefficient
            warn(
                f"{listing(terms)} can tell without error which point mass {margin.name!r} lies at, in all "
                "rows or in a group of them. Predictions are right, but that coefficient would be infinite, "
                "and its interval means nothing. Leave the term out, or merge sparse levels."
            )
        is_chosen = bool(margin.strata) and margin.name in design.auto_bases
        has_empty_tail = isinstance(margin, MassedMargin) and margin.masses.has_outermost_inner
        if (
            terms
            or has_empty_tail
            or (is_chosen and (j in model.massed or slivers(model, j, rows.thinned(SAMPLED_ROWS))))
        ):
            ridges[margin.name] = 1 / (PRIOR_VARIANCE * nobs)
    return replace(design, model=replace(model, ridges=ridges))
