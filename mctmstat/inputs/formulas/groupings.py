"""The terms `(1 | g)` of all the formulas, as one block with the codes of each row's levels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.inputs.formulas.expressions import Expression
from mctmstat.inputs.formulas.factors import as_labels
from mctmstat.inputs.formulas.parsing import Factor, as_factor, split_outside_brackets
from mctmstat.inputs.tables.columns import Column, plain_label
from mctmstat.inputs.tables.labels import label_key


def grouping_of(factor: Factor) -> tuple[str, ...] | None:
    """The columns whose combinations are its levels, if the factor is a random intercept."""
    found = re.fullmatch(r"\(1 \| (.*)\)", factor.text, re.DOTALL) if factor.is_code else None
    if found is None:
        return None
    return tuple(as_factor(name).text for name in split_outside_brackets(found[1], ":"))


@dataclass(frozen=True, eq=False)
class Groupings:
    """It has the members of `Terms`. But its columns are no expressions, since new rows may lack them."""

    groupings: tuple[tuple[str, ...], ...]  # the columns of each
    values: dict[str, list[Any]]  # by column, those in the training rows
    cells: tuple[Array, ...] = ()  # for each grouping, its levels as places among those: (columns, levels)

    terms = ()
    factors = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(":".join(columns) for columns in self.groupings)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for columns in self.groupings for name in columns))

    def levels(self, grouping: int) -> list[Any]:
        """Its labels. Those of a combination are joined by colons."""
        pairs = zip(self.groupings[grouping], self.cells[grouping], strict=True)
        parts = [[self.values[name][place] for place in places] for name, places in pairs]
        return parts[0] if len(parts) == 1 else [":".join(map(str, own)) for own in zip(*parts, strict=True)]

    def values_in(self, columns: Mapping[str, Column]) -> dict[str, pd.Categorical]:
        """What it needs beside the expressions' values, as far as these columns have it."""
        return {f"| {name}": as_labels(columns[name]) for name in self.columns if name in columns}

    def least_width(self, values: Mapping[str, Any]) -> int:
        return len(self.groupings)

    def learn(
        self, values: Mapping[str, Any], length: int, expressions: Mapping[str, Expression]
    ) -> tuple["Groupings", Array]:
        used = {
            name: values[f"| {name}"].remove_unused_categories().categories.tolist() for name in self.columns
        }
        learnt = replace(self, values=used)
        places = learnt._places(values, length)
        cells = [np.unique([places[name] for name in columns], axis=1) for columns in self.groupings]
        learnt = replace(learnt, cells=tuple(cells))
        return learnt, learnt(values, length)

    def __call__(self, values: Mapping[str, Any], length: int) -> Array:
        """The codes (groupings, rows). A level that is new or not given has -1."""
        places = self._places(values, length)
        codes = np.empty((len(self.groupings), length))
        for own, columns, cells in zip(codes, self.groupings, self.cells, strict=True):
            given = [places[name] for name in columns]
            if len(columns) == 1:
                own[:] = given[0]
            else:
                own[:] = pd.MultiIndex.from_arrays(cells).get_indexer(pd.MultiIndex.from_arrays(given))
        return codes

    def _places(self, values: Mapping[str, Any], length: int) -> dict[str, Array]:
        places = dict.fromkeys(self.columns, np.full(length, -1))
        for name in self.columns:
            if (labels := values.get(f"| {name}")) is not None:
                places[name] = np.r_[_places_among(self.values[name], labels.categories.tolist()), -1][
                    labels.codes
                ]
        return places


def _places_among(levels: list[Any], labels: list[Any]) -> Array:
    """Or -1. An id must not pass for a new one because a file spelt it otherwise, as 7 for "007"."""
    places = {level: place for place, level in enumerate(levels)}
    found = np.array([places.get(label, -1) for label in labels], dtype=int)
    if (found < 0).any():
        by_key: dict[Any, int] = {}
        for place, level in enumerate(levels):
            by_key[_key(level)] = -1 if _key(level) in by_key else place
        for place in np.flatnonzero(found < 0).tolist():
            label = labels[place]
            match = by_key.get(_key(label), -1)
            # As texts, "1.1" and "1.10" are two ids.
            are_texts = isinstance(label, str) and isinstance(levels[match], str)
            if not (
                are_texts
                and isinstance(_key(label), Decimal)
                and label_key(label) != label_key(levels[match])
            ):
                found[place] = match
    return found


def _key(label: Any) -> Any:
    """The same for a number or a date, and for its text."""
    text = re.sub(r"[ T]00:00:00(\.0*)?$", "", label_key(str(plain_label(label))))
    return Decimal(text) if re.fullmatch(r"-?\d+(\.\d*)?", text) else text
