"""Leverage scores of the stacked bases and covariates.

The paper's matrix B repeats this stack in blocks, so it has the same scores and is never built.
"""

import numpy as np

from mctmstat.arrays import Array, weighted_gram, whitener
from mctmstat.likelihood.features import Features, chunk_rows
from mctmstat.model.model import Model
from mctmstat.model.rows import Rows

RIDGE = 0.01  # added to the Gram matrix after scaling it to a unit diagonal


def stack(features: Features) -> Array:
    model = features.model
    parts = dict.fromkeys([*(margin.scale for margin in model.margins), model.dependence])
    others = [part(features.rows) for part in parts if part]
    return np.concatenate([features.stack, *others]) if others else features.stack


def leverage_map(model: Model, rows: Rows, ridge: float = 0.0) -> Array:
    """The matrix whose product with a row's stack has that row's leverage as its squared length."""
    (gram,) = rows.total(
        lambda chunk: (weighted_gram(stack(Features.of(model, chunk)), chunk.weights),),
        chunk_rows(model.lambdas.start),
    )
    return whitener(gram + ridge * np.diag(np.diag(gram)))


def squared_lengths(matrix: Array, columns: Array) -> Array:
    mapped = matrix @ columns
    return np.einsum("kn,kn->n", mapped, mapped)


def leverages(model: Model, rows: Rows, ridge: float = 0.0) -> Array:
    """Each row's leverage for one unit of its weight."""
    matrix, size = leverage_map(model, rows, ridge), chunk_rows(model.lambdas.start)
    return np.concatenate([squared_lengths(matrix, stack(Features.of(model, c))) for c in rows.chunks(size)])
