"""Columns that others determine for a structural reason, so that a fit can go without them.

A `matrix` is (columns, rows).
"""

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array
from mctmstat.core.rank import determined_columns
from mctmstat.core.sizes import MAX_PARAMETERS, check_at_most

ALIASED = 1e-10  # the share of a column's variance below which the others are taken to explain it
RELATIONS = 3  # random mixes of all the linear relations, which a new row would not satisfy by chance
RELATION_SLACK = 1e-6  # in standard deviations of the column


def aliased_columns(
    matrix: Array, candidates: list[int], has_intercept: bool, held: Array | None = None
) -> list[int]:
    """The candidates that the other columns, the earlier candidates and the `held` columns determine."""
    if not candidates:
        return []
    is_used = np.asarray(matrix.any(axis=1))  # most columns of nested factors are not
    others = sorted(set(range(has_intercept, len(matrix))) - set(candidates))
    order = others + [place for place in candidates if is_used[place]]
    check_at_most("The number of columns", len(order), MAX_PARAMETERS)
    columns = matrix[order] if held is None else np.vstack([held, matrix[order]])
    if has_intercept:
        columns -= columns.mean(axis=1, keepdims=True)
    n_held = len(columns) - len(order)
    determined = set(determined_columns(columns @ columns.T, ALIASED))
    kept = {place for column, place in enumerate(order, n_held) if column not in determined}
    return [place for place in candidates if place not in kept]


def relations_of(matrix: Array, aliased: list[int]) -> Array:
    """Combinations (`RELATIONS`, columns) of the columns that are zero in all these rows.

    A new row in which one is not zero lies where the fit is undetermined.
    """
    sizes = np.sqrt(np.einsum("cn,cn->c", matrix, matrix) / matrix.shape[1])
    sizes[sizes == 0] = 1
    relations = np.zeros((RELATIONS, len(matrix)))
    relations[:, aliased] = np.random.default_rng(0).normal(size=(RELATIONS, len(aliased))) / sizes[aliased]
    kept = sorted(set(range(len(matrix))) - set(aliased))
    scaled = matrix[kept] / sizes[kept, None]
    coefficients, *_ = linalg.lstsq(scaled @ scaled.T, scaled @ (relations @ matrix).T)
    relations[:, kept] = -coefficients.T / sizes[kept]
    return relations


def holds(relations: Array, matrix: Array) -> Array:
    """A mask of the rows in which all the relations hold. An undefined row passes."""
    slack = RELATION_SLACK * (1 + np.abs(relations) @ np.abs(matrix))
    return np.asarray(~(np.abs(relations @ matrix) > slack).any(axis=0))
