"""Draws of what rows do not say exactly, given all that they do say."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import CHUNK_ROWS, Rows
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.inexact import InexactState
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.factors import like_labels
from mctmstat.inputs.responses import Censored, Interval
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.tables.table import Table
from mctmstat.model.groups.within import within
from mctmstat.model.model import Model
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.observed import observed_rows

INVERSES: dict[str, Any] = {  # of a response's code
    "_column0": lambda y: y,
    "ordered(_column0)": lambda y: y,
    "log(_column0)": np.exp,
    "log(_column0 + 1)": np.expm1,
    "log(1 + _column0)": np.expm1,
    "log1p(_column0)": np.expm1,
    "log2(_column0)": np.exp2,
    "log10(_column0)": lambda y: 10**y,
    "sqrt(_column0)": np.square,
}


def known_values(model: Model, rows: Rows) -> Array:
    """The responses (responses, rows), with NaN where a row does not tell the value."""
    if rows.bounds is None:
        return rows.responses
    low, high = rows.bounds
    values = np.where(low == high, low, np.nan)
    for j, margin in enumerate(model.margins):
        if margin.is_discrete:
            values[j] = np.where(rows.known[j], np.where(np.isfinite(high[j]), high[j], low[j] + 1), np.nan)
        for mass, *ends in zip(
            margin.mass_values, *margin.intervals(margin.mass_values, margin.mass_values), strict=True
        ):
            values[j, (low[j] == ends[0]) & (high[j] == ends[1])] = mass
    return values


def completed_values(model: Model, params: Array, rows: Rows, responses: tuple[int, ...], rng: Any) -> Array:
    """As `known_values`, with a draw in each place where one of these responses is censored or missing."""
    values = known_values(model, rows).copy()
    model = replace(model, inexact=True, truncated=False)
    with np.errstate(all="ignore"):
        boxes = InexactState(Features.of(model, rows), params).boxes
        scores = model.family.completed_scores(params[model.family_slice], boxes, rows, rng)
    assert rows.bounds is not None
    for j in responses:
        places = np.flatnonzero(np.isnan(values[j]))
        if len(places):
            law = Conditional.of(model, params, (j,), (), rows[places])
            values[j, places] = law.from_noise(scores[None, j, places])[0].clip(*rows.bounds[:, j, places])
    return values


def imputed_tables(design: Design, draws: Array, data: Any, rng: np.random.Generator) -> pd.DataFrame:
    """The table once for each draw of the parameters (imputations, params), with its gaps filled."""
    table = Table(data)
    whole = table.take(np.arange(len(table)))
    new, present = observed_rows(design, table)
    is_missing = ~present[:, new.usable]
    places = np.flatnonzero(is_missing.any(axis=0))
    if design.model.groups and (new.rows.covariates[design.model.groups.block][:, places] < 0).any():
        raise MctmError("Some gaps are in groups that the fit has not seen. Fit those groups' rows too.")
    everyone = tuple(range(len(design.responses)))
    copies = []
    for drawn in draws:
        values = np.full(present.shape, np.nan)
        model, params, rows = within(design.model, drawn, new.rows[places], rng)
        for span in spans(len(places), CHUNK_ROWS):
            found = completed_values(model, params, rows[span], everyone, rng)
            values[:, np.flatnonzero(new.usable)[places[span]]] = np.where(
                is_missing[:, places[span]], found, np.nan
            )
        copy = whole.copy()
        for response, own in zip(design.responses, values, strict=True):
            if not np.isnan(own).all():
                _fill(copy, design, response, own)
        copies.append(copy)
    labels = whole.index.to_flat_index()
    index = pd.MultiIndex.from_arrays(
        [np.repeat(np.arange(len(draws)), len(labels)), np.tile(labels, len(draws))],
        names=["imputation", whole.index.name or "row"],
    )
    return pd.concat(copies).set_axis(index)


def _fill(frame: pd.DataFrame, design: Design, response: Response, values: Array) -> None:
    """Write a response's values (rows,) into its columns, wherever they are not NaN."""
    table = Table(frame)
    places = np.flatnonzero(~np.isnan(values))
    labels = np.asarray(response.labelled(values[places]))
    code = (
        "_column0"
        if response.levels and response.value.code.startswith("ordered(_column0,")
        else response.value.code.removeprefix("np.")
    )
    others = [own for own in response.expressions.values() if own is not response.value]
    if code not in INVERSES or not all(own.is_plain for own in others):  # so it gets a column of its own
        observed, _ = observed_rows(design, table)
        spread = observed.spread(known_values(design.model, observed.rows)[design.responses.index(response)])
        spread[places] = values[places]
        frame[f"{response.name} (imputed)"] = response.labelled(spread) if response.levels else spread
        return
    new = {response.value.columns[0]: INVERSES[code](labels)}
    if isinstance(response, Interval):
        new[response.upper.columns[0]] = labels
    elif isinstance(response, Censored):
        new[response.event.columns[0]] = np.ones(len(places), dtype=bool)
    for name, own in new.items():
        place = table.names.index(table.names.spelt(name))
        frame.isetitem(place, _with(table.series(name), places, own))


def _with(column: pd.Series, places: Array, values: Array) -> Any:
    """The column with other values at some places, in its own type if that can hold them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        written = column.array.copy()
        written[places] = like_labels(column.cat.categories, values.tolist())
        return written
    is_number = column.dtype.kind in "fiu"
    written = column.to_numpy(float if is_number else object, copy=True, na_value=np.nan)
    written[places] = values
    if column.dtype.kind in "iu" and not (written % 1 > 0).any():
        return pd.array(written, column.dtype)
    return written if is_number else pd.Series(written).infer_objects().array
