"""`basis="auto"`: each margin's basis and order, by the AIC of that margin fitted alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError
from mctmstat.design.design import Design
from mctmstat.design.options import MarginOptions
from mctmstat.design.profile import Profile
from mctmstat.likelihood import likelihood
from mctmstat.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.solvers.estimate import estimate

CANDIDATES = [("bernstein", order) for order in (1, 2, 4, 6, 10)]
CANDIDATES += [("spline", order) for order in (6, 8, 10, 14, 20, 28, 40)]
MOST_ROWS = 50_000
ROWS_PER_PARAMETER = 10


def choose_bases(design: Design, rows: AnyRows) -> Design:
    """The design with each "auto" replaced by its choice."""
    model = design.model
    options = design.options.by_response(model.responses)
    if all(own.basis != "auto" for own in options):
        return design
    margins, rows = list(model.margins), rows.thinned(MOST_ROWS)
    if design.options.weight_type == "sampling":  # they count as the unweighted rows of equal precision
        rows = rows.reweighted(rows.weights * rows.weights.sum() / (rows.weights @ rows.weights))
    for j, (margin, own) in enumerate(zip(model.margins, options, strict=True)):
        if own.basis == "auto" and margin.is_ordinal:
            options[j] = replace(own, basis="bernstein")
        elif own.basis == "auto":
            if any(name.startswith(f"theta[{margin.name},") for name in model.fixed):
                raise MctmError(
                    f'A theta of {margin.name!r} cannot be fixed while basis="auto" picks its meaning.'
                )
            alone = rows.of_responses([j])[np.flatnonzero(rows.known[j])]
            margins[j], options[j] = _best(margin, own, design.profiles[margin.name], alone)
    chosen: dict[str, Any] = {
        name: {m.name: getattr(o, name) for m, o in zip(margins, options, strict=True)}
        for name in ("basis", "order")
    }
    return replace(
        design, options=replace(design.options, **chosen), model=replace(model, margins=tuple(margins))
    )


def _best(margin: Margin, own: MarginOptions, profile: Profile, rows: Rows) -> tuple[Margin, MarginOptions]:
    scored = []
    for basis, order in CANDIDATES:
        options = replace(own, basis=basis, order=order)
        candidate = replace(margin, basis=profile.basis(options, margin.warp, margin.support))
        if order == 1 or ROWS_PER_PARAMETER * candidate.theta.stop <= len(rows):
            solution = estimate(likelihood(Model((candidate,), inexact=rows.bounds is not None), rows))
            scored.append(
                (solution.loss + candidate.size if solution.converged else np.inf, candidate, options)
            )
    return min(scored, key=lambda entry: entry[0])[1:]
