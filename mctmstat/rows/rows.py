"""Data as the model sees it."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, Protocol, TypeAlias

import numpy as np

from mctmstat.common.arrays import Array, spans

Sums: TypeAlias = tuple[Any, ...]

# Few enough rows for one margin's basis to stay in cache, and enough to hide Python's overhead.
CHUNK_ROWS = 4096


def add_up(parts: Iterable[Sums]) -> Sums:
    return reduce(lambda left, right: tuple(map(operator.add, left, right)), parts)


class AnyRows(Protocol):
    """Rows in memory, or in a source that is read again for every pass."""

    def __len__(self) -> int: ...

    @property
    def weight(self) -> float: ...

    def total(self, function: Callable[["Rows"], Sums], size: int = CHUNK_ROWS) -> Sums: ...

    def thinned(self, most: int) -> "Rows": ...

    def pool(self, shares: Callable[["Rows"], Array], count: float, entropy: int, size: int) -> "Pool": ...


@dataclass(frozen=True, eq=False)
class Rows:
    """Encoded rows. Every array has the rows on its last axis, so that one variable is contiguous."""

    responses: Array
    covariates: tuple[Array, ...]  # one matrix for each distinct right-hand side
    weights: Array
    clusters: Array | None = None  # a code for each group
    levels: tuple[Array, ...] = ()  # codes of each factor, so that a coreset can keep rare levels
    draws: Array | None = None  # in a sampled coreset, 1 / the relative variance of each weight
    bounds: Array | None = None  # [low or high, response, row] of inexact responses; equal where exact

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def weight(self) -> float:
        return float(self.weights.sum())

    @property
    def known(self) -> Array:
        """Which responses are not missing."""
        if self.bounds is None:
            return np.ones(self.responses.shape, dtype=bool)
        return np.isfinite(self.bounds[0]) | np.isfinite(self.bounds[1])

    @property
    def exact(self) -> Array:
        return self.known if self.bounds is None else self.bounds[0] == self.bounds[1]

    def of_responses(self, places: list[int]) -> "Rows":
        return replace(
            self,
            responses=self.responses[places],
            bounds=None if self.bounds is None else self.bounds[:, places],
        )

    def __getitem__(self, which: slice | Array) -> "Rows":
        def cut(array: Array) -> Array:
            return array[..., which] if isinstance(which, slice) else array.take(which, axis=-1)

        return Rows(
            cut(self.responses),
            tuple(map(cut, self.covariates)),
            cut(self.weights),
            None if self.clusters is None else cut(self.clusters),
            tuple(map(cut, self.levels)),
            None if self.draws is None else cut(self.draws),
            None if self.bounds is None else cut(self.bounds),
        )

    def chunks(self, size: int) -> Iterator["Rows"]:
        return (self[span] for span in spans(len(self), size))

    def total(self, function: Callable[["Rows"], Sums], size: int = CHUNK_ROWS) -> Sums:
        """Map a function over chunks and add up its results. Every pass over the data goes through here."""
        return add_up(map(function, self.chunks(size)))

    def thinned(self, most: int) -> "Rows":
        """At most so many rows, spread over the whole table in a way that no cycle in it can follow."""
        if len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), most, replace=False))]

    def reweighted(self, weights: Array) -> "Rows":
        return replace(self, weights=weights)

    def pool(self, shares: Callable[["Rows"], Array], count: float, entropy: Any, size: int) -> "Pool":
        """Keep each row with probability `count` times its share, or 1 if that is less."""
        own = np.concatenate([shares(chunk) for chunk in self.chunks(size)])
        keys = np.random.default_rng(entropy).random(len(self)) / own
        places = np.flatnonzero(keys < count)
        return Pool(
            self[places],
            own[places],
            keys[places],
            places,
            [np.bincount(c, self.weights) for c in self.levels],
        )

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        def join(values: Any) -> Any:
            if isinstance(values[0], tuple):
                return tuple(map(join, zip(*values, strict=True)))
            return None if values[0] is None else np.concatenate(values, axis=-1)

        return cls(*(join([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True, eq=False)
class Pool:
    """Rows drawn independently, from which any smaller such draw can be had without another pass."""

    rows: Rows
    shares: Array
    keys: Array  # a row is in the draw for every count above its key
    places: Array  # among the rows in memory, or in the source
    level_weights: list[Array]  # over all the rows
    table: Any = None  # the rows as they were read, from a source

    @staticmethod
    def of_all(rows: AnyRows) -> "Pool":
        """Every row, in memory."""
        return rows.pool(lambda chunk: chunk.weights, np.inf, 0, CHUNK_ROWS)

    def draw(self, count: float) -> tuple[Array, Rows]:
        """Places in the pool, and their rows with unbiased weights."""
        places = np.flatnonzero(self.keys < count)
        rows, chances = self.rows[places], np.minimum(count * self.shares[places], 1)
        with np.errstate(divide="ignore"):
            return places, replace(rows, weights=rows.weights / chances, draws=1 / (1 - chances))
