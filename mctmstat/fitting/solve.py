"""The fit to all rows or to a coreset, with the checks that need its estimate."""

from typing import Any, NamedTuple

import numpy as np

from mctmstat.common.errors import MctmError, warn
from mctmstat.coresets.record import CoresetRecord
from mctmstat.design.dataset import Dataset
from mctmstat.design.design import Design
from mctmstat.design.separation import check_not_determined
from mctmstat.fitting.cautions import (
    LARGE_UNSEEN_SHARE,
    NOT_CONVERGED,
    entry_cautions,
    fit_cautions,
    shift_cautions,
    warn_of,
)
from mctmstat.fitting.record import FitRecord
from mctmstat.inference.strata_scales import check_strata_share_a_scale
from mctmstat.likelihood import RowLikelihood, likelihood, log_likelihood_at
from mctmstat.rows.rows import Rows
from mctmstat.solvers.estimate import estimate
from mctmstat.solvers.newton import Solution
from mctmstat.sources.reading import read_again, read_same


class Settings(NamedTuple):
    """The arguments of `mctm` that say how to fit, and not what."""

    cov_type: str
    solver: str
    progress: bool | None


def fit_all_rows(design: Design, dataset: Dataset, settings: Settings) -> FitRecord:
    """The fit to a dataset."""
    solution = estimate(likelihood(design.model, dataset.rows), settings.solver, progress=settings.progress)
    check_strata_share_a_scale(design.model, dataset.rows, solution)
    record = FitRecord(
        design=design,
        solution=solution,
        solver=settings.solver,
        known_llf=design.model.log_likelihood(solution.params, solution.loss, dataset.rows.weight),
        cov_type=settings.cov_type,
        counts=dataset.counts,
        fingerprint=dataset.fingerprint,
        coreset=None,
        dataset=dataset,
    )
    _check_estimate(record)
    return record


def fit_coreset(
    coreset: CoresetRecord, dataset: Dataset | None, settings: Settings, full: RowLikelihood | None = None
) -> FitRecord:
    """The fit to a coreset. The dataset that it stands for may be unknown.

    `full` is a likelihood of that dataset which may have done some of its work already.
    """
    model = coreset.design.model
    solution = coreset_solution(coreset, settings.solver, settings.progress)
    check_strata_share_a_scale(model, coreset.rows, solution)
    llf: float | None
    if coreset.calibration is not None:
        llf = coreset.calibration.llf
    elif not coreset.is_sampled:
        llf = model.log_likelihood(solution.params, solution.loss, coreset.rows.weight)
    elif dataset is None:
        llf = np.nan
    elif isinstance(dataset.rows, Rows):  # a private copy, so that the pass can wait
        llf = None
    else:
        if full is None or model.family.has_local_optima:  # whose search has changed the model since
            full = likelihood(model, dataset.rows)
        llf = log_likelihood_at(full, solution.params)
    everything = dataset or coreset
    record = FitRecord(
        design=coreset.design,
        solution=solution,
        solver=settings.solver,
        known_llf=None if llf is None else float(llf),
        cov_type=settings.cov_type,
        counts=everything.counts,
        fingerprint=everything.fingerprint,
        coreset=coreset,
        dataset=dataset,
    )
    if record.cov_type == "jackknife" and dataset is None:
        record.needed_jackknife()  # better refused now than at the first interval
    _check_estimate(record)
    return record


def coreset_solution(
    coreset: CoresetRecord, solver: str = "newton", progress: bool | None = False
) -> Solution:
    """The estimate from a coreset."""
    own = likelihood(coreset.design.model, coreset.rows)
    if coreset.calibration is not None and own.model.family.has_local_optima and solver == "newton":
        # The full data's estimate has a score of zero on these rows too, but they would have a better one.
        params = coreset.calibration.params
        return Solution(params, own.loss(params), converged=True, iterations=0)
    return estimate(own, solver, progress=progress)


def dataset_behind(built: CoresetRecord, lent: CoresetRecord, data: Any) -> Dataset:
    """The rows that a coreset was `built` from, encoded for the model that it is `lent` to."""
    problem = "data is not the table that the coreset was built from. Leave data out, or build a new coreset."
    dataset = read_same(built.design, data, built.fingerprint, problem)
    if lent is built:
        return dataset
    problem = "The coreset does not stand for this model's rows of data. Build a coreset with this formula."
    try:
        again = read_again(lent.design, data)
    except MctmError as error:
        raise MctmError(f"{problem} ({error})") from None
    if again.counts.used != dataset.counts.used:
        raise MctmError(
            f"{problem} (It has {again.counts.used:,}, and the coreset's model {dataset.counts.used:,}.)"
        )
    return again


def _check_estimate(record: FitRecord) -> None:
    if record.model.inexact:
        check_not_determined(record.model, record.params)
    if not record.solution.converged:
        warn(NOT_CONVERGED)
    for caution in fit_cautions(record.design, record.counts, record.params):
        warn(caution)
    if record.model.family.has_local_optima and any(margin.shift for margin in record.model.margins):
        warn_of(shift_cautions(record.model, record.diagnostics))
    if record.model.truncated:
        warn_of(entry_cautions(record.diagnostics, LARGE_UNSEEN_SHARE))
    if record.cov_type == "model" and record.counts.clusters:
        warn('cov_type="model" ignores the clusters, so its intervals are likely too narrow. Use "sandwich".')
