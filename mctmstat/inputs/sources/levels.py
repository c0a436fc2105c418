"""The levels of a factor, or of a number with two values, as a source's parts show them. They add up."""

import graphlib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.tables.fingerprints import digests
from mctmstat.inputs.tables.labels import label_key


class Masked(NamedTuple):
    """Stands for a category that no row has had yet."""

    digest: int


def _masks(levels: Collection[Any]) -> dict[Any, Masked]:
    return dict(zip(levels, map(Masked, digests(levels).tolist()), strict=True))


@dataclass(frozen=True, eq=False)
class Levels:
    """A factor's levels, with their weights and what is known of their order."""

    weights: Counter[Any]
    pairs: frozenset[tuple[Any, Any]]  # of neighbours, in the orders that the parts declare
    ordered: bool  # whether that order is a ranking, and not just a listing

    @classmethod
    def of(cls, factor: FactorCall, weights: Array) -> "Levels":
        labels = factor.values
        present = labels.codes >= 0
        totals = np.bincount(labels.codes[present], weights[present], len(labels.categories))
        by_level = zip(labels.categories.tolist(), totals.tolist(), strict=True)
        used = Counter({level: total for level, total in by_level if total > 0})
        return cls(used, frozenset(pairwise(factor.declared_levels)), labels.ordered)

    def __add__(self, other: "Levels") -> "Levels":
        ordered = self.ordered or other.ordered
        own = list(self._named | set(self.weights))
        new = list((other._named | set(other.weights)).difference(own))
        if any(isinstance(level, str) for level in new):  # it may be a known one in another Unicode form
            keys = {label_key(level): level for level in own}
            other = other._renamed({level: keys.get(label_key(level), level) for level in new})
        pairs = [part.pairs for part in (self, other) if part.ordered == ordered]  # a ranking goes first
        return Levels(self.weights + other.weights, frozenset().union(*pairs), ordered)._unmasked()

    @property
    def _named(self) -> set[Any]:
        """The declared levels that are not masked."""
        return {level for pair in self.pairs for level in pair if not isinstance(level, Masked)}

    def masked(self) -> "Levels":
        """Without the names of unused categories. Their places stay, since later rows may have them."""
        return self._renamed(_masks(self._named - set(self.weights)))

    def _unmasked(self) -> "Levels":
        """With each masked category that some part has named restored."""
        if not any(isinstance(level, Masked) for pair in self.pairs for level in pair):
            return self
        masks = _masks(self._named | set(self.weights))
        return self._renamed({mask: level for level, mask in masks.items()})

    def _renamed(self, names: dict[Any, Any]) -> "Levels":
        pairs = ((names.get(earlier, earlier), names.get(later, later)) for earlier, later in self.pairs)
        weights = Counter({names.get(level, level): weight for level, weight in self.weights.items()})
        return replace(self, weights=weights, pairs=frozenset(pairs))

    def in_order(self, name: str, is_response: bool) -> list[Any]:
        """The levels as the parts declare them, and sorted where they leave it open.

        A response's ranking of text must not be open.
        """
        is_ranking = is_response and self.ordered
        must_be_complete = is_ranking and any(isinstance(level, str) for level in self.weights)
        order = None if must_be_complete else self._sorted_if_consistent()
        if order is None:
            order = self._declared_order(must_be_complete)
        if order is not None:
            return order
        if is_ranking:
            raise MctmError(
                f"The parts do not agree on one order for the levels of {name!r}. Give every part the same "
                f"categories, or write ordered({name}, [...])."
            )
        return sorted(self.weights, key=str)  # Parquet writers list a factor's levels as they meet them

    def _sorted_if_consistent(self) -> list[Any] | None:
        try:
            if all(earlier < later for earlier, later in self.pairs):
                return sorted(self.weights)
        except TypeError:  # text beside numbers
            pass
        return None

    def _declared_order(self, must_be_complete: bool) -> list[Any] | None:
        """An order that agrees with every part, if there is one."""
        sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter(dict.fromkeys(self.weights, ()))
        for earlier, later in sorted(self.pairs, key=str):
            sorter.add(later, earlier)
        try:
            order = list(sorter.static_order())
        except graphlib.CycleError:
            return None
        if must_be_complete and not self.pairs.issuperset(pairwise(order)):
            return None
        return [level for level in order if level in self.weights]


@dataclass(frozen=True, eq=False)
class TwoValues:
    """The weight of each value of a number, for as long as it has shown at most two."""

    weights: Counter[float] | None

    @classmethod
    def of(cls, x: Array, weights: Array) -> "TwoValues":
        if len(set(x[:16].tolist())) > 2:  # a quick answer for most numbers
            return cls(None)
        members = {value: x == value for value in {float(x.min()), float(x.max())}}
        if sum(map(np.count_nonzero, members.values())) < len(x):
            return cls(None)
        return cls(Counter({value: weights @ has_value for value, has_value in members.items()}))

    def __add__(self, other: "TwoValues") -> "TwoValues":
        if self.weights is None or other.weights is None:
            return TwoValues(None)
        both = self.weights + other.weights
        return TwoValues(both if len(both) <= 2 else None)
