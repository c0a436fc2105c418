"""Leverage scores of the stacked bases and covariates.

A row with the stack v has the leverage `v' inv(G) v` for each unit of its weight, where G is the weighted
Gram matrix of all rows' stacks. The paper's matrix B repeats this stack in blocks, so it has the same scores
and is never built.
"""

import numpy as np

from mctmstat.core.arrays import Array, rough_whitener, weighted_gram, whitener
from mctmstat.core.factored import Matrix, stacked
from mctmstat.core.rows import AnyRows, Rows
from mctmstat.estimation.likelihood import RowLikelihood
from mctmstat.estimation.likelihood.censoring import Censoring
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.features import Features, chunk_rows, stack_at
from mctmstat.model.model import Model

# On many rows G comes from a sample of this many, or of more for a wide model.
SAMPLE_ROWS = 8_000
SAMPLE_ROWS_PER_COLUMN = 100
LEAST_SAVING = 10  # the data must have so many times the sample's rows
PROJECTED = 24  # dimensions of a random projection, which errs by about a quarter in a squared length
HEAVY = 0.1  # the leverage within the sample from which a row cannot be left to chance
MOST_MISJUDGED = 2  # the factor by which a sample's G may be off for an ordinary row


def stack(features: Features) -> Matrix:
    """The bases, each distinct block of covariates, and marks of infinite ends, as `(stacked, rows)`."""
    extras = _other_covariates(features.model, features.rows) + _marks(features.censoring)
    return stacked([features.stack, *extras]) if extras else features.stack


def _rough_stack(model: Model, rows: Rows) -> Array:
    """The `stack`, without the cost of slopes, and in single precision where that is faster."""
    censoring = Censoring.of(model, rows) if model.inexact else None
    if censoring:
        positions = list(censoring.anchor)
    else:
        positions = [
            margin.rough_position(y) for margin, y in zip(model.margins, rows.responses, strict=True)
        ]
    bases = stack_at(model, rows, positions)
    extras = _other_covariates(model, rows) + _marks(censoring)
    return np.concatenate([bases, *extras], dtype=np.float32) if extras else bases


def _marks(censoring: Censoring | None) -> list[Array]:
    """A row that is observed in a rare way matters too."""
    return [np.isinf(censoring.low), np.isinf(censoring.high)] if censoring else []


def _other_covariates(model: Model, rows: Rows) -> list[Array]:
    """Each distinct block of the scales and the dependence, `(columns, rows)`."""
    scales = [margin.scale for margin in model.margins]
    distinct = dict.fromkeys([*scales, model.family.covariates])
    return [covariates(rows) for covariates in distinct if covariates]


def leverage_map(full: RowLikelihood, ridge: float = 0.0) -> Array:
    """A matrix `(rank, stacked)` that whitens the stacks.

    The squared length of its product with a row's stack is that row's leverage, scaled as in `leverages`.
    """
    gram = full.totals.gram if isinstance(full, FastLikelihood) else stack_gram(full.model, full.rows)
    return whitener(_ridged(gram, ridge) / full.weight)


def _ridged(gram: Array, ridge: float) -> Array:
    return gram + ridge * np.diag(np.diag(gram))


def stack_gram(model: Model, rows: AnyRows) -> Array:
    """The weighted Gram matrix `(stacked, stacked)` of the rows' stacks."""

    def chunk_gram(chunk: Rows) -> tuple[Array]:
        return (weighted_gram(stack(Features.of(model, chunk)), chunk.weights),)

    (gram,) = rows.total(chunk_gram, chunk_rows(model.margins_size))
    return gram


def squared_lengths(matrix: Array, columns: Array) -> Array:
    """The squared lengths `(rows,)` of `matrix` `(rank, stacked)` times `columns` `(stacked, rows)`.

    They are computed in single precision: sampling probabilities need few digits.
    """
    mapped = matrix.astype(np.float32) @ columns.astype(np.float32, copy=False)
    return np.einsum("kn,kn->n", mapped, mapped).astype(float)


def leverages(model: Model, matrix: Array, rows: Rows) -> Array:
    """Each row's leverage `(rows,)` for one unit of its weight, times the total weight.

    `matrix` comes from `leverage_map`. The leverages' mean is `len(matrix)`.
    """
    chunks = rows.chunks(2 * chunk_rows(model.margins_size))  # numbers of half the size
    return np.concatenate([squared_lengths(matrix, _rough_stack(model, chunk)) for chunk in chunks])


def all_leverages(full: RowLikelihood, ridge: float = 0.0) -> Array:
    """The `leverages` of a likelihood's rows in memory. On many rows, they are right to a small factor."""
    model = full.model
    rows = full.rows
    assert isinstance(rows, Rows)
    size = max(SAMPLE_ROWS, SAMPLE_ROWS_PER_COLUMN * model.margins_size)
    if len(rows) < LEAST_SAVING * size:
        return leverages(model, leverage_map(full, ridge), rows)

    # A sample's Gram matrix suits the ordinary rows, and shows which rows are not.
    places = rows.thinned_places(size)
    boost = len(rows) / size
    sample_gram = _ridged(stack_gram(model, rows[places]), ridge) * boost / rows.weight
    rough_map, _ = rough_whitener(sample_gram, PROJECTED)
    with np.errstate(all="ignore"):  # an outlier may overflow
        found = leverages(model, rough_map, rows)
    is_light = found * rows.weights < HEAVY * rows.weight / boost
    if is_light.all():
        return found

    # A better matrix counts each of the heavy rows once.
    heavy = np.flatnonzero(~is_light)
    light = rows[places[is_light[places]]]
    if len(light) < size / 2:
        return leverages(model, leverage_map(full, ridge), rows)
    gram = stack_gram(model, rows[heavy]) + boost * stack_gram(model, light)
    better_map = whitener(_ridged(gram, ridge) / rows.weight)

    ratios = leverages(model, better_map, light) / leverages(model, whitener(sample_gram), light)
    if max(ratios.max(), 1 / ratios.min()) > MOST_MISJUDGED:
        return leverages(model, better_map, rows)
    found[heavy] = leverages(model, better_map, rows[heavy])
    return found
