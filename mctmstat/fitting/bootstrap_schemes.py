"""Which bootstrap suits which fit."""

from functools import partial
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError
from mctmstat.coresets.building import chosen_size
from mctmstat.coresets.calibration import Calibration, calibrate
from mctmstat.coresets.sampling import sample_rows
from mctmstat.fitting.record import Evidence
from mctmstat.inference.replicates import Reweighted, Simulated
from mctmstat.inference.reweighting import Reweighting
from mctmstat.likelihood import likelihood
from mctmstat.results.coreset import Coreset
from mctmstat.rows.rows import AnyRows, Pool, Rows


def reweighted_refits(
    evidence: Evidence, k: Any, data: Any, rng: np.random.Generator
) -> tuple[Reweighted, str]:
    """The refits, and their description."""
    model, params, coreset = evidence.design.model, evidence.solution.params, evidence.coreset
    if coreset is not None:
        if k is not None:
            raise MctmError("This fit is on a coreset already, and its bootstrap runs on that. Leave out k.")
        if data is not None:
            evidence.full_sample(data)
        rows, full = coreset._rows, coreset._calibration
    else:
        everything, full = evidence.full_sample(data).rows, None
        if k is not None and (k := chosen_size(model, "calibrated", k, len(everything))) < len(everything):
            full = Calibration(params, -evidence.solution.loss, evidence.information)
            rows = calibrate(likelihood(model, everything), full, k, rng).rows
        elif k is not None:
            rows = Pool.of_all(everything).rows
        else:
            rows = _in_memory(everything)
    if full is not None:
        refits = Reweighted.calibrated(model, rows, params, full.information, evidence.nobs)
        return refits, f"random weights on a calibrated coreset of {len(rows):,} rows"
    where = f"a sampled coreset of {len(rows):,} rows, with its error" if evidence.is_sampled else "all rows"
    return Reweighted.plain(
        model, rows, params, Reweighting.of(rows, evidence.design.options.weight_type)
    ), f"random weights on {where}"


def simulated_refits(evidence: Evidence, k: Any, data: Any) -> tuple[Simulated, str]:
    model, coreset = evidence.design.model, evidence.coreset
    if k is not None:
        raise MctmError(
            'kind="parametric" simulates every row, so k does not apply. Use kind="bayesian" with k.'
        )
    rows, frequencies = (
        _in_memory(evidence.full_sample(data).rows),
        evidence.design.options.weight_type == "frequency",
    )
    redraw = partial(_redraw, coreset) if coreset is not None and evidence.is_sampled else None
    description = "rows simulated from the model" + (
        ", and a new coreset of them each time" if redraw else ""
    )
    return Simulated(model, rows, evidence.solution.params, frequencies, redraw), description


def _in_memory(rows: AnyRows) -> Rows:
    if not isinstance(rows, Rows):
        raise MctmError(
            "A bootstrap of all rows would read the source thousands of times. bootstrap(k=500) gives the "
            "same intervals from a calibrated coreset."
        )
    return rows


def _redraw(coreset: Coreset, rows: Rows, rng: np.random.Generator) -> Rows:
    choice = sample_rows(
        likelihood(coreset._design.model, rows), coreset.method, coreset._k, coreset._alpha, rng
    )
    return choice.of(rows)
