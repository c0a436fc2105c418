"""What a file may hold. Every fit and coreset passes through here before it is written.

Of a coreset's rows it holds the model's columns and those asked for, without labels of rows or clusters.
Without a coreset it holds nothing that belongs to one row or cluster, but for random intercepts.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, quiet
from mctmstat.coresets.record import CoresetRecord
from mctmstat.inference.checks.verdicts import OK, Check
from mctmstat.inference.degrees import DegreesLog
from mctmstat.inference.jackknife import Jackknife
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.options import UNSAVED_WEIGHTS
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.tables.labels import label_key
from mctmstat.inputs.tables.names import Names, refuse_unknown_column
from mctmstat.inputs.tables.table import Table
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.summary import summarize

FEW_COLUMNS = "One from a source, a stream or a file may have only its model's columns."


def redacted(record: FitRecord | CoresetRecord, keep: Any) -> FitRecord | CoresetRecord:
    """A copy with only what may be saved. `keep` names further columns of a coreset's rows."""
    keep = () if keep is None else keep
    names = [str(name) for name in keep] if pd.api.types.is_list_like(keep) else [str(keep)]
    return _fit(record, names) if isinstance(record, FitRecord) else _coreset(record, names)


def _fit(fit: FitRecord, keep: list[str]) -> FitRecord:
    diagnostics = replace(fit.diagnostics, others=list(map(_check, fit.diagnostics.others)))
    information = replace(fit.information, clusters=None)
    jackknife = fit.lasting_jackknife
    if fit.coreset is None:
        if keep:
            raise MctmError("keep names columns of a coreset's rows, and this fit has none. Leave it out.")
        saved = replace(fit, design=_design(fit.design), known_llf=fit.llf)
        jackknife = jackknife and _without_units(jackknife, fit)
    else:
        coreset = _coreset(fit.coreset, keep)
        saved = replace(fit, design=coreset.design, coreset=coreset, known_llf=fit.llf)
        if coreset.calibration is not None:
            information = coreset.calibration.information
    saved = replace(saved, asked_cov_type=fit.cov_type)
    # Under covariates `typical` holds values of single rows, so the table made from it is saved instead.
    if fit.model.family.covariates:
        diagnostics = replace(diagnostics, typical=np.empty(0))
        saved.remember(tails=fit.tails)
    saved.remember(information=information, diagnostics=diagnostics, jackknife=jackknife)
    return saved


def _check(check: Check) -> Check:
    """A median at one row can show that row's covariates. So it is rounded, unless the summary prints it."""
    if not (check.subject.endswith("farthest median") and check.verdict == OK):
        return check
    fitted, size = (float(f"{number:.2g}") for number in (check.fitted, check.size))
    return replace(check, fitted=fitted, size=size, finding="", advice="")


def _without_units(jackknife: Jackknife, fit: FitRecord) -> Jackknife:
    """The jackknife with the degrees of freedom that the summary needs, in place of its units."""
    log = DegreesLog(jackknife.units)
    logged = replace(fit, asked_cov_type="jackknife", known_llf=fit.llf)
    logged.remember(information=fit.information, diagnostics=fit.diagnostics, tails=fit.tails)
    logged.remember(jackknife=replace(jackknife, units=log))
    with quiet():  # they are for whoever reads the summary
        summarize(logged)
    return replace(jackknife, units=log.table(fit.model.size))


def _design(design: Design) -> Design:
    if not isinstance(design.options.weights, np.ndarray):
        return design
    return replace(design, options=replace(design.options, weights=UNSAVED_WEIGHTS))


def _coreset(coreset: CoresetRecord, keep: list[str]) -> CoresetRecord:
    design = coreset.design
    data = _columns(coreset, keep)
    saved = replace(coreset, design=_design(design), data=data)
    if coreset.rows.clusters is None:
        return saved

    # Clusters are numbered as they come: first those of the rows, then the others that a calibration knows.
    numbers, codes = pd.factorize(coreset.rows.clusters)
    if design.options.cluster not in (None, *keep, *columns_of(design.expressions.values())):
        data[design.options.cluster] = numbers
        saved = replace(saved, hides_ids=True)
    saved = replace(saved, rows=replace(coreset.rows, clusters=numbers.astype(np.uint64)))
    calibration = coreset.calibration
    if calibration is None or calibration.information.clusters is None:
        return saved
    leading = calibration.information.clusters
    leading = replace(leading, codes=_numbered_after(codes, leading.codes))
    information = replace(calibration.information, clusters=leading)
    return replace(saved, calibration=replace(calibration, information=information))


def _numbered_after(known: Array, codes: Array) -> Array:
    """Each code's place among the known ones, or a new number."""
    numbers, _ = pd.factorize(np.concatenate([known, codes]))
    return numbers[len(known) :].astype(np.uint64)


def _columns(coreset: CoresetRecord, keep: list[str]) -> pd.DataFrame:
    """The rows' columns that are saved, indexed by position, with only the categories that are needed."""
    table = Table(coreset.data)
    for name in keep:
        if name not in table.names:
            refuse_unknown_column(name, Names(table.names, advice=FEW_COLUMNS), "The coreset")
        if name == coreset.design.options.cluster and coreset.hides_ids:
            raise MctmError(f"The coreset no longer has the ids in {name!r}, so it cannot keep them.")
    wanted = set(map(table.names.spelt, [*coreset.design.columns, *keep]))
    data = table.take(np.arange(len(table)), [name for name in table.names if name in wanted])
    for name, column in data.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = column.cat.categories
            is_needed = categories.isin(column.dropna()) | categories.map(label_key).isin(
                _level_keys(coreset.design, name)
            )
            data[name] = column.cat.remove_categories(categories[~is_needed])
    return data.set_axis(coreset.positions)


def _level_keys(design: Design, column: str) -> list[Any]:
    """Those of a column's levels that the model holds anyway."""
    levels: list[Any] = []
    for expression in design.expressions.values():
        names = Names(expression.columns)
        if column in names:
            levels += (expression.levels or []) + expression.orders.get(names.spelt(column), [])
    return list(map(label_key, levels))
