"""What one part of a source shows: its factors' levels, its quantiles, and the rows worth keeping."""

import graphlib
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.design.checks import check_finite
from mctmstat.design.dataset import factor_sets
from mctmstat.design.selection import Formulas, Selection, covariate_expressions
from mctmstat.design.sketch import Sketch
from mctmstat.formulas.expressions import Expression, as_matrix
from mctmstat.formulas.functions import FactorCall
from mctmstat.formulas.python_code import stateful_calls
from mctmstat.sources.kept_rows import ROWS_PER_CELL, UNIFORM
from mctmstat.tables.fingerprints import ODD, label_codes


class Limits(NamedTuple):
    exact_values: int  # that a quantile summary holds before it groups them
    uniform_rows: int


@dataclass(frozen=True, eq=False)
class Levels:
    weights: Counter[Any]
    pairs: frozenset[tuple[Any, Any]]  # of neighbours, in the orders that the parts declare
    ordered: bool  # whether that order is a ranking, and not just a listing

    def __add__(self, other: "Levels") -> "Levels":
        ordered = self.ordered or other.ordered
        pairs = frozenset().union(*(part.pairs for part in (self, other) if part.ordered == ordered))
        return Levels(self.weights + other.weights, pairs, ordered)

    def in_order(self, name: str, is_response: bool) -> list[Any]:
        """As the parts declare, and sorted where they leave it open.

        A response's ranking must not be open.
        """
        pairs = sorted(self.pairs, key=str)
        ranked = is_response and self.ordered and any(isinstance(level, str) for level in self.weights)
        with suppress(TypeError):
            if not ranked and all(earlier < later for earlier, later in pairs):
                return sorted(self.weights)
        sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter(dict.fromkeys(self.weights, ()))
        for earlier, later in pairs:
            sorter.add(later, earlier)
        with suppress(graphlib.CycleError):
            order = list(sorter.static_order())
            if not ranked or self.pairs.issuperset(pairwise(order)):
                return [level for level in order if level in self.weights]
        if is_response and self.ordered:
            raise MctmError(
                f"The parts do not agree on one order for the levels of {name!r}. Give every part the same "
                f"categories, or write ordered({name}, [...])."
            )
        return sorted(self.weights, key=str)  # Parquet writers list a factor's levels as they meet them


class Findings:
    """Of one part. Rows are nominated as witnesses by their places among the selected rows."""

    def __init__(self, selection: Selection, limits: Limits, rng: np.random.Generator) -> None:
        self.selection, self.limits, self.keys = selection, limits, rng.random(len(selection))
        self.levels: dict[str, Levels] = {}
        self.kinds: dict[str, Array] = {}
        self.sketches: dict[Any, Sketch] = {}
        count = min(limits.uniform_rows, len(selection))
        first = np.argpartition(self.keys, count - 1)[:count] if count else np.empty(0, dtype=int)
        self.nominated = [(first, np.full(count, UNIFORM), self.keys[first])]

    def look_at(self, plan: Formulas) -> None:
        selection, codes = self.selection, {}
        expressions = covariate_expressions(plan)
        selection.check_finite_columns(expressions)
        for text, expression in expressions.items():
            if expression.states:
                self._sketch_inputs(expression)
            elif isinstance(values := expression.evaluate(selection.columns), FactorCall):
                codes[text] = label_codes(values.values)
                self._count_levels(text, values, selection.weights)
            else:
                check_finite(text, as_matrix(values), is_column=False)
                self._nominate_extremes(text, as_matrix(values)[0])
        for texts in factor_sets(plan, set(codes)):
            self._nominate_cells(str(texts), *(codes[text] for text in texts))

        for response in plan.responses:
            if response.value.states:
                raise MctmError(
                    f"A large source cannot have the response {response.name}. A margin needs no scaling: "
                    "use the column."
                )
            low, high = response.bounds(selection.columns, len(selection))
            y = response.typical(low, high)
            known = slice(None) if low is high else ~np.isnan(y)
            self.kinds[response.name] = response.kinds(low, high, selection.weights)
            if response.levels:
                found = response.value.evaluate(
                    {name: selection.columns[name][known] for name in response.value.columns}
                )
                self._count_levels(response.name, found, selection.weights[known])
                cells = np.zeros(len(y), np.uint64)
                cells[known] = label_codes(found.values) + np.uint64(1)
                self._nominate_cells(response.name, cells)
                continue
            if len(y[known]):
                self.sketches[response.name] = Sketch.of(
                    y[known], selection.weights[known], self.limits.exact_values
                )
                self._nominate_extremes(response.name, y)
            if low is not high:
                self._nominate_cells(response.name, (np.isinf(low) + 2 * np.isinf(high)).astype(np.uint64))

    def _sketch_inputs(self, expression: Expression) -> None:
        for place, call in enumerate(stateful_calls(expression.code)):
            if "_states" in call.input or expression.text.startswith(("C(", "factor(")):
                raise MctmError(
                    f"A large source cannot learn {expression.text} in one pass. Drop the inner transform."
                )
            x = np.asarray(expression.run(f"1.0 * ({call.input})", self.selection.columns), dtype=float)
            check_finite(expression.text, x[None], is_column=False)
            self.sketches[expression.text, place] = Sketch.of(x, np.ones(len(x)), self.limits.exact_values)
            self._nominate_extremes(f"{expression.text} {place}", x)

    def _count_levels(self, text: str, values: FactorCall, weights: Array) -> None:
        labels = values.values
        totals = np.bincount(
            labels.codes[labels.codes >= 0], weights[labels.codes >= 0], len(labels.categories)
        )
        counted = +Counter(dict(zip(labels.categories.tolist(), totals.tolist(), strict=True)))
        self.levels[text] = Levels(counted, frozenset(pairwise(values.declared_levels)), labels.ordered)

    def _nominate_extremes(self, text: str, values: Array) -> None:
        places, reason = np.array([np.nanargmin(values), np.nanargmax(values)]), 2 * zlib.crc32(text.encode())
        self.nominated.append(
            (places, np.array([reason + 1, reason + 2], np.uint64), values[places] * [1, -1])
        )

    def _nominate_cells(self, text: str, *codes: Array) -> None:
        reasons = np.full(len(self.keys), zlib.crc32(text.encode()) + 1, np.uint64)
        for own in codes:
            reasons = (reasons + pd.util.hash_array(own)) * ODD
        places = np.flatnonzero(
            pd.Series(reasons).groupby(reasons, sort=False).cumcount().to_numpy() < ROWS_PER_CELL
        )
        self.nominated.append((places, reasons[places], self.keys[places]))
