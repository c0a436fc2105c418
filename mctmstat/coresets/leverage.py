"""Leverage scores of the stacked bases and covariates.

A row with the stack v has the leverage `v' inv(G) v` for each unit of its weight, where G is the weighted
Gram matrix of all rows' stacks. The paper's matrix B repeats this stack in blocks, so it has the same scores
and is never built.
"""

import numpy as np

from mctmstat.common.arrays import Array, weighted_gram, whitener
from mctmstat.likelihood import RowLikelihood
from mctmstat.likelihood.fast import FastLikelihood
from mctmstat.likelihood.features import Features, chunk_rows
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows


def stack(features: Features) -> Array:
    """The bases, each distinct block of covariates, and marks of infinite ends, as `(stacked, rows)`."""
    model = features.model
    scales = [margin.scale for margin in model.margins]
    distinct = dict.fromkeys([*scales, model.family.covariates])
    extras = [covariates(features.rows) for covariates in distinct if covariates]
    if features.censoring:  # a row that is observed in a rare way matters too
        extras.append(np.isinf(features.censoring.low))
        extras.append(np.isinf(features.censoring.high))
    if not extras:
        return features.stack
    return np.concatenate([features.stack, *extras])


def leverage_map(full: RowLikelihood, ridge: float = 0.0) -> Array:
    """A matrix `(rank, stacked)` that whitens the stacks.

    The squared length of its product with a row's stack is that row's leverage, scaled as in `leverages`.
    """
    gram = _gram(full)
    ridged = gram + ridge * np.diag(np.diag(gram))
    return whitener(ridged / full.weight)


def _gram(full: RowLikelihood) -> Array:
    """The weighted Gram matrix `(stacked, stacked)` of all rows' stacks."""
    if isinstance(full, FastLikelihood):
        return full.totals.gram
    model = full.model

    def chunk_gram(chunk: Rows) -> tuple[Array]:
        stacked = stack(Features.of(model, chunk))
        return (weighted_gram(stacked, chunk.weights),)

    (gram,) = full.rows.total(chunk_gram, chunk_rows(model.margins_size))
    return gram


def squared_lengths(matrix: Array, columns: Array) -> Array:
    """The squared lengths `(rows,)` of `matrix` `(rank, stacked)` times `columns` `(stacked, rows)`.

    They are computed in single precision: sampling probabilities need few digits.
    """
    mapped = matrix.astype(np.float32) @ columns.astype(np.float32)
    return np.einsum("kn,kn->n", mapped, mapped).astype(float)


def leverages(model: Model, matrix: Array, rows: Rows) -> Array:
    """Each row's leverage `(rows,)` for one unit of its weight, times the total weight.

    `matrix` comes from `leverage_map`. The leverages' mean is `len(matrix)`.
    """
    chunks = rows.chunks(chunk_rows(model.margins_size))
    return np.concatenate([squared_lengths(matrix, stack(Features.of(model, chunk))) for chunk in chunks])
