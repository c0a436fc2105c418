"""The stages that the entry points share: settle a design, adopt a coreset, and fit."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError, warn
from mctmstat.common.threads import blas_for
from mctmstat.coresets.building import for_model
from mctmstat.design.auto_basis import choose_bases
from mctmstat.design.dataset import Sample
from mctmstat.design.design import Design
from mctmstat.design.options import Options
from mctmstat.design.separation import check_not_determined, check_separation
from mctmstat.fitting.cautions import fit_cautions
from mctmstat.fitting.record import Evidence
from mctmstat.likelihood import RowLikelihood, likelihood
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit
from mctmstat.results.summary import NOT_CONVERGED
from mctmstat.solvers.estimate import estimate
from mctmstat.sources.reading import read_again, read_new, read_same


def settle(
    formula: Any, data: Any, given: Mapping[str, Any], scope: Mapping[str, Any], progress: bool | None = None
) -> tuple[Design, Sample]:
    with blas_for(0):
        design, sample = read_new(formula, data, Options(**given), scope, progress)
        check_separation(design.model, sample.rows)
        return choose_bases(design, sample.rows), sample


def adopt(
    coreset: Coreset, formula: Any, data: Any, given: Mapping[str, Any], scope: Mapping[str, Any]
) -> tuple[Coreset, Sample | None]:
    chosen = for_model(coreset, formula, given, scope)
    if data is None:
        return chosen, None
    problem = "data is not the table that the coreset was built from. Leave data out, or build a new coreset."
    sample = read_same(coreset._design, data, coreset._fingerprint, problem)
    if chosen is coreset:
        return chosen, sample
    problem = "The coreset does not stand for this model's rows of data. Build a coreset with this formula."
    try:
        again = read_again(chosen._design, data)
    except MctmError as error:
        raise MctmError(f"{problem} ({error})") from None
    if again.counts.used != sample.counts.used:
        raise MctmError(
            f"{problem} (It has {again.counts.used:,}, and the coreset's model {sample.counts.used:,}.)"
        )
    return chosen, again


def solve(
    design: Design,
    sample: Sample | None,
    full: RowLikelihood | None,
    coreset: Coreset | None,
    cov_type: str,
    solver: str,
    progress: bool | None,
) -> Fit:
    target = likelihood(design.model, coreset._rows) if coreset else full
    known = (
        (sample.counts, sample.fingerprint) if sample else coreset and (coreset._counts, coreset._fingerprint)
    )
    assert target is not None
    assert known
    solution = estimate(target, solver, progress=progress)
    evidence, llf = Evidence(design, solution, solver, *known, sample, coreset), -solution.loss
    if coreset and coreset._calibration:
        llf = coreset._calibration.llf
    elif evidence.is_sampled:
        with np.errstate(all="ignore"):
            llf = -full.loss(solution.params) if full else np.nan
    if design.model.inexact:
        check_not_determined(design.model, solution.params)
    if not solution.converged:
        warn(NOT_CONVERGED)
    for caution in fit_cautions(design, evidence.counts, solution.params):
        warn(caution)
    if cov_type == "model" and evidence.counts.clusters:
        warn('cov_type="model" ignores the clusters, so its intervals are likely too narrow. Use "sandwich".')
    return Fit._of(evidence, float(llf), cov_type)


def callers_scope() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
