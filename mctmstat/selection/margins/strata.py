"""Strata share one basis. A spline is local, so each stratum needs rows under each of its functions."""

from dataclasses import replace

import numpy as np

from mctmstat.core.rows import AnyRows, Rows
from mctmstat.inputs.design.choices import PLAIN_ORDER
from mctmstat.inputs.design.design import Design
from mctmstat.model.margins.bases import Bernstein, Spline
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.selection.margins.choosing import Room
from mctmstat.selection.margins.plain import default_support

SAMPLED_ROWS = 200_000
LEAST_ROWS = 3  # of a stratum, where one function rises
FAINT = 0.05  # of its steepest slope, below which a row tells little about it


def within_strata(design: Design, rows: AnyRows, room: Room) -> Design:
    """The design with polynomials in place of each chosen spline that some stratum does not reach across."""
    for name in design.auto_bases:
        j = design.model.responses.index(name)
        margin = design.model.margins[j]
        choice = design.choices.margins[name]
        if not (margin.strata and isinstance(choice.basis, Spline)) or name in room.earlier:
            continue
        assert isinstance(margin, ContinuousMargin)
        sample = rows.thinned(SAMPLED_ROWS)
        if _fewest_rows(margin, sample, j) * min(room.rows / len(sample), 1) < LEAST_ROWS:
            low, high = np.clip(default_support(design.profiles[name]), *choice.support).tolist()
            support = (low, high) if low < high else choice.support
            design = design.with_choice(name, replace(choice, support=support, basis=Bernstein(PLAIN_ORDER)))
            design = replace(design, model=design.model.reaching(sample))
    return design


def _fewest_rows(margin: ContinuousMargin, rows: Rows, j: int) -> float:
    """The least number of one stratum's rows at which one function rises."""
    assert margin.strata
    is_closed = rows.known[j] if rows.bounds is None else np.isfinite(rows.bounds[:, j]).all(axis=0)
    closed = rows[np.flatnonzero(is_closed)]
    slopes = margin.smooth.basis.slopes(margin.smooth.position(closed.responses[j]))[1:]
    rises = slopes > FAINT * slopes.max(axis=1, keepdims=True, initial=0)
    return float((closed.covariates[margin.strata.block] @ rises.T).min())
