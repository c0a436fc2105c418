"""Which bootstrap suits which fit."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mctmstat.core.errors import MctmError
from mctmstat.core.rows import AnyRows, Pool, Rows
from mctmstat.coresets.calibration import Calibration, calibrate, first_pool_size
from mctmstat.coresets.methods import METHODS
from mctmstat.coresets.methods.method import Request
from mctmstat.coresets.pilot_pool import information_and_pool
from mctmstat.coresets.record import CoresetRecord
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.batch import Refitter
from mctmstat.estimation.solvers.staged_batch import refitter_for
from mctmstat.inference.bootstrap.calibrated import CalibratedWeights
from mctmstat.inference.bootstrap.projected import Projected
from mctmstat.inference.bootstrap.replicates import Replicator, Reweighted, Simulated
from mctmstat.inference.bootstrap.reweighting import Reweighting
from mctmstat.inference.covariance import Covariance
from mctmstat.results.fitting.cautions import calibration_cautions, spread_cautions
from mctmstat.results.fitting.record import FitRecord


class Refits(NamedTuple):
    work: Replicator
    description: str
    cautions: list[str]
    covariance: Covariance | None = None  # to whose spread the replicates are to be stretched


def reweighted_refits(record: FitRecord, k: Any, data: Any, rng: np.random.Generator) -> Refits:
    """Refits under random weights, with what the fit's own intervals allow for or warn of."""
    if record.model.groups and not record.counts.clusters and k is None:  # there are no units to weigh
        return simulated_refits(record, k, data)._replace(covariance=record.quiet_covariance("model"))
    refits = _reweighted(record, k, data, rng)
    cautions = record.interval_cautions + refits.cautions
    if record.cov_type == "jackknife":
        return refits._replace(
            cautions=cautions, covariance=record.with_rows(data).quiet_covariance("jackknife")
        )
    if record.information.strata is not None:
        return refits._replace(cautions=cautions, covariance=record.quiet_covariance("sandwich"))
    return refits._replace(cautions=cautions)


def _reweighted(record: FitRecord, k: Any, data: Any, rng: np.random.Generator) -> Refits:
    """On the fit's coreset, on a calibrated one of k rows, or on all rows."""
    coreset = record.coreset
    if coreset is not None:
        if k is not None:
            raise MctmError("This fit is on a coreset already, and its bootstrap runs on that. Leave out k.")
        if data is not None:
            record.full_dataset(data)  # not needed, but wrong data must not pass in silence
        if coreset.calibration is not None:
            return _on_calibrated(record, coreset.rows, coreset.calibration)
        return _on_rows(record, coreset.rows)

    everything = record.full_dataset(data).rows
    if k is None:
        return _on_rows(record, _in_memory(everything))
    k = METHODS["calibrated"].chosen_size(record.design, k, len(everything))
    if k >= len(everything):
        return _on_rows(record, Pool.of_all(everything).rows)
    model = record.model
    weight_type = record.weight_type
    known = record.known_information
    if known is not None and not known.is_whole:
        known = None
    reach = first_pool_size(model, k)
    information, rough_pool = information_and_pool(
        model, everything, record.solution, weight_type, reach, rng, known
    )
    record.remember(information=information)
    full = Calibration(record.params, record.llf, information)
    picked, calibration = calibrate(likelihood(model, everything), full, rough_pool, k, weight_type, rng)
    return _on_calibrated(record, picked.rows, calibration)


def _on_calibrated(record: FitRecord, rows: Rows, calibration: Calibration) -> Refits:
    information = calibration.information
    assert calibration.roles is not None
    known = (record.model, record.params, rows, calibration.roles, information, record.weight_type)
    cautions = calibration_cautions(record.design, calibration, len(rows))
    refits: Replicator
    if record.model.family.has_local_optima:
        refits = Projected.of(*known)
        cautions += spread_cautions(refits.least_spread())
    else:
        refits = Reweighted(Refitter(record.model, rows, record.params), CalibratedWeights.of(*known))
    return Refits(refits, f"random weights on a calibrated coreset of {len(rows):,} rows", cautions)


def _on_rows(record: FitRecord, rows: Rows) -> Refits:
    scheme = Reweighting.of(rows, record.weight_type, record.model.size)
    refits = Reweighted(refitter_for(record.model, rows, record.params), scheme)
    description = f"random weights on all {'groups' if record.model.groups else 'rows'}"
    if record.is_sampled:
        description = f"random weights on a sampled coreset of {len(rows):,} rows, with its error"
    return Refits(refits, description, [])


def simulated_refits(record: FitRecord, k: Any, data: Any) -> Refits:
    """Refits to rows that are drawn from the model."""
    if k is not None:
        raise MctmError(
            'kind="parametric" simulates every row, so k does not apply. Use kind="bayesian" with k.'
        )
    rows = _in_memory(record.full_dataset(data).rows)
    frequencies = record.weight_type == "frequency"
    redraw = None
    description = "rows simulated from the model"
    if record.coreset is not None and record.is_sampled:
        redraw = partial(_redraw, record.coreset)
        description += ", and a new coreset of them each time"
    return Refits(Simulated(record.model, rows, record.params, frequencies, redraw), description, [])


def _in_memory(rows: AnyRows) -> Rows:
    if not isinstance(rows, Rows):
        raise MctmError(
            "A bootstrap of all rows would read the source thousands of times. bootstrap(k=500) gives the "
            "same intervals from a calibrated coreset."
        )
    return rows


def _redraw(coreset: CoresetRecord, rows: Rows, rng: np.random.Generator) -> Rows:
    """A coreset of other rows, chosen as this one was."""
    request = Request(coreset.k, rng, coreset.alpha, coreset.design.choices.weight_type)
    picked, _ = METHODS[coreset.method].choose(likelihood(coreset.design.model, rows), request)
    return picked.rows
