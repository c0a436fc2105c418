"""The fit to all rows or to a coreset, with the checks that need its estimate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mctmstat.core.errors import MctmError, warn
from mctmstat.core.rows import Rows
from mctmstat.coresets.record import CoresetRecord
from mctmstat.estimation.likelihood import RowLikelihood, likelihood, log_likelihood_at
from mctmstat.estimation.likelihood.groups.likelihood import GroupedLikelihood
from mctmstat.estimation.separation import check_not_determined
from mctmstat.estimation.solvers.estimate import DEFAULT_SOLVER, estimate
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.inference.strata_scales import check_strata_share_a_scale
from mctmstat.inputs.design.dataset import Dataset
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.sources.reading import read_again, read_same
from mctmstat.model.copulas import Gaussian, Student
from mctmstat.model.margins.options import AUTO
from mctmstat.results.fitting.cautions import (
    LARGE_UNSEEN_SHARE,
    NOT_CONVERGED,
    entry_cautions,
    fit_cautions,
    shift_cautions,
    warn_of,
)
from mctmstat.results.fitting.record import FitRecord


@dataclass(frozen=True)
class Settings:
    """The arguments of `mctm` that say how to fit, and not what."""

    cov_type: str = AUTO
    solver: str = DEFAULT_SOLVER
    progress: bool | None = None


def fit_all_rows(design: Design, dataset: Dataset, settings: Settings) -> FitRecord:
    """The fit to a dataset."""
    cov_type = settings.cov_type
    if design.model.groups and not dataset.counts.clusters:
        if cov_type not in (AUTO, "model"):
            raise MctmError(
                f'cov_type="{cov_type}" needs independent groups, and these are few or crossed. Leave it out.'
            )
        cov_type = "model"
    full = likelihood(design.model, dataset.rows)
    solution = estimate(full, settings.solver, progress=settings.progress)
    if isinstance(full, GroupedLikelihood):
        design = replace(design, model=full.with_levels(solution.params))
    check_strata_share_a_scale(design.model, dataset.rows, solution)
    record = FitRecord(
        design=design,
        solution=solution,
        solver=settings.solver,
        known_llf=design.model.log_likelihood(solution.params, solution.loss, dataset.rows.weight),
        asked_cov_type=cov_type,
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
        asked_cov_type=settings.cov_type,
        counts=replace(everything.counts, scales_llf=coreset.counts.scales_llf),
        fingerprint=everything.fingerprint,
        coreset=coreset,
        dataset=dataset,
    )
    if settings.cov_type == "jackknife" and dataset is None:
        record.needed_jackknife()  # better refused now than at the first interval
    _check_estimate(record)
    return record


def coreset_solution(
    coreset: CoresetRecord, solver: str = DEFAULT_SOLVER, progress: bool | None = False
) -> Solution:
    """The estimate from a coreset."""
    on_coreset = likelihood(coreset.design.model, coreset.rows)
    if coreset.calibration is not None and on_coreset.model.family.has_local_optima and solver == "newton":
        # The full data's estimate has a score of zero on these rows too, but they would have a better one.
        params = coreset.calibration.params
        return Solution(params, on_coreset.loss(params), converged=True, iterations=0)
    return estimate(on_coreset, solver, progress=progress)


def with_shared_margins(first: FitRecord, second: FitRecord) -> tuple[FitRecord, FitRecord]:
    """The fits, each fitted again with the other's choice for any margin that has more strata there.

    Only then can one be a special case of the other. A fit without its rows stays as it is.
    """
    return _with_choices_of(second, first), _with_choices_of(first, second)


def _with_choices_of(other: FitRecord, fit: FitRecord) -> FitRecord:
    design = fit.design
    strata = {margin.name: margin.n_strata for margin in other.model.margins}
    for margin in fit.model.margins:
        is_open = margin.name in fit.design.auto_bases and margin.name in other.design.auto_bases
        if is_open and strata[margin.name] > margin.n_strata:
            design = design.with_choice(margin.name, other.design.choices.margins[margin.name])
    is_left_open = fit.design.options.copula == AUTO and fit.model.family.fits_margins_first
    if is_left_open and other.design.options.copula == Student.name:  # which is tested against the Gaussian
        design = replace(design, model=replace(design.model, family=Gaussian(fit.model.family.size), cuts={}))
    if design.signature == fit.design.signature or fit.dataset is None or fit.model.family.reshapes_margins:
        return fit
    model = replace(design.model, start=None).reaching(fit.dataset.rows.thinned(len(fit.dataset.rows)))
    if model.family.fits_margins_first:  # only its columns are needed, since the test is within the other fit
        return replace(fit, design=replace(design, model=model))
    solution = estimate(likelihood(model, fit.dataset.rows))
    llf = model.log_likelihood(solution.params, solution.loss, fit.dataset.rows.weight)
    return replace(fit, design=replace(design, model=model), solution=solution, known_llf=llf, coreset=None)


def dataset_behind(built: CoresetRecord, reused: CoresetRecord, data: Any) -> Dataset:
    """The rows that a coreset was `built` from, encoded for the model that it is `reused` for."""
    problem = "data is not the table that the coreset was built from. Leave data out, or build a new coreset."
    dataset = read_same(built.design, data, built.fingerprint, problem)
    built.check_drawn_from(dataset, problem)
    if reused is built:
        return dataset
    problem = "The coreset does not stand for this model's rows of data. Build a coreset with this formula."
    try:
        again = read_again(reused.design, data)
    except MctmError as error:
        raise MctmError(f"{problem} ({error})") from None
    has_gaps = built.counts.partial != 0 and built.design.options.missing == "integrate"
    if again.counts.used > dataset.counts.used or (again.counts.used < dataset.counts.used and not has_gaps):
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
    if record.model.family.reshapes_margins and any(margin.shift for margin in record.model.margins):
        warn_of(shift_cautions(record.model, record.diagnostics))
    if record.model.truncated:
        warn_of(entry_cautions(record.diagnostics, LARGE_UNSEEN_SHARE))
    if record.asked_cov_type == "model" and record.design.options.names_clusters:
        warn('cov_type="model" ignores the clusters, so its intervals are likely too narrow. Leave it out.')
