"""`basis="auto"`: each margin's basis and order, by the AIC of that margin fitted alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mctmstat.common.errors import MctmError
from mctmstat.design.design import Design
from mctmstat.design.options import Options
from mctmstat.likelihood import likelihood
from mctmstat.margins.bases import BASES
from mctmstat.margins.bases.basis import Basis
from mctmstat.margins.margin import Margin
from mctmstat.margins.options import AUTO, MarginOptions
from mctmstat.model.model import Model
from mctmstat.parameters.table import THETA
from mctmstat.rows.rows import AnyRows, Rows
from mctmstat.solvers.estimate import estimate
from mctmstat.solvers.smoothing import with_smoothness

MOST_ROWS = 50_000
ROWS_PER_PARAMETER = 10


class Candidate(NamedTuple):
    margin: Margin
    options: MarginOptions
    criterion: float  # half the AIC; infinite if the fit did not converge


def choose_bases(design: Design, rows: AnyRows) -> Design:
    """The design with each "auto" replaced by its choice."""
    model = design.model
    options = dict(zip(model.responses, design.options.by_response(model.responses), strict=True))
    asked = tuple(name for name, own in options.items() if own.basis == AUTO)
    if not asked:
        return design

    sample = _sample(design, rows)
    margins = list(model.margins)
    for j, name in enumerate(model.responses):
        if name not in asked:
            continue
        if not design.responses[j].has_basis:
            options[name] = replace(options[name], basis=Options.basis)
            continue
        if model.parameters.fixed(THETA, (name,)):
            raise MctmError(f'A theta of {name!r} cannot be fixed while basis="auto" picks its meaning.')
        own_rows = sample.of_responses([j])[np.flatnonzero(sample.known[j])]
        basis_for = partial(_basis, design, j)
        margins[j], options[name], _ = _best(margins[j], options[name], basis_for, own_rows)

    return replace(_with_margins(design, margins, options), auto_bases=asked)


def with_polynomials(design: Design, order: int) -> Design:
    """The design with Bernstein polynomials of this order in place of the bases that "auto" chose."""
    model = design.model
    options = dict(zip(model.responses, design.options.by_response(model.responses), strict=True))
    margins = list(model.margins)
    for j, (name, margin) in enumerate(zip(model.responses, model.margins, strict=True)):
        if name in design.auto_bases and design.responses[j].has_basis:
            options[name] = replace(options[name], basis=Options.basis, order=order)
            margins[j] = replace(margin, basis=_basis(design, j, options[name]))
    return _with_margins(design, margins, options)


def _basis(design: Design, j: int, options: MarginOptions) -> Basis:
    """The basis that these options give response j."""
    margin = design.model.margins[j]
    return design.responses[j].basis(design.profiles[margin.name], options, margin.warp, margin.support)


def _with_margins(design: Design, margins: list[Margin], options: dict[str, MarginOptions]) -> Design:
    bases = {name: own.basis for name, own in options.items()}
    orders = {name: own.order for name, own in options.items()}
    return replace(
        design,
        options=replace(design.options, basis=bases, order=orders),
        model=replace(design.model, margins=tuple(margins)),
    )


def _sample(design: Design, rows: AnyRows) -> Rows:
    """Some of the rows, with weights that say how much evidence they are."""
    sample = rows.thinned(MOST_ROWS)
    if design.options.weight_type == "sampling" or sample.draws is not None:
        # They count as the unweighted rows of equal precision.
        weights = sample.weights
        return sample.reweighted(weights * weights.sum() / (weights @ weights))
    return sample


def _best(
    margin: Margin, options: MarginOptions, basis_for: Callable[[MarginOptions], Basis], rows: Rows
) -> Candidate:
    """The best of the bases that the rows can carry. The straight line is always among them."""
    alone = Model.of_one(margin, rows.bounds is not None, rows.entries is not None)
    if alone.curves:  # the default basis decides their smoothness for all
        alone = replace(with_smoothness(likelihood(alone, rows)), start=None)
    candidates = []
    for basis, kind in BASES.items():
        for order in kind.auto_orders:
            own_options = replace(options, basis=basis, order=order)
            own_margin = replace(margin, basis=basis_for(own_options))
            if order > 1 and ROWS_PER_PARAMETER * own_margin.theta.stop > len(rows):
                continue
            solution = estimate(likelihood(replace(alone, margins=(own_margin,)), rows))
            criterion = solution.loss + own_margin.size if solution.converged else np.inf
            candidates.append(Candidate(own_margin, own_options, criterion))
    return min(candidates, key=lambda candidate: candidate.criterion)
