"""A right-hand side as a block of numeric columns, (columns, rows).

`values` maps the text of each expression to its values on the rows.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.curves import LEAST_CURVE_SIZE, Curve
from mctmstat.core.errors import MctmError, listing, warn
from mctmstat.core.parameters import INTERCEPT
from mctmstat.core.sizes import MAX_COVARIATE_CELLS, MOST_CROSSED, check_at_most
from mctmstat.inputs.formulas.aliasing import aliased_columns, holds, relations_of
from mctmstat.inputs.formulas.coding import Columns, columns_of_terms
from mctmstat.inputs.formulas.expressions import Expression, as_matrix, columns_of
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.formulas.smooths import Smooth, column_names, learn_curves, with_curves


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
    left_out: tuple[int, ...] = ()  # places among all the terms' columns, of those that others hold
    relations: Array | None = None  # from `relations_of`, for those that empty cells leave undetermined

    @property
    def factors(self) -> list[str]:
        """The texts of its expressions."""
        of_smooths = [text for smooth in self.smooths for text in (*smooth.arguments, smooth.by) if text]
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
        sparse = {term: _filled_cells(term, values) for term in self.terms}
        of_terms = sum(prod(widths[text] for text in term) for term in self.terms if sparse[term] is None)
        of_terms = max(of_terms, *(cells - 1 for cells in sparse.values() if cells is not None), 0)
        return self.keeps_intercept + of_terms + LEAST_CURVE_SIZE * self.n_curves(values)

    def n_curves(self, values: Mapping[str, Any]) -> int:
        return sum(len(smooth.labels(values)) for smooth in self.smooths)

    def learn(
        self,
        values: Mapping[str, Any],
        length: int,
        expressions: Mapping[str, Expression],
        strata: Array | None = None,
    ) -> tuple["Terms", Array]:
        """The block with its names and labels, and its columns on the training rows.

        A basis goes without what the `strata` of its margins, (functions, rows), hold already.
        """
        for text in self.factors:
            if isinstance(values[text], FactorCall) and width(values[text]) == 1:
                (level,) = values[text].levels
                raise MctmError(f"The factor {text} has the single level {level!r} here. Leave it out.")
        held = np.zeros((0, length)) if strata is None else strata[1:]
        learnt, plain = self._learn_terms(values, length, expressions, held)
        if not self.smooths:
            return learnt, plain
        curves = learn_curves(self.smooths, plain, held, values, expressions)
        names, labels = zip(*column_names(curves), strict=True)
        learnt = replace(learnt, names=learnt.names + names, labels=learnt.labels + labels, curves=curves)
        return learnt, with_curves(plain, self.smooths, curves, values)

    def _learn_terms(
        self, values: Mapping[str, Any], length: int, expressions: Mapping[str, Expression], held: Array
    ) -> tuple["Terms", Array]:
        """As `learn`, without the smooths."""
        if not self.terms:
            names = [INTERCEPT] * self.keeps_intercept
            return replace(self, names=tuple(names), labels=tuple(names)), np.ones((len(names), length))
        crossed = max(prod(width(values[text]) for text in term) for term in self.terms)
        remedy = "For nested factors, use the inner one alone."
        check_at_most("The number of an interaction's columns", crossed, MOST_CROSSED, remedy)
        check_at_most(
            "An interaction's columns times the rows", crossed * length, 2 * MAX_COVARIATE_CELLS, remedy
        )
        columns = columns_of_terms(self.terms, self.spans_intercept, values, length)
        labels = list(columns.names)
        for label, members in self._groups(values, expressions).items():
            for term in members:
                for place in columns.places[term]:
                    labels[place] = label

        learnt = self._without_aliased(columns, values, held)
        kept = learnt._kept(len(labels))
        names = [columns.names[place] for place in kept]
        _check_distinct(names)
        learnt = replace(learnt, names=tuple(names), labels=tuple(labels[place] for place in kept))
        return learnt, learnt._kept_columns(columns.matrix)

    def _without_aliased(self, columns: Columns, values: Mapping[str, Any], held: Array) -> "Terms":
        """The block without the columns that empty cells leave undetermined, or that `held` ones span."""
        of_sparse_terms = []
        of_bases = []
        for term, places in zip(self.terms, columns.places, strict=True):
            has_factor = any(isinstance(values[text], FactorCall) for text in term)
            if _filled_cells(term, values) is not None:
                of_sparse_terms += places
            elif len(held) and not has_factor and len(places) > 1:
                of_bases += places
        undetermined = aliased_columns(columns.matrix, of_sparse_terms, self.spans_intercept)
        spanned = aliased_columns(columns.matrix, of_bases, self.spans_intercept, held)
        relations = None
        if undetermined:
            relations = relations_of(columns.matrix, undetermined)
            warn(
                "Some combinations of the factors have no rows, so the fit goes without the columns "
                f"{listing([columns.names[place] for place in undetermined], 4)}, and cannot predict for "
                "those combinations. The other interactions may then compare other cells than their names "
                "say."
            )
        return replace(self, left_out=tuple(sorted(undetermined + spanned)), relations=relations)

    def _kept(self, count: int) -> list[int]:
        """Among all the columns, which start with an intercept that a margin has in theta."""
        first = int(self.spans_intercept and not self.keeps_intercept)
        return sorted(set(range(first, count)) - set(self.left_out))

    def _kept_columns(self, matrix: Array) -> Array:
        kept = self._kept(len(matrix))
        return matrix[kept] if self.left_out else matrix[len(matrix) - len(kept) :]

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
        return {
            " + ".join(":".join(self.terms[place]) for place in places): places for places in found.values()
        }

    def __call__(self, values: Mapping[str, Any], length: int) -> Array:
        """Its columns on any rows, with inputs in place of the smooths' splines."""
        plain = self._term_columns(values, length)
        return with_curves(plain, self.smooths, self.curves, values) if self.curves else plain

    def _term_columns(self, values: Mapping[str, Any], length: int) -> Array:
        if not all(_is_plain_numbers(values[text]) for text in self._plain_factors):
            matrix = columns_of_terms(self.terms, self.spans_intercept, values, length).matrix
            if self.relations is not None and not holds(self.relations, matrix).all():
                self._refuse_empty_cell(values, int(np.argmin(holds(self.relations, matrix))))
            return self._kept_columns(matrix)
        # Plain numbers need no coding, and a bootstrap asks for them once in every replicate.
        columns = [prod(values[text] for text in term) for term in self.terms]
        if self.keeps_intercept:
            columns.insert(0, np.ones(length))
        return np.array(columns, dtype=float).reshape(len(columns), length)

    def _refuse_empty_cell(self, values: Mapping[str, Any], row: int) -> NoReturn:
        crossed = dict.fromkeys(text for term in self.terms if len(term) > 1 for text in term)
        cell = []
        for text in crossed:
            if isinstance(values[text], FactorCall):
                cell.append(f"{text} = {values[text].values[row]}")
            elif _is_boolean(values[text]):
                cell.append(f"{text} = {values[text][row]:g}")
        raise MctmError(
            f"The fitted data has no rows, or too few, with {' and '.join(cell)}, so there is no prediction "
            "for that combination. For one, fit the model without that interaction."
        )


def _is_plain_numbers(values: Any) -> bool:
    return type(values) is np.ndarray and values.ndim == 1


def _filled_cells(term: tuple[str, ...], values: Mapping[str, Any]) -> int | None:
    """How many combinations of a term's factors have rows. None if all have. A boolean counts too."""
    factors = [values[text] for text in term if isinstance(values[text], FactorCall)]
    if not factors or len(term) == 1:
        return None
    booleans = [values[text] for text in term if _is_boolean(values[text])]
    codes = pd.DataFrame(dict(enumerate([factor.values.codes for factor in factors] + booleans)))
    filled = len(codes.drop_duplicates())
    return filled if filled < prod(map(width, factors)) * 2 ** len(booleans) else None


def _is_boolean(values: Any) -> bool:
    return _is_plain_numbers(values) and bool(((values == 0) | (values == 1)).all())


def _check_distinct(names: list[str]) -> None:
    (name, count), *_ = Counter(names).most_common(1) or [("", 0)]
    if count > 1:
        raise MctmError(f"Two coefficients would be called {name!r}. Rename the column that has such a name.")
