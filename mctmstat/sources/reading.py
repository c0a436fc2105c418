"""From any data, in memory or not, to a design and its sample."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError
from mctmstat.design.dataset import Sample, encode, read_table
from mctmstat.design.design import Design
from mctmstat.design.options import UNSAVED_WEIGHTS, Options
from mctmstat.design.plan import Plan
from mctmstat.design.selection import Selection
from mctmstat.design.settle import build_design
from mctmstat.sources.part_survey import Limits
from mctmstat.sources.parts import Part, Source
from mctmstat.sources.readers import open_source
from mctmstat.sources.rows import SourceRows
from mctmstat.sources.survey import Survey
from mctmstat.tables.fingerprints import Fingerprint
from mctmstat.tables.table import Table, refuse_unknown_column

LIMITS = Limits(exact_values=2**18, uniform_rows=20_000)


def read_new(
    formula: Any, data: Any, options: Options, scope: Mapping[str, Any], progress: bool | None
) -> tuple[Design, Sample]:
    if isinstance(data, str) and not isinstance(formula, str | Sequence):
        raise MctmError("The formula comes first, and the data second.")
    source = open_source(data, progress)
    if source is None:
        table = Table(data)
        return build_design(Plan(formula, options, table.names, scope), table)
    plan = Plan(formula, options, source.names, scope)
    survey = _survey(source, plan)
    counts = survey.tally.counts(options)
    uniform = survey.witnesses.uniform
    design, rows = survey.settle(plan, uniform, np.full(len(uniform), counts.used / len(uniform)))
    rows = rows.reweighted(rows.weights * (len(uniform) / counts.used))
    return design, Sample(SourceRows(source, design, counts, survey, rows), counts, survey.tally.fingerprint)


def read_again(design: Design, data: Any) -> Sample:
    """The data's rows under a design that is already settled."""
    source = open_source(data, progress=None)
    if source is None:
        return read_table(design, data)
    survey = _survey(source, design)
    counts = survey.tally.counts(design.options)
    uniform = survey.with_factors(design, survey.witnesses.uniform)
    rows = encode(design, Selection.of(Table(uniform), design))
    return Sample(SourceRows(source, design, counts, survey, rows), counts, survey.tally.fingerprint)


def read_same(design: Design, data: Any, fingerprint: Fingerprint, problem: str) -> Sample:
    """As `read_again`, for data that must hold the rows with this fingerprint."""
    if design.options.weights is UNSAVED_WEIGHTS:
        raise MctmError("The weights were an array, which is not saved. Refit with the weights as a column.")
    try:
        sample = read_again(design, data)
    except MctmError as error:
        raise MctmError(f"{problem} {error}") from None
    if sample.fingerprint != fingerprint:
        raise MctmError(problem)
    return sample


def _survey(source: Source, formulas: Plan | Design) -> Survey:
    check_weights_are_a_column(formulas.options)
    for name in formulas.columns:
        if name not in source.names:
            refuse_unknown_column(name, source.names)
    survey = source.total(partial(_survey_part, formulas), formulas.columns)
    if survey is None:
        raise MctmError("The data has no rows.")
    return survey


def _survey_part(formulas: Plan | Design, part: Part) -> Survey:
    return Survey.of(formulas, LIMITS, *part)


def check_weights_are_a_column(options: Options) -> None:
    if not (options.weights is None or isinstance(options.weights, str)):
        raise MctmError("For data that is read in parts, weights must be the name of a column.")
