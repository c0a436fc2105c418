"""Encoded rows of data, the sums over them, and random pools of them."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.progress import steps

Sums: TypeAlias = tuple[Any, ...]  # what a function gives for some rows; each item can be added

# Few enough rows for one margin's basis to stay in cache, and enough to hide Python's overhead.
CHUNK_ROWS = 4096
PASS = ("A pass over the rows", "chunks")  # as a progress bar calls it
READ_NUMBERS = 2**24  # of a source, that may be held in memory for many passes
PROBED_ROWS, PROBED_REPEATS = 20_000, 0.02  # repeats in such a sample make it pay to search all the rows


class Weighed(NamedTuple):
    """What a chunk gives to a pool."""

    shares: Array  # (rows,)
    sums: Sums = ()  # any that the same pass can give


def _add_items(left: Sums, right: Sums) -> Sums:
    return tuple(map(operator.add, left, right))


def add_up(parts: Iterable[Sums]) -> Sums:
    """The sum of tuples, item by item."""
    return reduce(_add_items, parts)


class AnyRows(Protocol):
    """Rows in memory, in a source that is read again for every pass, or a view of those.

    `Rows` describes each method.
    """

    def __len__(self) -> int: ...

    @property
    def weight(self) -> float: ...

    def total(self, function: Callable[["Rows"], Sums], size: int = CHUNK_ROWS) -> Sums: ...

    def thinned(self, most: int) -> "Rows": ...


@runtime_checkable
class DataRows(AnyRows, Protocol):
    """The data's own, from which a coreset can be drawn."""

    def pool(self, weigh: Callable[["Rows"], Weighed], count: float, entropy: int, size: int) -> "Pool": ...


@dataclass(frozen=True, eq=False)
class Rows:
    """Encoded rows. Every array has the rows on its last axis, so that one variable is contiguous."""

    responses: Array  # (responses, rows)
    covariates: tuple[Array, ...]  # (columns, rows) for each distinct right-hand side; of smooths, the inputs
    weights: Array  # (rows,)
    clusters: Array | None = None  # (rows,): the code of each row's group
    levels: tuple[Array, ...] = ()  # (rows,) of codes for each factor, so that a coreset can keep rare levels
    draws: Array | None = None  # (rows,): in a sampled coreset, 1 / the relative variance of each weight
    bounds: Array | None = None  # (2, responses, rows): low and high ends if any is inexact; equal if exact
    entries: Array | None = None  # (responses, rows): what each had to pass for its row to be seen; or -inf
    axes: Array | None = None  # (axes, rows): the untransformed covariates, for the checks of fit
    strata: Array | None = None  # (rows,): the code of each row's stratum in a survey

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def weight(self) -> float:
        """The rows' total weight."""
        return float(self.weights.sum())

    @property
    def known(self) -> Array:
        """A mask, of shape (responses, rows), of the values that are not missing."""
        if self.bounds is None:
            return np.ones(self.responses.shape, dtype=bool)
        return np.isfinite(self.bounds[0]) | np.isfinite(self.bounds[1])

    @property
    def exact(self) -> Array:
        """A mask, of shape (responses, rows), of the values that are observed exactly."""
        if self.bounds is None:
            return self.known
        return self.bounds[0] == self.bounds[1]

    def of_responses(self, places: list[int]) -> "Rows":
        """The same rows, with only the responses at these places."""
        bounds = self.bounds
        if bounds is not None:
            bounds = bounds[:, places]
        entries = None if self.entries is None else self.entries[places]
        return replace(self, responses=self.responses[places], bounds=bounds, entries=entries)

    def at_entry(self) -> "Rows":
        """The rows as they were known when they entered: censored at each entry, and otherwise missing."""
        assert self.entries is not None
        return replace(
            self, bounds=np.array([self.entries, np.full_like(self.entries, np.inf)]), entries=None
        )

    def __getitem__(self, which: slice | Array) -> "Rows":
        """The rows in a slice, or at an array of positions. A boolean mask does not work."""

        def cut(array: Array) -> Array:
            if isinstance(which, slice):
                return array[..., which]
            return array.take(which, axis=-1)

        return Rows(
            cut(self.responses),
            tuple(map(cut, self.covariates)),
            cut(self.weights),
            clusters=None if self.clusters is None else cut(self.clusters),
            levels=tuple(map(cut, self.levels)),
            draws=None if self.draws is None else cut(self.draws),
            bounds=None if self.bounds is None else cut(self.bounds),
            entries=None if self.entries is None else cut(self.entries),
            axes=None if self.axes is None else cut(self.axes),
            strata=None if self.strata is None else cut(self.strata),
        )

    def chunks(self, size: int) -> Iterator["Rows"]:
        """Consecutive views of at most `size` rows."""
        return (self[span] for span in spans(len(self), size))

    def total(self, function: Callable[["Rows"], Sums], size: int = CHUNK_ROWS) -> Sums:
        """Map a function over chunks and add up its results. Every pass over the data goes through here."""
        with closing(steps(list(spans(len(self), size)), *PASS)) as chunks:  # also after an interrupt
            return add_up(function(self[span]) for span in chunks)

    def thinned(self, most: int) -> "Rows":
        """At most so many rows, in their order, and the same ones at every call.

        They are drawn at random, because a fixed step could follow a cycle in the table.
        """
        return self if len(self) <= most else self[self.thinned_places(most)]

    def thinned_places(self, count: int) -> Array:
        """The places of the `thinned` rows."""
        return np.sort(np.random.default_rng(0).choice(len(self), count, replace=False))

    def representative_places(self, j: int, count: int) -> Array:
        """Those of so many rows, each of which stands for the same weight."""
        # Rows at equal steps of weight through the order of response j cover its covariates' effects evenly.
        if count == 1:
            return np.zeros(1, dtype=int)
        order = np.argsort(self.responses[j], kind="stable")
        cumulative = np.cumsum(self.weights[order])
        steps = (np.arange(count) + 0.5) / count * cumulative[-1]
        return order[np.searchsorted(cumulative, steps)]

    def by_pattern(self, is_point: Array | bool = False) -> "Rows":
        """In an order that gives a chunk few patterns of intervals and gaps. Some may count as points."""
        if self.bounds is None:
            return self
        return self[np.lexsort(np.vstack([self.known, self.exact | is_point]))]

    def distinct(self) -> "Rows":
        """Each distinct row once, with the weight of all its copies, and without clusters or levels.

        Their order does not depend on that of the rows.
        """
        order, is_new = self._sorted_by_value()
        starts = np.flatnonzero(is_new)
        bare = Rows(self.responses, self.covariates, self.weights, bounds=self.bounds, entries=self.entries)
        return bare[order[starts]].reweighted(np.add.reduceat(self.weights[order], starts))

    @property
    def may_have_repeats(self) -> bool:
        """Whether a sample has many, or the rows are so few that a search costs little."""
        if len(self) <= PROBED_ROWS:
            return True
        return len(self.thinned(PROBED_ROWS).distinct()) < (1 - PROBED_REPEATS) * PROBED_ROWS

    def originals(self) -> tuple[Array, Array]:
        """The place of one copy of each distinct row, and for every row its number among those."""
        order, is_new = self._sorted_by_value()
        numbers = np.empty(len(self), dtype=np.intp)
        numbers[order] = np.cumsum(is_new) - 1
        return order[is_new], numbers

    def _sorted_by_value(self) -> tuple[Array, Array]:
        """The order, and in that order a mask of the rows that differ from the one before."""
        if sum(map(len, self.covariates)) > len(self.responses):  # those matter only where responses tie
            order = np.lexsort(self.responses[::-1])
            if np.diff(self.responses[:, order]).any(axis=0).all():
                return order, np.ones(len(self), dtype=bool)
        parts = [self.responses, *self.covariates, *(() if self.bounds is None else self.bounds)]
        if self.entries is not None:
            parts.append(self.entries)
        columns = [column for part in parts for column in part]
        order = np.lexsort(columns[::-1])
        is_new = np.arange(len(self)) == 0
        for column in columns:
            in_order = column[order]
            is_new[1:] |= in_order[1:] != in_order[:-1]
        return order, is_new

    def has_values_of(self, other: "Rows") -> bool:
        """Whether they have the same responses and covariates."""
        pairs = [(self.responses[self.known], other.responses[other.known])]
        pairs += zip(self.covariates, other.covariates, strict=True)
        return all(
            own.shape == theirs.shape and np.allclose(own, theirs, 1e-9, 1e-12) for own, theirs in pairs
        )

    def reweighted(self, weights: Array) -> "Rows":
        """The same rows with other weights, of shape (rows,)."""
        return replace(self, weights=weights)

    def pool(self, weigh: Callable[["Rows"], Weighed], count: float, entropy: Any, size: int) -> "Pool":
        """Keep each row with probability `count` times its share, or 1 if that is less.

        `weigh` gives the shares of a chunk of at most `size` rows. `entropy` is the seed.
        """
        rng = np.random.default_rng(entropy)
        kept = []
        sums = None
        for span in steps(list(spans(len(self), size)), *PASS):
            shares, chunk_sums = weigh(self[span])
            sums = chunk_sums if sums is None else _add_items(sums, chunk_sums)
            keys = rng.random(len(shares)) / shares
            within = np.flatnonzero(keys < count)
            kept.append((span.start + within, shares[within], keys[within]))
        places, shares, keys = map(np.concatenate, zip(*kept, strict=True))
        level_weights = [np.bincount(codes, self.weights) for codes in self.levels]
        return Pool(self[places], shares, keys, places, level_weights, sums=sums or ())

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        """The rows of all the parts, one after another."""
        joined = {}
        for field in fields(cls):
            values = [getattr(part, field.name) for part in parts]
            joined[field.name] = _join_field(values)
        return cls(**joined)


@dataclass(frozen=True, eq=False)
class View:
    """Some rows, as a function makes them of each chunk of others."""

    rows: AnyRows
    of_chunk: Callable[[Rows], Rows]
    count: int
    weight: float

    def __len__(self) -> int:
        return self.count

    def total(self, function: Callable[[Rows], Sums], size: int = CHUNK_ROWS) -> Sums:
        of_chunk = self.of_chunk  # a pass's function must not hold `self`
        return self.rows.total(lambda chunk: function(of_chunk(chunk)), size)

    def thinned(self, most: int) -> Rows:
        return self.of_chunk(self.rows.thinned(most))


def rows_that_fit(rows: AnyRows) -> int:
    """How many of a source's rows may be held in memory."""
    one = rows.thinned(1)
    numbers_per_row = 3 * len(one.responses) + sum(map(len, one.covariates)) + len(one.levels) + 2
    return READ_NUMBERS // numbers_per_row


def read_sample(rows: AnyRows, share: float = 1.0) -> Rows:
    """This share of the rows, at random and in memory. It takes a pass, unless they are there already."""
    if isinstance(rows, Rows):
        return rows.thinned(math.ceil(share * len(rows)))
    (parts,) = rows.total(lambda chunk: ([chunk.thinned(math.ceil(share * len(chunk)))],), 16 * CHUNK_ROWS)
    return Rows.joined(parts)


def without_repeats(rows: AnyRows) -> AnyRows:
    """The distinct rows, if that saves much or costs little. Rounded data has many repeats."""
    return rows.distinct() if isinstance(rows, Rows) and rows.may_have_repeats else rows


def _join_field(values: Any) -> Any:
    """Join the parts' values of one field of `Rows`: all arrays, all tuples of arrays, or all None."""
    if values[0] is None:
        return None
    if isinstance(values[0], tuple):
        return tuple(_join_field(arrays) for arrays in zip(*values, strict=True))
    return np.concatenate(values, axis=-1)


@dataclass(frozen=True, eq=False)
class Pool:
    """Rows drawn independently, from which any smaller such draw can be had without another pass."""

    rows: Rows
    shares: Array  # (rows,)
    keys: Array  # (rows,): a row is in the draw for every count above its key
    places: Array  # (rows,): positions among the rows in memory, or in the source
    level_weights: list[Array]  # (levels,) for each factor, over all the rows and not only the pool's
    table: Any = None  # the rows as they were read, from a source
    sums: Sums = ()  # over all the rows, from the same pass

    @staticmethod
    def of_all(rows: DataRows) -> "Pool":
        """A pool of every row, in memory."""
        return rows.pool(lambda chunk: Weighed(chunk.weights), np.inf, 0, CHUNK_ROWS)

    def draw(self, count: float) -> tuple[Array, Rows]:
        """The draw for `count`: its places in the pool, of shape (drawn rows,), and its rows.

        Each weight is divided by the row's chance to be drawn, which makes sums unbiased.
        """
        places = np.flatnonzero(self.keys < count)
        rows = self.rows[places]
        chances = np.minimum(count * self.shares[places], 1)
        with np.errstate(divide="ignore"):  # a certain row's weight has no variance
            weights = rows.weights / chances
            draws = 1 / (1 - chances)
        return places, replace(rows, weights=weights, draws=draws)
