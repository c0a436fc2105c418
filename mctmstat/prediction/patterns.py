"""Rows in which different responses are exact, as where some lie at a point mass or are censored."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.model.copulas.family import Law


def equal_columns(matrix: Array) -> list[Array]:
    """The places of the columns of a matrix `(features, rows)`, in groups of equal ones."""
    if not len(matrix):
        return [np.arange(matrix.shape[1])]
    return places_by_number(np.unique(matrix, axis=1, return_inverse=True)[1])


def places_by_number(numbers: Array) -> list[Array]:
    """The places of the zeros, the ones, the twos and so on."""
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])


def patterns_of(is_exact: Array) -> list[tuple[Array, Array]]:
    """From a mask (responses, rows): each distinct column, with the places of the rows that have it."""
    if (is_exact == is_exact[:, :1]).all():
        return [(np.asarray(is_exact.all(axis=1)), np.arange(is_exact.shape[1]))]
    return [(is_exact[:, places[0]], places) for places in equal_columns(is_exact)]


@dataclass(frozen=True, eq=False)
class LawByPattern:
    """A `Law` that is made of one for each pattern of the given responses."""

    laws: list[Law]
    groups: Array  # (rows,): the place of each row's law
    places: Array  # (rows,): the row's place among that law's rows

    @classmethod
    def of(cls, laws: list[Law], members: list[Array]) -> "LawByPattern":
        """`members` are the places of each law's rows."""
        back = np.argsort(np.concatenate(members))
        groups = np.repeat(np.arange(len(laws)), list(map(len, members)))
        places = np.concatenate([np.arange(len(rows)) for rows in members])
        return cls(laws, groups[back], places[back])

    def __getitem__(self, rows: Array) -> "LawByPattern":
        return LawByPattern(self.laws, self.groups[rows], self.places[rows])

    def _gathered(self, function: Callable[[Law, Array], Array]) -> Array:
        """A function of each law and the places of its rows, put together along the last axis."""
        members = [np.flatnonzero(self.groups == group) for group in range(len(self.laws))]
        parts = [
            function(law[self.places[rows]], rows)
            for law, rows in zip(self.laws, members, strict=True)
            if len(rows)
        ]
        return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(members))]

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        return self._gathered(lambda law, rows: law.log_mass(low[:, rows], high[:, rows], exact))

    def log_probability(self, z: Array, above: bool) -> Array:
        return self._gathered(lambda law, rows: law.log_probability(z[:, rows], above))

    def from_noise(self, noise: Array) -> Array:
        return self._gathered(lambda law, rows: law.from_noise(noise[:, rows]))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._gathered(lambda law, rows: law.draw(len(rows), rng))
