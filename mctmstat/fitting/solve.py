"""The fit to all rows or to a coreset, with the checks that need its estimate."""

from typing import Any, NamedTuple

import numpy as np

from mctmstat.common.errors import MctmError, warn
from mctmstat.coresets.record import CoresetRecord
from mctmstat.design.dataset import Dataset
from mctmstat.design.design import Design
from mctmstat.design.separation import check_not_determined
from mctmstat.fitting.cautions import NOT_CONVERGED, fit_cautions
from mctmstat.fitting.record import FitRecord
from mctmstat.likelihood import RowLikelihood, likelihood
from mctmstat.solvers.estimate import estimate
from mctmstat.sources.reading import read_again, read_same


class Settings(NamedTuple):
    """The arguments of `mctm` that say how to fit, and not what."""

    cov_type: str
    solver: str
    progress: bool | None


def fit_all_rows(design: Design, dataset: Dataset, full: RowLikelihood, settings: Settings) -> FitRecord:
    """The fit to a dataset, whose likelihood is `full`."""
    solution = estimate(full, settings.solver, progress=settings.progress)
    record = FitRecord(
        design=design,
        solution=solution,
        solver=settings.solver,
        llf=float(-solution.loss),
        cov_type=settings.cov_type,
        counts=dataset.counts,
        fingerprint=dataset.fingerprint,
        coreset=None,
        dataset=dataset,
    )
    _check_estimate(record)
    return record


def fit_coreset(
    coreset: CoresetRecord, dataset: Dataset | None, full: RowLikelihood | None, settings: Settings
) -> FitRecord:
    """The fit to a coreset. The dataset that it stands for, and that one's likelihood, may be unknown."""
    own = likelihood(coreset.design.model, coreset.rows)
    solution = estimate(own, settings.solver, progress=settings.progress)
    if coreset.calibration is not None:
        llf = coreset.calibration.llf
    elif not coreset.is_sampled:
        llf = -solution.loss
    elif full is None:
        llf = np.nan
    else:
        with np.errstate(all="ignore"):
            llf = -full.loss(solution.params)
    everything = dataset or coreset
    record = FitRecord(
        design=coreset.design,
        solution=solution,
        solver=settings.solver,
        llf=float(llf),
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
    if record.cov_type == "model" and record.counts.clusters:
        warn('cov_type="model" ignores the clusters, so its intervals are likely too narrow. Use "sandwich".')
