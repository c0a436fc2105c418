"""From all the rows to a `Coreset`, and from a coreset to one for another model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.coresets.calibration import Calibration, ample_size, calibrate, check_size
from mctmstat.coresets.coreset import Coreset
from mctmstat.coresets.sampling import SAMPLED_METHODS, Picked, sample_coreset
from mctmstat.design.build import build_design
from mctmstat.design.checks import least_rows
from mctmstat.design.design import Design
from mctmstat.design.fingerprints import Fingerprint
from mctmstat.design.formula import split_formulas
from mctmstat.design.options import MARGIN_OPTIONS
from mctmstat.design.plan import Plan
from mctmstat.design.responses import split_censoring
from mctmstat.design.sample import Sample
from mctmstat.design.selection import Counts
from mctmstat.design.tables import Table
from mctmstat.errors import MctmError, check_count, warn
from mctmstat.inference.information import Information
from mctmstat.likelihood import RowLikelihood
from mctmstat.model.model import Model
from mctmstat.model.rows import CHUNK_ROWS, Rows
from mctmstat.separation import check_separation
from mctmstat.solvers.estimate import estimate

METHODS = (*SAMPLED_METHODS, "calibrated")
HULL_ALPHA = 0.8
DEFAULT_LEAST_K = 500
DRAWS_PER_PARAMETER = 20


def chosen_size(model: Model, method: str, k: Any, rows: int) -> int:
    """The checked k, or the default. It warns when the coreset would be all the rows."""
    if k is None:
        k = max(
            DEFAULT_LEAST_K,
            ample_size(model) if method == "calibrated" else DRAWS_PER_PARAMETER * model.n_free,
        )
    k = check_count("k", k)
    if k >= rows:
        warn(f"k={k:,} is not below the number of rows, {rows:,}, so all the rows are used.")
    elif method == "calibrated":
        check_size(model, k)
    elif k < least_rows(model):
        raise MctmError(
            f"k={k} is too small for this model. The least is {least_rows(model)}, and the default is at "
            f"least {DRAWS_PER_PARAMETER * model.n_free}."
        )
    return k


def draw_coreset(
    design: Design,
    sample: Sample,
    full: RowLikelihood,
    method: str,
    k: int,
    alpha: float,
    rng: np.random.Generator,
    progress: bool | None,
) -> Coreset:
    rows, calibration = sample.rows, None
    if k >= len(rows):
        pool = rows.pool(lambda chunk: chunk.weights, np.inf, 0, CHUNK_ROWS)
        picked = Picked(pool.rows, pool.places, np.zeros(len(rows), dtype=bool), pool.table)
    elif method == "calibrated":
        solution = estimate(full, progress=progress)
        if not solution.converged:
            raise MctmError(
                "Cannot calibrate: the fit to all rows did not converge, so no k would do. Lower the order."
            )
        information = Information.of(design.model, rows, solution, design.options.weight_type)
        calibration = Calibration(solution.params, -solution.loss, information)
        picked = calibrate(full, calibration, k, rng)
    else:
        picked = sample_coreset(full, method, k, alpha, rng)
    if sample.kept is not None:
        positions = np.flatnonzero(sample.kept)[picked.places]
        picked = picked._replace(places=positions, table=Table(sample.table).take(positions))
    return as_coreset(picked, design, sample.counts, sample.fingerprint, method, alpha, k, calibration)


def as_coreset(
    picked: Picked,
    design: Design,
    counts: Counts,
    fingerprint: Fingerprint,
    method: str,
    alpha: float,
    k: int,
    calibration: Calibration | None = None,
) -> Coreset:
    rows, positions, hull, table = picked
    if rows.draws is not None:
        design = replace(design, model=design.model.reaching(rows))
    return Coreset(method, table, positions, hull, rows, design, counts, fingerprint, alpha, k, calibration)


def for_model(coreset: Coreset, formula: Any, given: Mapping[str, Any], scope: Mapping[str, Any]) -> Coreset:
    """The coreset, encoded for a formula and the options that were given. It lends the other options."""
    own = coreset._design
    given = {name: value for name, value in given.items() if not (name == "basis" and value == "auto")}
    for name in ("weights", "weight_type", "cluster", "missing"):
        if name in given and not np.array_equal(given.pop(name), getattr(own.options, name)):
            raise MctmError(f"{name} is settled when a coreset is built. Give it to build_coreset, not here.")
    if formula == own.formula and not given:
        return coreset

    table = Table(coreset._data)
    responses = [split_censoring(factor)[1][0].text for factor, _ in split_formulas(formula, table.names)]
    lent = {name: getattr(own.options, name) for name in MARGIN_OPTIONS}
    lent = {
        name: {r: v[r] for r in responses if r in v} for name, v in lent.items() if isinstance(v, Mapping)
    }
    options = replace(own.options, **(lent | given))
    plan = Plan(formula, replace(options, weights=coreset.weights), table.names, scope, own)
    design, sample = build_design(plan, table)
    if design.signature == own.signature:
        return coreset
    if coreset._calibration is not None:
        raise MctmError(
            f"This coreset is calibrated to one model, {own.title} with the options that it was built with, "
            "and would give wrong answers for another. Build a coreset for the new model."
        )
    assert isinstance(sample.rows, Rows)
    assert sample.kept is not None
    check_separation(design.model, sample.rows)
    kept, draws = np.flatnonzero(sample.kept), coreset._rows.draws
    return replace(
        coreset,
        _data=coreset._data.iloc[kept],
        _positions=coreset._positions[kept],
        _hull=coreset._hull[kept],
        _rows=replace(sample.rows, draws=None if draws is None else draws[kept]),
        _design=replace(design, options=options),
    )
