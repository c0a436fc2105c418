"""From any data, in memory or not, to a design and its rows."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError
from mctmstat.common.threads import blas_for
from mctmstat.design.dataset import Dataset, encode, read_table
from mctmstat.design.design import Design
from mctmstat.design.formulas import Formulas
from mctmstat.design.options import UNSAVED_WEIGHTS, Options
from mctmstat.design.overview import Overview
from mctmstat.design.plan import Plan
from mctmstat.design.selection import Selection
from mctmstat.design.settle import settle
from mctmstat.design.variables import Variables
from mctmstat.rows.rows import Rows
from mctmstat.sources.part_survey import Limits
from mctmstat.sources.parts import Source
from mctmstat.sources.readers import open_source
from mctmstat.sources.rows import SourceRows
from mctmstat.sources.survey import Survey
from mctmstat.tables.fingerprints import Fingerprint
from mctmstat.tables.names import refuse_unknown_column
from mctmstat.tables.table import Table

LIMITS = Limits(exact_values=2**18, uniform_rows=20_000)


def read_new(
    formula: Any, data: Any, options: Options, scope: Mapping[str, Any], progress: bool | None = None
) -> tuple[Design, Dataset]:
    """Settle a design on the data. `scope` has the caller's variables, which a formula may use."""
    if isinstance(data, str) and not isinstance(formula, str | Sequence):
        raise MctmError("The formula comes first, and the data second.")
    with blas_for(0):
        source = open_source(data, progress)
        if source is not None:
            return _settle_on_source(Plan.of(formula, options, source.names, scope), source)
        table = Table(data)
        return _settle_on_table(Plan.of(formula, options, table.names, scope), table)


def _settle_on_table(plan: Plan, table: Table) -> tuple[Design, Dataset]:
    variables = Variables.read(plan, table)
    variables.selection.column_sums(table).warn_of_totals()
    overview = Overview.of_rows(variables)
    design, rows = settle(variables, overview)
    selection = variables.selection
    return design, Dataset(rows, overview.counts, selection.tally.fingerprint, table.data, selection.kept)


def _settle_on_source(plan: Plan, source: Source) -> tuple[Design, Dataset]:
    survey = _survey(source, plan)
    counts = survey.tally.counts(plan.options)
    uniform = survey.kept.uniform
    boost = counts.used / len(uniform)

    def all_rows(design: Design, at_hand: Rows) -> SourceRows:
        sample = at_hand[: len(uniform)]
        return SourceRows(source, design, counts, survey, sample.reweighted(sample.weights / boost))

    variables, overview = survey.first_pass(plan, uniform, np.full(len(uniform), boost))
    design, rows = settle(variables, overview, all_rows)
    return design, Dataset(rows, counts, survey.tally.fingerprint)


def read_again(design: Design, data: Any) -> Dataset:
    """The data's rows under a design that is already settled."""
    source = open_source(data, progress=None)
    if source is None:
        return read_table(design, data)
    survey = _survey(source, design)
    counts = survey.tally.counts(design.options)
    uniform = Table(survey.with_factors(design, survey.kept.uniform))
    sample = encode(design, Selection.of(uniform, design))
    return Dataset(SourceRows(source, design, counts, survey, sample), counts, survey.tally.fingerprint)


def read_same(design: Design, data: Any, fingerprint: Fingerprint, problem: str) -> Dataset:
    """As `read_again`, for data that must hold the rows with this fingerprint. If not, `problem` is said."""
    if design.options.weights is UNSAVED_WEIGHTS:
        raise MctmError("The weights were an array, which is not saved. Refit with the weights as a column.")
    try:
        dataset = read_again(design, data)
    except MctmError as error:
        raise MctmError(f"{problem} {error}") from None
    if dataset.fingerprint != fingerprint:
        raise MctmError(problem)
    return dataset


def _survey(source: Source, formulas: Formulas) -> Survey:
    check_weights_are_a_column(formulas.options)
    for name in formulas.columns:
        if name not in source.names:
            refuse_unknown_column(name, source.names)
    survey = source.total(partial(Survey.of, formulas, LIMITS), formulas.columns)
    if survey is None:
        raise MctmError("The data has no rows.")
    return survey


def check_weights_are_a_column(options: Options) -> None:
    if not (options.weights is None or isinstance(options.weights, str)):
        raise MctmError("For data that is read in parts, weights must be the name of a column.")
