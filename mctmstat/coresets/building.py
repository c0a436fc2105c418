"""From all the rows to a `Coreset`, and from a coreset to one for another model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError, check_count, listing, warn
from mctmstat.coresets.calibration import Calibration, ample_size, calibrate, check_size
from mctmstat.coresets.sampling import SAMPLED_METHODS, Picked, sample_coreset
from mctmstat.design.checks import least_rows
from mctmstat.design.dataset import Sample
from mctmstat.design.design import Design, columns_of
from mctmstat.design.options import MARGIN_OPTIONS
from mctmstat.design.plan import Plan
from mctmstat.design.selection import Counts
from mctmstat.design.separation import check_separation
from mctmstat.design.settle import build_design
from mctmstat.formulas.parsing import split_formulas
from mctmstat.inference.information import Information
from mctmstat.likelihood import RowLikelihood
from mctmstat.model.model import Model
from mctmstat.responses.response import split_censoring
from mctmstat.results.coreset import Coreset
from mctmstat.rows.rows import Pool, Rows
from mctmstat.solvers.estimate import estimate
from mctmstat.tables.fingerprints import Fingerprint
from mctmstat.tables.table import Table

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
        pool = Pool.of_all(rows)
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
    given = dict(given)
    if "auto" in (
        given["basis"].values() if isinstance(given.get("basis"), Mapping) else [given.get("basis")]
    ):
        if not isinstance(own.options.basis, Mapping):  # as it is once "auto" has chosen
            raise MctmError('basis="auto" needs all the rows. Give it to build_coreset.')
        given = {name: value for name, value in given.items() if name not in ("basis", "order")}
    for name in ("weights", "weight_type", "cluster", "missing"):
        if name in given and not np.array_equal(given.pop(name), getattr(own.options, name)):
            raise MctmError(f"{name} is settled when a coreset is built. Give it to build_coreset, not here.")
    if formula == own.formula and not given:
        return coreset

    table = Table(coreset._data)
    responses = [split_censoring(factor)[1][0].text for factor, _ in split_formulas(formula, table.names)]
    for name in MARGIN_OPTIONS:  # an option by response keeps the coreset's value for the others
        lent, new = getattr(own.options, name), given.get(name, {})
        if isinstance(new, Mapping) and (new or isinstance(lent, Mapping)):
            by_response = lent if isinstance(lent, Mapping) else dict.fromkeys(responses, lent)
            given[name] = {r: by_response[r] for r in responses if r in by_response} | dict(new)
    options = replace(own.options, **given)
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
    check_separation(design.model, sample.rows)
    _check_same_population(coreset, design, sample.counts.used)
    rows = replace(sample.rows, draws=coreset._rows.draws)
    return replace(coreset, _rows=rows, _design=replace(design, options=options))


def _check_same_population(coreset: Coreset, design: Design, usable: int) -> None:
    own, counts = coreset._design, coreset._counts
    if usable < len(coreset):
        raise MctmError(
            f"{len(coreset) - usable} of the coreset's rows lack a value that this model needs, so it does "
            "not stand for this model's rows. Build a coreset with this formula."
        )
    if counts.incomplete and (unused := set(columns_of(own.expressions.values())) - set(design.columns)):
        warn(
            f"The coreset stands for the {counts.used:,} rows that are also complete in "
            f"{listing(sorted(unused))}, which this model does not use. For all of this model's rows, build "
            "a coreset with this formula."
        )
    if learnt := [
        t for t, e in design.expressions.items() if t not in own.expressions and (e.levels or e.states)
    ]:
        warn(
            f"The coreset was not built for {listing(learnt)}, so levels and ranges come from its few rows, "
            "and rare levels may be absent. Build a coreset with this formula."
        )
