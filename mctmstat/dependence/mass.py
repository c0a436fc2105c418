"""What a family tells the likelihood: each row's loss in its scores, with derivatives.

A loss is minus a log density or a log probability. A "direction" is a way in which a row's scores can move:
each response's score, and then the width of each response that has intervals with two ends.

Values for each row are (rows,). A batch of parameters makes them (replicates, rows), written `...`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from mctmstat.common.arrays import Array


class SecondOrder(NamedTuple):
    """The second derivatives of the loss."""

    scores: Array  # each row's, (directions, directions, rows); without the rows if they all share them
    mixed: list[Array]  # for each direction, the Hessian's block (family's parameters, its margin's)
    own: Array  # the Hessian's block (family's parameters, family's parameters)


class Mass(Protocol):
    """The loss of some rows, at the family's parameters."""

    @property
    def loss(self) -> Array:
        """Each row's loss, (...)."""

    @property
    def pull(self) -> Array:
        """Each row's derivatives in the directions, (directions, ...)."""

    def row_gradients(self) -> Array:
        """Each row's derivatives in the family's parameters, (parameters, rows). Not for a batch."""

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        """The `pull`, and the weighted sum of the row gradients in the shape of the parameters."""

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        """From each direction's derivatives in its margin's parameters, times the weights: (those, rows).

        Not for a batch.
        """


class Penalty(Protocol):
    """A part of the loss that is no likelihood, for each unit of weight, in all the model's parameters."""

    @property
    def value(self) -> Array:
        """A scalar, or (replicates,)."""

    def gradient(self) -> Array:
        """In the shape of the parameters."""

    def hessian(self) -> Array:
        """(parameters, parameters). Not for a batch."""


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

    @property
    def low(self) -> Array:
        """The lower ends, (responses, cases, rows). An exact score's ends are equal."""
        return self.z + self.open_below[:, None]

    @property
    def high(self) -> Array:
        """The upper ends, (responses, cases, rows)."""
        return self.z + self.widths + self.open_above[:, None]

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
        return replace(self, patterns=patterns, **cut)
