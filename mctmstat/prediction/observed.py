"""New data as a fit reads it: with its responses censored, missing and truncated."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import BadRows, MctmError
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.features import Features, chunk_rows
from mctmstat.estimation.likelihood.general import plain_state
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.variables import entries_of
from mctmstat.inputs.responses.bounds import Bounds
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.table import Table
from mctmstat.model.model import Model
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.new_rows import NewRows


def says_how_observed(table: Table, response: Response) -> bool:
    """Whether the response may be censored, and the table has the columns that say where it is."""
    return response.censoring is not None and all(
        name in table.names for name in response.without_entry.columns
    )


def count_censored(design: Design, table: Table, response: Response) -> int:
    """How many of the response's values the table marks as censored."""
    if not says_how_observed(table, response):
        return 0
    try:
        low, high, _ = bounds_in(design, table, response)
    except MctmError:  # columns that cannot be read mark nothing
        return 0
    return int(np.count_nonzero((low != high) & (np.isfinite(low) | np.isfinite(high))))


def bounds_in(design: Design, table: Table, response: Response) -> Bounds:
    """What each of the table's rows says of the response."""
    try:
        return response.bounds(design.read(table, response.columns), len(table))
    except BadRows as fault:
        raise fault.naming(table.index) from None


def with_censoring(new: NewRows, design: Design, table: Table, responses: list[int]) -> NewRows:
    """The rows with the bounds of these responses. A row that says nothing of one is unusable."""
    ends = np.array([new.rows.responses] * 2)
    for j in responses:
        low, high, _ = bounds_in(design, table, design.responses[j].without_entry)
        ends[:, j] = low[new.usable], high[new.usable]
    rows = replace(new.rows, bounds=ends)
    return replace(new, rows=rows).only(np.logical_and.reduce(rows.known[responses]))


def observed_rows(design: Design, table: Table) -> tuple[NewRows, Array]:
    """The rows with all their covariates, and a mask (responses, the table's rows) of those present."""
    bounds = [bounds_in(design, table, response) for response in design.responses]
    new = NewRows.read(design, table, [], set(range(len(design.blocks))))
    present = [
        response.present(design.read(table, response.columns), len(table)) for response in design.responses
    ]
    ends = np.array([[bound.low for bound in bounds], [bound.high for bound in bounds]])[..., new.usable]
    entries = entries_of(bounds)
    rows = replace(new.rows, responses=ends[0], bounds=ends)
    if entries is not None:
        rows = replace(rows, entries=entries[:, new.usable])
    massed = [j for j, margin in enumerate(design.model.margins) if len(margin.mass_values)]
    return replace(new, rows=design.model.with_intervals(rows, massed)), np.array(present)


def row_log_likelihoods(design: Design, params: Array, newdata: Any) -> pd.Series:
    """Each row's log-likelihood, as in fitting. It is NaN for a row that a fit would drop."""
    table = Table(newdata, "newdata")
    new, present = observed_rows(design.reading_draws(table), table)
    enough = np.any if design.options.missing == "integrate" else np.all
    new = new.only(enough(present, axis=0)[new.usable])
    rows = new.rows
    model = replace(design.model, inexact=design.model.truncated or not rows.exact.all())
    possible = np.flatnonzero(can_occur(model, rows, tuple(range(len(present)))))
    values = np.full(len(rows), -np.inf)
    with np.errstate(all="ignore"):  # far out, a probability may underflow
        chunks = rows[possible].chunks(chunk_rows(model.size + len(present) ** 3))
        values[possible] = np.concatenate([[], *(_log_likelihoods(model, params, chunk) for chunk in chunks)])
    return pd.Series(new.spread(values), table.index, name="loglik")


def _log_likelihoods(model: Model, params: Array, rows: Rows) -> Array:
    if model.groups:  # each row is predicted alone
        return Conditional.of(model, params, tuple(range(len(model.margins))), (), rows).log_likelihood()
    return -plain_state(Features.of(model, rows), params).row_losses()


def can_occur(model: Model, rows: Rows, responses: tuple[int, ...]) -> Array:
    """A mask (rows,) of where each of these responses has a density, or its interval a probability."""
    possible = np.ones(len(rows), dtype=bool)
    for j in responses:
        margin = model.margins[j]
        if rows.bounds is None:
            possible &= margin.can_be(rows.responses[j])
        else:
            low, high = rows.bounds[:, j]
            has_width = margin.position(low) < margin.position(high)
            possible &= np.where(low == high, margin.can_be(low), has_width)
    return possible
