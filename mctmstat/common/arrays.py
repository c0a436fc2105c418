"""Types and small array helpers that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mctmstat.common.errors import MctmError

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise MctmError(f"seed must be a non-negative int or a numpy Generator, not {seed!r}.") from None


def spans(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def row_products(left: Array, right: Array) -> Array:
    """Every row of `left` times every row of `right`, the rows of `right` changing fastest."""
    return (left[:, None] * right[None]).reshape(len(left) * len(right), left.shape[-1])


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """`matrix @ diag(weights) @ matrix.T` for non-negative weights, as BLAS's faster symmetric product."""
    unweighted = matrix.dtype == float and (weights == 1).all()
    scaled = matrix if unweighted else matrix * np.sqrt(weights)
    return scaled @ scaled.T


def whitener(gram: Array, tolerance: float = 1e-11) -> Array:
    """A matrix W with `W @ gram @ W.T = I`, which has a row for each direction that `gram` does not lack."""
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > tolerance * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale
