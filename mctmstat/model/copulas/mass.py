"""What a family tells the likelihood: each row's loss in its scores, with derivatives.

A row's "mass" is its density, its probability, or the product of both if it has exact scores and intervals.
Its loss is minus the log of that. A "direction" is a way in which a row's scores can move: each response's
score, and then the width of each response that has intervals with two ends.

Values for each row are (rows,). A batch of parameters makes them (replicates, rows), written `...`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.intervals import log_interval, scaled_density

EXACT, INTERVAL, MISSING = range(3)  # the ways in which a value is observed


class SecondOrder(NamedTuple):
    """The second derivatives of the loss."""

    scores: Array  # each row's, (directions, directions, rows); without the rows if they all share them
    mixed: list[Array]  # for each direction, the Hessian's block (family's parameters, its margin's)
    family: Array  # the Hessian's block (family's parameters, family's parameters)


class Mass(Protocol):
    """The loss of some rows, at the family's parameters."""

    @property
    def loss(self) -> Array:
        """Each row's loss, (...)."""

    @property
    def by_scores(self) -> Array:
        """The gradient of each row's loss in the directions, (directions, ...)."""

    def row_gradients(self) -> Array:
        """Each row's derivatives in the family's parameters, (parameters, rows). Not for a batch."""

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        """The `by_scores`, and the weighted sum of the row gradients in the shape of the parameters."""

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        """The second derivatives. Not for a batch.

        `weighted_jacobians` are each direction's derivatives in its margin's parameters, times the weights:
        (those parameters, rows).
        """


class Penalty(Protocol):
    """A part of the loss that is no likelihood, for each unit of weight, in all the model's parameters."""

    @property
    def value(self) -> Array:
        """The penalty: a scalar, or (replicates,)."""

    def gradient(self) -> Array:
        """Its gradient, in the shape of the parameters."""

    def hessian(self) -> Array:
        """Its Hessian, (parameters, parameters). Not for a batch."""


@dataclass(frozen=True, eq=False)
class SummedPenalty:
    """A `Penalty` that is the sum of two."""

    first: Penalty
    second: Penalty

    @property
    def value(self) -> Array:
        return np.asarray(self.first.value + self.second.value)

    def gradient(self) -> Array:
        return self.first.gradient() + self.second.gradient()

    def hessian(self) -> Array:
        return self.first.hessian() + self.second.hessian()


class Pattern(NamedTuple):
    """Rows that are observed in the same way."""

    rows: Array  # their places
    responses: Array  # the observed ones, exact ones first
    exact: int  # how many of them are exact

    @property
    def has_intervals(self) -> bool:
        return self.exact < len(self.responses)


def patterns_of(exact: Array, missing: Array) -> list[Pattern]:
    """The rows, grouped by these masks (responses, rows). Any other value is an interval."""
    ways = np.where(exact, EXACT, np.where(missing, MISSING, INTERVAL))
    ways = np.ascontiguousarray(ways.T, dtype=np.int8)  # (rows, responses)
    patterns = []
    for rows in _groups_of_equal_rows(ways):
        exact_ones = np.flatnonzero(ways[rows[0]] == EXACT)
        intervals = np.flatnonzero(ways[rows[0]] == INTERVAL)
        patterns.append(Pattern(rows, np.r_[exact_ones, intervals], len(exact_ones)))
    return patterns


def _groups_of_equal_rows(codes: Array) -> list[Array]:
    """The places of each distinct row of `codes`, which is `(rows, responses)` of bytes in C order."""
    keys = codes.view(f"V{codes.shape[1]}")[:, 0]  # a row's bytes as one value, which is quick to sort
    _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
    by_group = np.argsort(groups, kind="stable")
    return np.split(by_group, np.cumsum(counts)[:-1])


@dataclass(frozen=True, eq=False)
class Boxes:
    """Scores that are known exactly, to an interval, or not at all.

    A "case" is a replicate, or a direction of differencing. Without a batch there is one.
    """

    z: Array  # at the first finite end, (responses, cases, rows)
    widths: Array  # likewise; zero but for intervals with two ends
    open_below: Array  # -inf where an interval has no lower end, and else zero: (responses, rows)
    open_above: Array  # likewise +inf
    two_ended: Array  # a mask, (responses, rows)
    widened: list[int]  # the responses whose widths are directions
    patterns: list[Pattern]
    tightness: Array  # a guess at each interval's log probability, (responses, rows)
    lattice: str = "fine"  # on which the loss of three or more intervals is integrated
    slight: Array | None = None  # a mask (responses, rows) of the intervals that are small point masses

    @property
    def low(self) -> Array:
        """The lower ends, (responses, cases, rows). An exact score's ends are equal."""
        return self.z + self.open_below[:, None]

    @property
    def high(self) -> Array:
        """The upper ends, (responses, cases, rows)."""
        return self.z + self.widths + self.open_above[:, None]

    def ends_of(self, rows: Array) -> tuple[Array, Array]:
        """The `low` and `high` of the rows at these places."""
        z = self.z[..., rows]
        return z + self.open_below[:, None, rows], z + self.widths[..., rows] + self.open_above[:, None, rows]

    def incomplete(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """For each pattern that is not all exact: its rows, and its exact, boxed and unknown responses.

        The unknown ones are the boxed ones, and then the missing.
        """
        size = len(self.z)
        for rows, observed, n_exact in self.patterns:
            if n_exact < size:
                boxed = observed[n_exact:]
                missing = np.setdiff1d(np.arange(size), observed)
                yield rows, observed[:n_exact], boxed, np.r_[boxed, missing]

    @cached_property
    def alone(self) -> tuple[Array, Array]:
        """The derivatives of standard normal losses: (directions, rows) and (directions, directions, rows).

        In a score's direction the first is its mean within its interval, and the second 1 less its variance.
        """
        low = self.low[:, 0]
        high = self.high[:, 0]
        is_exact = (low == high) & ~self.two_ended
        log_probabilities = np.where(is_exact, 0, log_interval(low, high))
        at_low = scaled_density(low, -log_probabilities)
        at_high = scaled_density(high, -log_probabilities)
        low_term = np.where(np.isinf(low), 0, low) * at_low
        high_term = np.where(np.isinf(high), 0, high) * at_high

        size = len(low)
        first = [*np.where(is_exact, low, at_low - at_high)]
        second = np.zeros((size + len(self.widened), size + len(self.widened), low.shape[1]))
        of_scores = (at_low - at_high) ** 2 - low_term + high_term
        second[range(size), range(size)] = np.where(is_exact, 1, of_scores)
        for width, j in enumerate(self.widened, start=size):
            has_width = self.two_ended[j]
            first.append(-at_high[j] * has_width)
            second[width, width] = (at_high[j] ** 2 + high_term[j]) * has_width
            second[width, j] = second[j, width] = second[width, width] - at_low[j] * at_high[j] * has_width
        return np.array(first), second

    def at_means(self) -> "Boxes":
        """The boxes with the mean of each slight interval as an exact score, which costs far less."""
        if self.slight is None or not self.slight.any():
            return self
        cells = self.slight.nonzero()
        low, high = self.low[:, 0][cells], self.high[:, 0][cells]
        log_probabilities = log_interval(low, high)
        z = self.z.copy()
        z[:, 0][cells] = scaled_density(low, -log_probabilities) - scaled_density(high, -log_probabilities)
        two_ended = self.two_ended & ~self.slight
        below, above = (np.where(self.slight, 0, ends) for ends in (self.open_below, self.open_above))
        is_exact = ~(two_ended | np.isinf(below) | np.isinf(above))
        return replace(
            self,
            z=z,
            widths=self.widths * ~self.slight[:, None],
            open_below=below,
            open_above=above,
            two_ended=two_ended,
            patterns=patterns_of(is_exact, np.isinf(below) & np.isinf(above)),
            slight=None,
        )

    def repeated(self, count: int) -> "Boxes":
        """With each case so many times."""
        return replace(self, z=np.repeat(self.z, count, axis=1), widths=np.repeat(self.widths, count, axis=1))

    def of_rows(self, places: Array) -> "Boxes":
        """The boxes of the rows at these distinct places."""
        new_places = np.full(self.z.shape[-1], -1)
        new_places[places] = np.arange(len(places))
        patterns = []
        for pattern in self.patterns:
            members = new_places[pattern.rows]
            if (members >= 0).any():
                patterns.append(pattern._replace(rows=members[members >= 0]))
        by_row = ("z", "widths", "open_below", "open_above", "two_ended", "tightness")
        cut = {name: getattr(self, name).take(places, axis=-1) for name in by_row}
        cut["slight"] = None if self.slight is None else self.slight.take(places, axis=-1)
        return replace(self, patterns=patterns, **cut)
