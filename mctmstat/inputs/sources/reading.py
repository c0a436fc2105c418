"""From any data, in memory or not, to a first pass, or to the rows of a known design."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.core.threads import blas_for
from mctmstat.inputs.design.dataset import Dataset, encode, read_table
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.first_pass import FirstPass
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.design.options import UNSAVED_WEIGHTS, Options
from mctmstat.inputs.design.overview import Overview
from mctmstat.inputs.design.plan import Plan
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.design.variables import Variables
from mctmstat.inputs.sources.part_survey import Limits
from mctmstat.inputs.sources.parts import Source
from mctmstat.inputs.sources.readers import open_source
from mctmstat.inputs.sources.rows import SourceRows
from mctmstat.inputs.sources.survey import Survey
from mctmstat.inputs.tables.fingerprints import Fingerprint
from mctmstat.inputs.tables.names import refuse_unknown_column
from mctmstat.inputs.tables.table import Table

LIMITS = Limits(exact_values=2**18, uniform_rows=20_000)


def read_new(
    formula: Any, data: Any, options: Options, scope: Mapping[str, Any], progress: bool | None = None
) -> FirstPass:
    """Read data for the first time. `scope` has the caller's variables, which a formula may use."""
    if isinstance(data, str) and not isinstance(formula, str | Sequence):
        raise MctmError("The formula comes first, and the data second.")
    with blas_for(0):
        source = open_source(data, progress)
        if source is not None:
            return _pass_over_source(Plan.of(formula, options, source.names, scope), source)
        table = Table(data)
        return _pass_over_table(Plan.of(formula, options, table.names, scope), table)


def _pass_over_table(plan: Plan, table: Table) -> FirstPass:
    variables = Variables.read(plan, table)
    selection = variables.selection
    selection.column_sums(table).warn_of_totals()
    overview = Overview.of_rows(variables)

    def dataset_of(design: Design, rows: Rows) -> Dataset:
        rows = overview.counts.in_blocks(rows, selection.kept)
        counts = overview.counts.with_blocks_of(rows)
        return Dataset(rows, counts, selection.tally.fingerprint, table.data, selection.kept)

    return FirstPass(variables, overview, dataset_of)


def _pass_over_source(plan: Plan, source: Source) -> FirstPass:
    survey = _survey(source, plan)
    counts = survey.tally.counts(plan.options)
    uniform = survey.kept.uniform
    boost = counts.used / len(uniform)

    def dataset_of(design: Design, at_hand: Rows) -> Dataset:
        sample = at_hand[: len(uniform)]
        rows = SourceRows(source, design, counts, survey, sample.reweighted(sample.weights / boost))
        return Dataset(rows, counts, survey.tally.fingerprint)

    variables, overview = survey.first_pass(plan, uniform, np.full(len(uniform), boost))
    return FirstPass(variables, overview, dataset_of)


def read_again(design: Design, data: Any) -> Dataset:
    """The data's rows under a known design."""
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
    if not fingerprint.admits(dataset.fingerprint):
        raise MctmError(problem)
    return dataset


def _survey(source: Source, formulas: Formulas) -> Survey:
    formulas.check_no_groups(
        "Reading the data in parts", "Read its columns into one table, as with pd.read_parquet."
    )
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
