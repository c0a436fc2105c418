"""Tall matrices (height, rows) that are held as fixed maps of a few numbers in each row.

A spline has four B-splines that are not zero in a row, and a factor has one indicator. The solver's own
coordinates, increments and whitened columns, are dense. So sums over the rows are taken in the sparse
coordinates, and mapped once.
"""

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mctmstat.core.arrays import Array, weighted_gram

MOST_FILLED = 0.08  # the share of a sparse matrix beyond which BLAS is faster

Matrix: TypeAlias = Any  # an `Array`, or a `Factored`


@dataclass(frozen=True, eq=False)
class Band:
    """A matrix (size, rows) that is zero in each row but for some neighbouring entries."""

    first: Array  # the place of each row's first entry, (rows,)
    entries: Array  # (width, rows)
    size: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, len(self.first)

    def __mul__(self, factors: Array | float) -> "Band":
        return Band(self.first, self.entries * factors, self.size)

    @cached_property
    def by_row(self) -> Array:
        """The entries, (rows, width) in C order."""
        return np.stack(list(self.entries), axis=1)  # which is faster than a transposed copy

    @cached_property
    def as_sparse(self) -> sparse.csc_array:
        width, count = self.entries.shape
        places = np.empty((count, width), np.int32)
        for a in range(width):
            places[:, a] = self.first + a
        starts = np.arange(0, width * count + 1, width, dtype=np.int32)
        return sparse.csc_array((self.by_row.ravel(), places.ravel(), starts), self.shape)

    def combined(self, coefficients: Array) -> Array:
        """`coefficients @ band`, from (size,) to (rows,)."""
        terms = (coefficients[a:].take(self.first) * entries for a, entries in enumerate(self.entries))
        return reduce(operator.iadd, terms)

    def sums(self, weights: Array) -> Array:
        """`band @ weights`, from (rows,) to (size,)."""
        sums = np.zeros(self.size)
        for a, entries in enumerate(self.entries):
            sums[a:] += np.bincount(self.first, entries * weights, self.size - a)
        return sums

    def products(self, other: "Band") -> Array:
        """`band @ other.T`, (size, other size)."""
        own = self.as_sparse
        # A block of lines for each place at which the other's entries may start.
        places = own.indices + np.repeat((other.first * self.size).astype(np.int32), len(self.entries))
        spread = sparse.csc_array((own.data, places, own.indptr), (other.size * self.size, own.shape[1]))
        by_start = (spread @ other.by_row).reshape(other.size, self.size, -1)
        sums = np.zeros((other.size, self.size))
        for b in range(len(other.entries)):
            sums[b:] += by_start[: other.size - b, :, b]
        return sums.T


class Piece(NamedTuple):
    """`lift @ local`, as it adds to a matrix from the line `start` on."""

    local: Any  # (size, rows): a `Band`, a sparse array or a dense one
    lift: Array | None = None  # (lines, size); None for the identity
    start: int = 0

    @property
    def lines(self) -> slice:
        return slice(self.start, self.start + (self.local.shape[0] if self.lift is None else len(self.lift)))

    @property
    def is_dense(self) -> bool:
        return isinstance(self.local, np.ndarray)

    def lifted(self, local: Any) -> Any:
        return local if self.lift is None else self.lift @ local

    def combined(self, coefficients: Array) -> Array:
        """Its part of `coefficients @ matrix`."""
        own = coefficients[..., self.lines]
        if self.lift is not None:
            own = own @ self.lift
        if isinstance(self.local, Band) and own.ndim == 1:
            return self.local.combined(own)
        return (_as_operator(self.local).T @ own.T).T  # in the order in which sparse products come


@dataclass(frozen=True, eq=False)
class Factored:
    """The sum of some pieces. It takes those of an array's operators that a pass over the rows needs."""

    pieces: tuple[Piece, ...]

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    @classmethod
    def of(cls, matrix: Matrix) -> "Factored":
        return matrix if isinstance(matrix, Factored) else cls((Piece(matrix),))

    def __len__(self) -> int:
        return max(piece.lines.stop for piece in self.pieces)

    def __mul__(self, factors: Array | float) -> "Factored":
        """Times a number, or one for each row."""
        return Factored(tuple(piece._replace(local=piece.local * factors) for piece in self.pieces))

    def __neg__(self) -> "Factored":
        return self * -1.0

    def __sub__(self, other: "Factored") -> "Factored":
        """For two with the same pattern of zeros, such as a basis's values and its slopes."""
        pairs = zip(self.pieces, other.pieces, strict=True)
        return Factored(tuple(own._replace(local=_less(own.local, theirs.local)) for own, theirs in pairs))

    def __rmatmul__(self, coefficients: Array) -> Array:
        """From (height,) to (rows,), or likewise with one axis in front."""
        return reduce(operator.iadd, (piece.combined(coefficients) for piece in self.pieces))

    def __matmul__(self, weights: Array) -> Array:
        """From (rows,) to (height,)."""
        sums = np.zeros(len(self))
        for piece in self.pieces:
            local = piece.local.sums(weights) if isinstance(piece.local, Band) else piece.local @ weights
            sums[piece.lines] += piece.lifted(local)
        return sums

    def dense(self) -> Array:
        matrix = np.zeros((len(self), self.pieces[0].local.shape[1]), order="F")  # as sparse products come
        for piece in self.pieces:
            by_row = _as_operator(piece.local).T
            matrix[piece.lines] += (by_row if piece.lift is None else by_row @ piece.lift.T).T
        return matrix


def stacked(matrices: list[Matrix]) -> Matrix:
    """One below another. The result is dense if they all are."""
    if not any(isinstance(matrix, Factored) for matrix in matrices):
        return np.concatenate(matrices)
    pieces = []
    for matrix, start in zip(matrices, accumulate(map(len, matrices), initial=0), strict=False):
        pieces += [piece._replace(start=start + piece.start) for piece in Factored.of(matrix).pieces]
    return Factored(tuple(pieces))


def dense(matrix: Matrix) -> Array:
    return matrix.dense() if isinstance(matrix, Factored) else matrix


def row_sums(matrix: Matrix, weights: Array) -> Array:
    """The weighted sum of the rows, (..., height). Only a dense matrix takes a batch of weights."""
    return matrix @ weights if isinstance(matrix, Factored) else weights @ matrix.T


@dataclass(frozen=True, eq=False)
class Gram:
    """`matrix @ diag(weights) @ matrix.T` before the lifts. Those of a pass's chunks add up."""

    blocks: dict[tuple[int, int], Any]  # the upper ones, by sparse piece; the dense pieces share the last
    pieces: list[Piece]  # in that order, and without their rows

    @classmethod
    def of(cls, matrix: Matrix, weights: Array) -> "Gram":
        pieces = sorted(Factored.of(matrix).pieces, key=lambda piece: piece.is_dense)
        factors = [piece.local for piece in pieces if not piece.is_dense]
        factors = [own if isinstance(own, Band) else _as_operator(own) for own in factors]
        weighted = list(factors) if (weights == 1).all() else [factor * weights for factor in factors]
        blocks = {}
        if of_dense := [piece.local for piece in pieces if piece.is_dense]:
            last = len(factors)
            together = of_dense[0] if len(of_dense) == 1 else np.concatenate(of_dense)
            blocks[last, last] = weighted_gram(together, weights)
            if factors:
                weighted.append(np.asfortranarray(together * weights))  # the order that sparse products need
        for i, k in combinations_with_replacement(range(len(weighted)), 2):
            if i < len(factors):
                blocks[i, k] = _products(factors[i], weighted[k])
        return cls(blocks, [piece._replace(local=np.empty((piece.local.shape[0], 0))) for piece in pieces])

    def __add__(self, other: "Gram") -> "Gram":
        return Gram({key: block + other.blocks[key] for key, block in self.blocks.items()}, self.pieces)

    def matrix(self) -> Array:
        """(height, height)."""
        if len(self.pieces) == 1 and self.pieces[0].lift is None:
            return np.asarray(self.blocks[0, 0])
        groups = [[piece] for piece in self.pieces]
        last = max(k for _, k in self.blocks)
        groups[last:] = [self.pieces[last:]]
        half = np.zeros((_lines(self.pieces).stop,) * 2)
        for (i, k), block in self.blocks.items():
            lifted = _lifted(groups[k], _lifted(groups[i], block).T).T
            half[_lines(groups[i]), _lines(groups[k])] += lifted / 2 if i == k else lifted
        return half + half.T


def _lines(pieces: list[Piece]) -> slice:
    return slice(min(piece.start for piece in pieces), max(piece.lines.stop for piece in pieces))


def _lifted(pieces: list[Piece], local: Any) -> Array:
    """From (all the pieces' sizes, ...) to (their `_lines`, ...)."""
    if len(pieces) == 1:
        lifted = pieces[0].lifted(local)
        return lifted.toarray() if sparse.issparse(lifted) else lifted
    lines = _lines(pieces)
    lifted = np.zeros((lines.stop, local.shape[1]))
    ends = accumulate((len(piece.local) for piece in pieces), initial=0)
    for piece, (start, stop) in zip(pieces, pairwise(ends), strict=True):
        lifted[piece.lines] += piece.lifted(local[start:stop])
    return lifted[lines]


def _less(left: Any, right: Any) -> Any:
    if isinstance(left, Band):
        return Band(left.first, left.entries - right.entries, left.size)
    return left - right


def _as_operator(local: Any) -> Any:
    """The form in which a piece's numbers multiply fastest with other matrices."""
    if isinstance(local, Band):
        return local.as_sparse
    is_filled = sparse.issparse(local) and local.nnz > MOST_FILLED * np.prod(local.shape)
    return local.toarray() if is_filled else local


def _products(left: Any, right: Any) -> Any:
    """`left @ right.T`."""
    if isinstance(left, Band) and isinstance(right, Band):
        return left.products(right)
    return _as_operator(left) @ _as_operator(right).T
