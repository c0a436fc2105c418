"""Types and small array helpers that every layer shares."""

import secrets
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mctmstat.core.errors import MctmError

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None


def generator(seed: Seed) -> np.random.Generator:
    """The random generator for a caller's `seed` argument."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise MctmError(f"seed must be a non-negative int or a numpy Generator, not {seed!r}.") from None


def generator_and_seed(seed: Seed) -> tuple[np.random.Generator, int | None]:
    """The generator for a caller's `seed`, and a number that gives it again. A Generator has none."""
    if seed is None:
        seed = secrets.randbelow(10**9)
    return generator(seed), int(seed) if isinstance(seed, int | np.integer) else None


def spans(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def row_products(left: Array, right: Array) -> Array:
    """Every row of `left` times every row of `right`, the rows of `right` changing fastest.

    The shapes are (a, n) and (b, n), and the result's is (a * b, n).
    """
    products = left[:, None] * right[None]
    return products.reshape(len(left) * len(right), left.shape[-1])


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """`matrix @ diag(weights) @ matrix.T` for non-negative weights, as BLAS's faster symmetric product.

    `matrix` is (columns, rows), `weights` is (rows,), and the result is (columns, columns).
    """
    # Weights of 1 need no scaled copy, unless that copy is what turns the matrix into floats.
    if matrix.dtype == float and (weights == 1).all():
        return matrix @ matrix.T
    scaled = matrix * np.sqrt(weights)
    return scaled @ scaled.T


def whitener(gram: Array, tolerance: float = 1e-11) -> Array:
    """A matrix W with `W @ gram @ W.T = I`.

    `gram` is (columns, columns), and W is (rank, columns). A direction is left out if its eigenvalue is at
    most `tolerance` times the largest.
    """
    values, vectors, scale = _scaled_eigensystem(gram)
    kept = values > tolerance * values.max(initial=0)
    directions = vectors[:, kept] / np.sqrt(values[kept])
    return directions.T / scale


def rough_whitener(gram: Array, most: int, tolerance: float = 1e-11) -> tuple[Array, int]:
    """A matrix of `most` rows or fewer that gives about the lengths that `whitener` does; and the rank.

    It is for a sample's `gram`. A direction that the sample lacks is not left out, but counts as very long.
    """
    values, vectors, scale = _scaled_eigensystem(gram)
    least = tolerance * values.max(initial=1)
    # The symmetric root, since a projection of the eigenvectors would differ between processors.
    matrix = (vectors / np.sqrt(np.maximum(values, least))) @ vectors.T / scale
    if len(matrix) > most:  # a random projection, the same at every call
        directions, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((len(matrix), most)))
        matrix = np.sqrt(len(matrix) / most) * directions.T @ matrix
    return matrix, max(int(np.count_nonzero(values > least)), 1)


def _scaled_eigensystem(gram: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and eigenvectors after scaling to a unit diagonal, which removes units; and the scales."""
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return values, vectors, scale


def inclusion_probabilities(sizes: Array, count: float) -> Array:
    """Probabilities `(rows,)` in proportion to `sizes` `(rows,)`, capped at 1, that add up to `count`."""
    if count >= len(sizes):
        return np.ones(len(sizes))
    capped = np.zeros(len(sizes), dtype=bool)
    while True:
        remaining = count - capped.sum()
        probabilities = sizes * (remaining / sizes[~capped].sum())
        if (probabilities[~capped] <= 1).all():
            return np.minimum(probabilities, 1)
        capped = probabilities > 1


def is_same(first: Any, second: Any) -> bool:
    """Whether two of a caller's values are equal: numbers, text, or any lists, arrays and dicts of them."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(is_same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(is_same, first, second))
    are_floats = np.asarray(first).dtype.kind == np.asarray(second).dtype.kind == "f"
    return bool(np.array_equal(first, second, equal_nan=are_floats))
