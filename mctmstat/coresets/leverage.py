"""Leverage scores of the stacked bases and covariates.

The paper's matrix B repeats this stack in blocks, so it has the same scores and is never built.
"""

import numpy as np

from mctmstat.common.arrays import Array, weighted_gram, whitener
from mctmstat.likelihood import RowLikelihood
from mctmstat.likelihood.fast import FastLikelihood
from mctmstat.likelihood.features import Features, chunk_rows
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows

RIDGE = 0.01  # added to the Gram matrix after scaling it to a unit diagonal


def stack(features: Features) -> Array:
    model = features.model
    parts = dict.fromkeys([*(margin.scale for margin in model.margins), model.dependence])
    others = [part(features.rows) for part in parts if part]
    matrix = np.concatenate([features.stack, *others]) if others else features.stack
    if features.censoring:  # a row that is observed in a rare way matters too
        return np.concatenate([matrix, np.isinf(features.censoring.low), np.isinf(features.censoring.high)])
    return matrix


def leverage_map(full: RowLikelihood, ridge: float = 0.0) -> Array:
    """The matrix whose product with a row's stack has that row's scaled leverage as its squared length."""
    model = full.model
    if isinstance(full, FastLikelihood):
        gram = full.totals.gram
    else:
        (gram,) = full.rows.total(
            lambda chunk: (weighted_gram(stack(Features.of(model, chunk)), chunk.weights),),
            chunk_rows(model.lambdas.start),
        )
    return whitener((gram + ridge * np.diag(np.diag(gram))) / full.weight)


def squared_lengths(matrix: Array, columns: Array) -> Array:
    """Of the mapped columns, in single precision: sampling probabilities need few digits."""
    mapped = matrix.astype(np.float32) @ columns.astype(np.float32)
    return np.einsum("kn,kn->n", mapped, mapped).astype(float)


def leverages(model: Model, matrix: Array, rows: Rows) -> Array:
    """Each row's leverage for one unit of its weight, times the total weight. Their mean is `len(matrix)`."""
    chunks = rows.chunks(chunk_rows(model.lambdas.start))
    return np.concatenate([squared_lengths(matrix, stack(Features.of(model, chunk))) for chunk in chunks])
