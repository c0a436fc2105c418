"""Faults that show before any column is coded: a column of the wrong kind, or a model of the wrong size."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mctmstat.core.errors import MctmError, listing
from mctmstat.core.parameters import INTERCEPT
from mctmstat.core.sizes import MAX_COVARIATE_CELLS, MAX_PARAMETERS
from mctmstat.inputs.design.choices import PLAIN_ORDER
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.design.plan import Plan
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.tables.suspects import check_zeros_are_exact
from mctmstat.inputs.tables.table import Table
from mctmstat.inputs.tables.text import check_is_factor
from mctmstat.model.margins.ordinal import OrdinalMargin
from mctmstat.model.model import Model

MANY_LEVELS = 20  # from which an error asks whether a factor was meant as one


def check_column_kinds(formulas: Formulas, table: Table, selection: Selection) -> None:
    """Refuse text where numbers were meant, and responses whose levels have no order."""
    for text, expression in formulas.expressions.items():
        for name, value in expression.scope.items():
            if hasattr(value, "shape") and value.shape[:1] == (len(table),):
                raise MctmError(f"{text} uses {name!r}, which is not a column of the data. Add it as one.")
        if re.search(r"[<>=]=|[<>]|\b(_in|_not|_and|_or|C|factor|ordered)\(", expression.code):
            for name in expression.columns:
                check_zeros_are_exact(name, selection.columns[name])
        column = selection.columns[expression.columns[0]]
        if not expression.is_plain or isinstance(column, np.ndarray) or column.ordered:
            continue
        if text not in table.declared_factors:
            check_is_factor(text, column, expression.may_be_ordinal)
        if not expression.may_be_ordinal:
            continue
        levels = column.remove_unused_categories().categories
        if len(levels) > 2:
            raise MctmError(
                f"The response {text!r} holds text or an unordered factor, with the levels "
                f"{listing(levels, 5)}. If they have an order, use pd.Categorical(..., categories=[...], "
                f"ordered=True), or write ordered({expression.in_formula}, [...]). If it should be numbers, "
                "give pd.read_csv decimal= or na_values=."
            )


def check_size(plan: Plan, values: Mapping[str, Any], n_rows: int, nobs: float) -> int:
    """Refuse a model that is too large, for the machine or for its rows, from counts alone.

    It gives the most thetas that each stratum of each margin could have besides, without being refused.
    """
    widths: dict[int | None, int] = {i: block.least_width(values) for i, block in enumerate(plan.blocks)}
    margin_sizes = []
    for response, margin in zip(plan.responses, plan.margins, strict=True):
        thetas = len(response.levels) - 1 if response.levels else (margin.options.order or PLAIN_ORDER) + 1
        coefficients = widths.get(margin.shift, 0) + widths.get(margin.scale, 0)
        margin_sizes.append(thetas * widths.get(margin.strata, 1) + coefficients)
    terms = 0 if plan.independent else widths.get(plan.dependence, 1)

    responses = len(margin_sizes)
    family = plan.options.family
    size = sum(margin_sizes) + family.least_size(responses, terms, plan.options.components)
    if size > MAX_PARAMETERS:
        remedy = " Use fewer components." if plan.options.components else _widest_factor(plan)
        raise MctmError(
            f"The model would have {size:,} parameters for its {responses} responses, and the limit is "
            f"{MAX_PARAMETERS:,}.{remedy}"
        )
    columns = sum(widths.values())
    if columns * n_rows > MAX_COVARIATE_CELLS:
        raise MctmError(
            f"The covariates would fill {columns:,} columns of {n_rows:,} rows, and the limit is "
            f"{MAX_COVARIATE_CELLS:,} cells.{_widest_factor(plan)}"
        )
    least = _least_rows(margin_sizes, terms)
    if n_rows < least:
        raise MctmError(
            f"The model needs at least {least:,} complete rows, and the data has {n_rows:,}. Lower the order "
            f"or use fewer terms.{_widest_factor(plan)}"
        )
    strata = [widths.get(margin.strata, 1) for margin in plan.margins]
    return min((MAX_PARAMETERS - size) // sum(strata), (max(n_rows, int(nobs)) - least) // max(strata))


def check_parameter_count(model: Model) -> None:
    """As `check_size`, once the smooths' sizes are known."""
    if model.size > MAX_PARAMETERS:
        raise MctmError(
            f"The model would have {model.size:,} parameters, and the limit is {MAX_PARAMETERS:,}. Use fewer "
            "smooths, or fewer knots, as in s(x, k=8)."
        )


def has_too_few_cells(model: Model) -> bool:
    """Whether all the responses are ordinal, and their table has fewer free cells than the model needs."""
    if not all(isinstance(margin, OrdinalMargin) for margin in model.margins):
        return False
    cells = math.prod(margin.basis.order + 2 for margin in model.margins)
    thresholds = sum(margin.basis.order + 1 for margin in model.margins)
    is_free = ~model.parameters.is_fixed[model.family_slice]
    n_terms = len(model.family.covariates or [INTERCEPT])
    return cells - 1 < thresholds + is_free.sum() / n_terms


def check_enough_cells(model: Model) -> None:
    if has_too_few_cells(model):
        raise MctmError(
            f"The responses have too few levels to determine this {model.family.title}. Use "
            'copula="gaussian", fewer components, or a fixed df.'
        )


def least_rows(model: Model) -> int:
    """One more than the coefficients of the largest regression of a response on the earlier ones."""
    sizes = []
    for margin in model.margins:
        spared = sum(side.n_spared for side in (margin.shift, margin.scale) if side)
        sizes.append(margin.size - spared)
    return _least_rows(sizes, model.family.least_terms)


def _least_rows(margin_sizes: Sequence[int], terms: int) -> int:
    return max(margin_sizes) + (len(margin_sizes) - 1) * terms + 1


def _widest_factor(plan: Plan) -> str:
    """A sentence on the factor with the most levels, if it has many."""
    levels, text = max((len(expression.levels or ()), text) for text, expression in plan.expressions.items())
    if levels <= MANY_LEVELS:
        return ""
    return f" The factor {text} has {levels:,} levels: is it an ID or a date?"
