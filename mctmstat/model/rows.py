"""Data as the model sees it."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from mctmstat.arrays import Array, spans

Sums: TypeAlias = tuple[Any, ...]

# Few enough rows for one margin's basis to stay in cache, and enough to hide Python's overhead.
CHUNK_ROWS = 4096


def add_up(parts: Iterable[Sums]) -> Sums:
    return reduce(lambda left, right: tuple(map(operator.add, left, right)), parts)


@dataclass(frozen=True, eq=False)
class Rows:
    """Encoded rows. Every array has the rows on its last axis, so that one variable is contiguous."""

    responses: Array
    covariates: tuple[Array, ...]  # one matrix for each distinct right-hand side
    weights: Array
    clusters: Array | None = None  # a code for each group
    levels: tuple[Array, ...] = ()  # codes of each factor, so that a coreset can keep rare levels
    draws: Array | None = None  # in a sampled coreset, 1 / the relative variance of each weight

    def __len__(self) -> int:
        return len(self.weights)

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
