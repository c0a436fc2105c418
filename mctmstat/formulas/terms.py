"""A right-hand side as a block of numeric columns, (columns, rows).

`values` maps the text of each expression to its values on the rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.formulas.expressions import as_matrix
from mctmstat.formulas.functions import FactorCall


def width(values: Any) -> int:
    """The number of a factor's levels, or of other values' columns."""
    if isinstance(values, FactorCall):
        return len(values.levels or ())
    return len(as_matrix(values))


@dataclass(frozen=True, eq=False)
class Terms:
    """Covariates, coded by formulaic."""

    terms: tuple[tuple[str, ...], ...]  # each the texts of the expressions that it multiplies
    spans_intercept: bool  # whether factors leave out their first level
    keeps_intercept: bool  # a margin has its intercept in theta
    names: tuple[str, ...] = ()  # of the columns; `learn` finds them

    @property
    def factors(self) -> list[str]:
        """The texts of its expressions."""
        return list(dict.fromkeys(text for term in self.terms for text in term))

    def least_width(self, values: Mapping[str, Any]) -> int:
        """The number of columns or a little less, found without building them."""
        widths = {}
        for text in self.factors:
            reference_levels = int(isinstance(values[text], FactorCall))
            widths[text] = width(values[text]) - reference_levels
        return self.keeps_intercept + sum(prod(widths[text] for text in term) for term in self.terms)

    def learn(self, values: Mapping[str, Any], length: int) -> tuple["Terms", Array]:
        """The block with its names, and its columns on the training rows."""
        for text in self.factors:
            if isinstance(values[text], FactorCall) and width(values[text]) == 1:
                (level,) = values[text].levels
                raise MctmError(f"The factor {text} has the single level {level!r} here. Leave it out.")
        frame = self._frame(values, length)
        return replace(self, names=tuple(map(str, frame.columns))), _as_block(frame)

    def __call__(self, values: Mapping[str, Any], length: int) -> Array:
        """Its columns on any rows."""
        if not all(_is_plain_numbers(values[text]) for text in self.factors):
            return _as_block(self._frame(values, length))
        # Plain numbers need no coding, and a bootstrap asks for them once in every replicate.
        columns = [prod(values[text] for text in term) for term in self.terms]
        if self.keeps_intercept:
            columns.insert(0, np.ones(length))
        return np.array(columns, dtype=float)

    @cached_property
    def _formula(self) -> Any:
        terms = []
        if self.spans_intercept:
            terms.append(FormulaicTerm([FormulaicFactor("1", eval_method="literal")]))
        for term in self.terms:
            terms.append(FormulaicTerm([FormulaicFactor(text, eval_method="lookup") for text in term]))
        return formulaic.Formula(terms, _ordering="none")

    def _frame(self, values: Mapping[str, Any], length: int) -> pd.DataFrame:
        context = {text: _for_formulaic(values[text]) for text in self.factors}
        no_columns = pd.DataFrame(index=pd.RangeIndex(length))
        try:
            frame = self._formula.get_model_matrix(no_columns, context=context, na_action="ignore")
        except (ValueError, TypeError) as error:
            raise MctmError(f"Cannot code the terms {', '.join(self.factors)}: {error}") from error
        drops_intercept = self.spans_intercept and not self.keeps_intercept
        return frame.iloc[:, int(drops_intercept) :]


def _is_plain_numbers(values: Any) -> bool:
    return type(values) is np.ndarray and values.ndim == 1


def _as_block(frame: pd.DataFrame) -> Array:
    return np.array(frame.to_numpy(dtype=float).T, order="C")


def _for_formulaic(values: Any) -> Any:
    if isinstance(values, FactorCall):
        return C(pd.Series(values.values), values.contrasts, levels=values.levels)
    return values
