"""A right-hand side as a block of numeric columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from mctmstat.common.arrays import Array, row_products
from mctmstat.common.errors import MctmError
from mctmstat.formulas.expressions import Expression, as_matrix
from mctmstat.formulas.functions import FactorCall


def width(values: Any) -> int:
    return len(values.levels or ()) if isinstance(values, FactorCall) else len(as_matrix(values))


@dataclass(eq=False)
class Terms:
    """Covariates, coded by formulaic. `names` are learnt by `train`."""

    terms: tuple[tuple[str, ...], ...]  # each the texts of the expressions that it multiplies
    spans_intercept: bool  # whether factors leave out their first level
    keeps_intercept: bool  # a margin has its intercept in theta
    names: tuple[str, ...] = ()

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(text for term in self.terms for text in term))

    def least_width(self, values: Mapping[str, Any]) -> int:
        """The number of columns or a little less, found without building them."""
        widths = {text: width(values[text]) - isinstance(values[text], FactorCall) for text in self.factors}
        return self.keeps_intercept + sum(prod(widths[text] for text in term) for term in self.terms)

    @cached_property
    def _formula(self) -> Any:
        intercept = [FormulaicTerm([FormulaicFactor("1", eval_method="literal")])] * self.spans_intercept
        terms = [
            FormulaicTerm([FormulaicFactor(t, eval_method="lookup") for t in term]) for term in self.terms
        ]
        return formulaic.Formula(intercept + terms, _ordering="none")

    def _frame(self, values: Mapping[str, Any], length: int) -> pd.DataFrame:
        context = {text: _for_formulaic(values[text]) for text in self.factors}
        try:
            frame = self._formula.get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(length)), context=context, na_action="ignore"
            )
        except (ValueError, TypeError) as error:
            raise MctmError(f"Cannot code the terms {', '.join(self.factors)}: {error}") from error
        return frame.iloc[:, int(self.spans_intercept and not self.keeps_intercept) :]

    def train(self, values: Mapping[str, Any], expressions: Mapping[str, Expression], length: int) -> Array:
        for text in self.factors:
            if len(levels := expressions[text].levels or []) == 1:
                raise MctmError(f"The factor {text} has the single level {levels[0]!r} here. Leave it out.")
        frame = self._frame(values, length)
        self.names = tuple(map(str, frame.columns))
        return np.array(frame.to_numpy(dtype=float).T, order="C")

    def __call__(self, values: Mapping[str, Any], length: int) -> Array:
        if all(type(values[text]) is np.ndarray and values[text].ndim == 1 for text in self.factors):
            # Plain numbers need no coding, and a bootstrap asks for them once in every replicate.
            products = [prod(values[text] for text in term) for term in self.terms]
            return np.array([np.ones(length)] * self.keeps_intercept + products, dtype=float)
        return np.array(self._frame(values, length).to_numpy(dtype=float).T, order="C")


def _for_formulaic(values: Any) -> Any:
    if isinstance(values, FactorCall):
        return C(pd.Series(values.values), values.contrasts, levels=values.levels)
    return values


@dataclass(eq=False)
class Strata:
    """Non-negative functions that sum to one: the tensor product of each factor's own.

    A margin with a theta for each function is monotone when each theta is.
    """

    factors: list[str]
    ranges: dict[str, tuple[float, float]]  # of plain numbers
    cells: tuple[int, ...] = ()  # the products that occur in the training rows
    names: tuple[str, ...] = ()

    def least_width(self, values: Mapping[str, Any]) -> int:
        return prod(width(values[text]) + (not isinstance(values[text], FactorCall)) for text in self.factors)

    def train(self, values: Mapping[str, Any], expressions: Mapping[str, Expression], length: int) -> Array:
        labels = []
        for text in self.factors:
            expression = expressions[text]
            if expression.levels is not None:
                labels.append([f"{text}={level}" for level in expression.levels])
            elif width(values[text]) == 1:
                numbers = as_matrix(values[text])
                low, high = self.ranges.setdefault(text, (float(numbers.min()), float(numbers.max())))
                if low == high:
                    raise MctmError(f"strata: {text} is constant. Leave it out.")
                labels.append([f"{text}={end:.10g}" for end in (low, high)])
            elif text.startswith(("bs(", "bernstein(")):
                labels.append([f"{text}[{k}]" for k in range(width(values[text]) + 1)])
            else:
                raise MctmError(f"strata takes factors, numbers, bs() and bernstein(), not {text}.")
        functions = self._all_cells(values)
        self.cells = tuple(np.flatnonzero(functions.max(axis=1) > 1e-9).tolist())
        names = [",".join(parts) for parts in product(*labels)]
        self.names = tuple(names[cell] for cell in self.cells)
        return functions[list(self.cells)]

    def __call__(self, values: Mapping[str, Any], length: int) -> Array:
        functions = self._all_cells(values)[list(self.cells)]
        if (np.abs(functions.sum(axis=0) - 1) > 1e-6).any():
            raise MctmError(
                f"The fitted data has no stratum for this combination of {', '.join(self.factors)}."
            )
        return functions

    def _all_cells(self, values: Mapping[str, Any]) -> Array:
        return reduce(row_products, (self._functions(text, values[text]) for text in self.factors))

    def _functions(self, text: str, values: Any) -> Array:
        matrix = as_matrix(values)
        if isinstance(values, FactorCall):
            return (matrix == np.arange(width(values))[:, None]).astype(float)
        low, high = self.ranges.get(text, (0.0, 1.0))
        later = (matrix - low) / (high - low)
        functions = np.vstack([1 - later.sum(axis=0), later])
        if (outside := (functions < -1e-9).any(axis=0)).any():
            where = f"its fitted range, {low:g} to {high:g}" if text in self.ranges else "its support"
            value = f" = {matrix[0, outside][0]:g}" if text in self.ranges else ""
            raise MctmError(f"strata: {text}{value} lies outside {where}, where a margin need not increase.")
        return functions.clip(0)
