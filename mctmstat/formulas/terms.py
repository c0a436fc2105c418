"""A right-hand side as a block of numeric columns, (columns, rows).

`values` maps the text of each expression to its values on the rows.
"""

import re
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
from mctmstat.formulas.expressions import Expression, as_matrix, columns_of
from mctmstat.formulas.functions import FactorCall
from mctmstat.formulas.smooths import Smooth, column_names, learn_curves, with_curves
from mctmstat.parameters.table import INTERCEPT
from mctmstat.rows.curves import LEAST_CURVE_SIZE, Curve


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
    labels: tuple[str, ...] = ()  # the names, but shared by the columns that make one curve
    smooths: tuple[Smooth, ...] = ()  # their columns follow those of the terms
    curves: tuple[Curve, ...] = ()  # of the smooths; `learn` finds them

    @property
    def factors(self) -> list[str]:
        """The texts of its expressions."""
        of_smooths = [text for smooth in self.smooths for text in (smooth.x, smooth.by) if text]
        return list(dict.fromkeys(self._plain_factors + of_smooths))

    @property
    def _plain_factors(self) -> list[str]:
        return list(dict.fromkeys(text for term in self.terms for text in term))

    @property
    def n_unpenalized(self) -> int:
        return self.curves[0].first_column if self.curves else len(self.names)

    def columns_by_term(self) -> dict[tuple[str, ...], list[int]]:
        """The places of each term's columns. A smooth is a term of one factor."""
        places: dict[tuple[str, ...], list[int]] = {term: [] for term in self.terms}
        # formulaic joins a term's factors with colons, each with its level or number in brackets.
        patterns = {term: ":".join(rf"{re.escape(text)}(\[.*\])?" for text in term) for term in self.terms}
        for place, name in enumerate(self.names):
            matching = [term for term in self.terms if re.fullmatch(patterns[term], name, re.DOTALL)]
            if matching:
                places[max(matching, key=lambda term: (len(term), len("".join(term))))].append(place)
        for curve in self.curves:
            places.setdefault((curve.term,), []).extend(curve.columns.tolist())
        return places

    def least_width(self, values: Mapping[str, Any]) -> int:
        """The number of columns or a little less, found without building them. A curve counts as a few."""
        widths = {}
        for text in self.factors:
            reference_levels = int(isinstance(values[text], FactorCall))
            widths[text] = width(values[text]) - reference_levels
        of_terms = sum(prod(widths[text] for text in term) for term in self.terms)
        return self.keeps_intercept + of_terms + LEAST_CURVE_SIZE * self.n_curves(values)

    def n_curves(self, values: Mapping[str, Any]) -> int:
        return sum(len(smooth.labels(values)) for smooth in self.smooths)

    def learn(
        self, values: Mapping[str, Any], length: int, expressions: Mapping[str, Expression]
    ) -> tuple["Terms", Array]:
        """The block with its names and labels, and its columns on the training rows."""
        for text in self.factors:
            if isinstance(values[text], FactorCall) and width(values[text]) == 1:
                (level,) = values[text].levels
                raise MctmError(f"The factor {text} has the single level {level!r} here. Leave it out.")
        learnt, plain = self._learn_terms(values, length, expressions)
        if not self.smooths:
            return learnt, plain
        curves = learn_curves(self.smooths, plain, values, expressions)
        names, labels = zip(*column_names(curves), strict=True)
        learnt = replace(learnt, names=learnt.names + names, labels=learnt.labels + labels, curves=curves)
        return learnt, with_curves(plain, self.smooths, curves, values)

    def _learn_terms(
        self, values: Mapping[str, Any], length: int, expressions: Mapping[str, Expression]
    ) -> tuple["Terms", Array]:
        """As `learn`, without the smooths."""
        if not self.terms:
            names = [INTERCEPT] * self.keeps_intercept
            return replace(self, names=tuple(names), labels=tuple(names)), np.ones((len(names), length))
        matrix = self._matrix(values, length)
        names = [str(name) for name in matrix.columns]
        labels = list(names)
        places = list(matrix.model_spec.term_indices.values())[self.spans_intercept :]
        for label, members in self._groups(values, expressions).items():
            for term in members:
                for place in places[term]:
                    labels[place] = label
        first = self._first_kept
        learnt = replace(self, names=tuple(names[first:]), labels=tuple(labels[first:]))
        return learnt, _as_block(matrix.iloc[:, first:])

    def _groups(
        self, values: Mapping[str, Any], expressions: Mapping[str, Expression]
    ) -> dict[str, list[int]]:
        """The places of the terms that make one curve, such as `bs(x)` or `x + I(x^2)`, by its label."""
        found: dict[Any, list[int]] = {}
        for place, term in enumerate(self.terms):
            numeric = [text for text in term if not isinstance(values[text], FactorCall)]
            if len(numeric) == len(term):
                variables = frozenset(columns_of(expressions[text] for text in term))
                found.setdefault(variables, []).append(place)
            elif any(width(values[text]) > 1 for text in numeric):
                found[term] = [place]
        return {" + ".join(":".join(self.terms[place]) for place in own): own for own in found.values()}

    def __call__(self, values: Mapping[str, Any], length: int) -> Array:
        """Its columns on any rows, with inputs in place of the smooths' wiggles."""
        plain = self._term_columns(values, length)
        return with_curves(plain, self.smooths, self.curves, values) if self.curves else plain

    def _term_columns(self, values: Mapping[str, Any], length: int) -> Array:
        if not all(_is_plain_numbers(values[text]) for text in self._plain_factors):
            return _as_block(self._matrix(values, length).iloc[:, self._first_kept :])
        # Plain numbers need no coding, and a bootstrap asks for them once in every replicate.
        columns = [prod(values[text] for text in term) for term in self.terms]
        if self.keeps_intercept:
            columns.insert(0, np.ones(length))
        return np.array(columns, dtype=float).reshape(len(columns), length)

    @cached_property
    def _formula(self) -> Any:
        terms = []
        if self.spans_intercept:
            terms.append(FormulaicTerm([FormulaicFactor("1", eval_method="literal")]))
        for term in self.terms:
            terms.append(FormulaicTerm([FormulaicFactor(text, eval_method="lookup") for text in term]))
        return formulaic.Formula(terms, _ordering="none")

    @property
    def _first_kept(self) -> int:
        """Of formulaic's columns, which start with an intercept that a margin has in theta."""
        return int(self.spans_intercept and not self.keeps_intercept)

    def _matrix(self, values: Mapping[str, Any], length: int) -> Any:
        context = {text: _for_formulaic(values[text]) for text in self._plain_factors}
        no_columns = pd.DataFrame(index=pd.RangeIndex(length))
        try:
            return self._formula.get_model_matrix(no_columns, context=context, na_action="ignore")
        except (ValueError, TypeError) as error:
            raise MctmError(f"Cannot code the terms {', '.join(self.factors)}: {error}") from error


def _is_plain_numbers(values: Any) -> bool:
    return type(values) is np.ndarray and values.ndim == 1


def _as_block(frame: pd.DataFrame) -> Array:
    return np.array(frame.to_numpy(dtype=float).T, order="C")


def _for_formulaic(values: Any) -> Any:
    if isinstance(values, FactorCall):
        return C(pd.Series(values.values), values.contrasts, levels=values.levels)
    return values
