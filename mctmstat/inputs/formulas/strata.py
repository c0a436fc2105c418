"""The right-hand side by which all of a margin's theta varies, as a block (strata, rows)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array, row_products
from mctmstat.core.errors import MctmError
from mctmstat.inputs.formulas.expressions import Expression, as_matrix
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.terms import width

ROUNDING = 1e-9  # a function within this of zero is zero


@dataclass(frozen=True, eq=False)
class Strata:
    """Non-negative functions that sum to one: the tensor product of each factor's own.

    A margin with a theta for each function is monotone when each theta is.
    """

    factors: list[str]  # the texts of its expressions
    ranges: dict[str, tuple[float, float]]  # of those that are plain numbers
    cells: tuple[int, ...] = ()  # the products that occur in the training rows
    names: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # as `Terms.labels`

    @property
    def terms(self) -> tuple[tuple[str, ...], ...]:
        """As `Terms.terms`: one term that multiplies all its expressions."""
        return (tuple(self.factors),)

    def least_width(self, values: Mapping[str, Any]) -> int:
        """The number of functions, found without building them."""
        return prod(width(values[text]) + (not isinstance(values[text], FactorCall)) for text in self.factors)

    def learn(
        self, values: Mapping[str, Any], length: int, expressions: Mapping[str, Expression]
    ) -> tuple["Strata", Array]:
        """The block with its ranges, cells and names, and its functions on the training rows."""
        ranges = dict(self.ranges)
        for text in self.factors:
            if not isinstance(values[text], FactorCall) and width(values[text]) == 1:
                numbers = as_matrix(values[text])
                ranges.setdefault(text, (float(numbers.min()), float(numbers.max())))
        ranged = replace(self, ranges=ranges)

        by_factor = [ranged._names(text, values[text]) for text in self.factors]
        all_names = [",".join(parts) for parts in product(*by_factor)]
        functions = ranged._all_cells(values)
        cells = np.flatnonzero(functions.max(axis=1) > ROUNDING).tolist()
        names = tuple(all_names[cell] for cell in cells)
        labels = tuple(f"stratum {name}" for name in names)
        if not all(isinstance(values[text], FactorCall) for text in self.factors):
            labels = (f"strata {' + '.join(self.factors)}",) * len(names)
        return replace(ranged, cells=tuple(cells), names=names, labels=labels), functions[cells]

    def __call__(self, values: Mapping[str, Any], length: int) -> Array:
        """Its functions on any rows."""
        functions = self._all_cells(values)[list(self.cells)]
        if (np.abs(functions.sum(axis=0) - 1) > 1e-6).any():
            raise MctmError(
                f"The fitted data has no stratum for this combination of {', '.join(self.factors)}."
            )
        return functions

    def _names(self, text: str, values: Any) -> list[str]:
        """The names of one expression's functions."""
        if isinstance(values, FactorCall):
            return [f"{text}={level}" for level in values.levels or ()]
        if width(values) == 1:
            low, high = self.ranges[text]
            if low == high:
                raise MctmError(f"strata: {text} is constant. Leave it out.")
            return [f"{text}={low:.10g}", f"{text}={high:.10g}"]
        if text.startswith(("bs(", "bernstein(")):
            return [f"{text}[{k}]" for k in range(width(values) + 1)]
        raise MctmError(f"strata takes factors, numbers, bs() and bernstein(), not {text}.")

    def _all_cells(self, values: Mapping[str, Any]) -> Array:
        return reduce(row_products, (self._functions(text, values[text]) for text in self.factors))

    def _functions(self, text: str, values: Any) -> Array:
        """One expression's own: indicators of levels, or its columns and what they leave of one."""
        matrix = as_matrix(values)
        if isinstance(values, FactorCall):
            return (matrix == np.arange(width(values))[:, None]).astype(float)
        low, high = self.ranges.get(text, (0.0, 1.0))
        later = (matrix - low) / (high - low)
        functions = np.vstack([1 - later.sum(axis=0), later])
        outside = (functions < -ROUNDING).any(axis=0)
        if outside.any():
            problem = f"{text} lies outside its support"
            if text in self.ranges:
                value = matrix[0, outside][0]
                problem = f"{text} = {value:g} lies outside its fitted range, {low:g} to {high:g}"
            raise MctmError(f"strata: {problem}, where a margin need not increase.")
        return functions.clip(0)
