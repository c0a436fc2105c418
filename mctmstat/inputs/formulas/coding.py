"""Everything that formulaic does for us: the algebra of terms, their columns, and some transforms.

It drops or merges some names and levels, such as `1` and `__other__`, so it only ever sees neutral ones.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.sentinels import UNSET
from formulaic.utils.stateful_transforms import stateful_transform

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing
from mctmstat.inputs.formulas.factors import FactorCall, LevelOrPlace, like_labels

__all__ = ["TRANSFORMS", "stateful_transform"]

NEUTRAL = r"_v\d+(?:l\d+)?_"  # a variable, or a level of one


def neutral_name(place: int) -> str:
    return f"_v{place}_"


@lru_cache(maxsize=64)  # every margin has the same few sides
def expanded(text: str, dot: tuple[str, ...]) -> tuple[tuple[tuple[str, ...], ...], bool]:
    """The terms of a right-hand side in neutral names, and whether it has an intercept.

    It raises a ValueError, with the reason.
    """
    context = {"__formulaic_variables_available__": list(dot)}
    try:
        parsed = [term.factors for term in formulaic.Formula.from_spec(f"~ {text}", context=context)]
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(str(error).splitlines()[0]) from None
    except (AttributeError, TypeError, LookupError, StopIteration, RecursionError):
        raise ValueError("its operators do not join terms.") from None

    terms = []
    intercept = False
    for factors in parsed:
        is_literal = [factor.eval_method.value == "literal" for factor in factors]
        if all(is_literal):
            intercept = True
        elif any(is_literal):
            raise ValueError("wrap arithmetic in I(), as in I(2 * x).")
        else:
            terms.append(tuple(factor.expr for factor in factors))
    return tuple(terms), intercept


class Columns(NamedTuple):
    """Those of some terms, after any intercept."""

    matrix: Array  # (columns, rows)
    names: list[str]
    places: list[list[int]]  # of each term's columns


def columns_of_terms(
    terms: Sequence[tuple[str, ...]], has_intercept: bool, values: Mapping[str, Any], length: int
) -> Columns:
    """`values` has each factor's on the rows, by its text."""
    if has_intercept and all(len(term) == 1 and _is_plain(values[term[0]]) for term in terms):
        return _main_effects([text for (text,) in terms], values, length)
    texts = dict.fromkeys(text for term in terms for text in term)
    neutral = {text: neutral_name(place) for place, text in enumerate(texts)}
    real = {name: text for text, name in neutral.items()}
    context = {}
    for text, name in neutral.items():
        context[name] = values[text]
        if isinstance(values[text], FactorCall):
            levels = {f"{name[:-1]}l{place}_": level for place, level in enumerate(values[text].levels)}
            real |= {neutral: str(level) for neutral, level in levels.items()}
            context[name] = _neutral_factor(text, values[text], list(levels))

    parts = [Term([Factor("1", eval_method="literal")])] * has_intercept
    parts += [Term([Factor(neutral[text], eval_method="lookup") for text in term]) for term in terms]
    no_columns = pd.DataFrame(index=pd.RangeIndex(length))
    try:
        formula = formulaic.Formula(parts, _ordering="none")
        frame = formula.get_model_matrix(no_columns, context=context, na_action="ignore")
        matrix = np.array(frame.to_numpy(dtype=float).T, order="C")
    except (FormulaicError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise MctmError(f"Cannot code the terms {', '.join(texts)}: {_restored(error, real)}") from error
    places = list(frame.model_spec.term_indices.values())[has_intercept:]
    return Columns(matrix, [_restored(name, real) for name in frame.columns], places)


def _is_plain(values: Any) -> bool:
    if isinstance(values, FactorCall):
        return values.contrasts is None
    return type(values) is np.ndarray and values.ndim == 1


def _main_effects(texts: list[str], values: Mapping[str, Any], length: int) -> Columns:
    """The commonest terms, as formulaic would code them, which takes it long for many levels."""
    names = ["Intercept"]
    places = []
    for text in texts:
        of_term = [text]
        if isinstance(values[text], FactorCall):
            of_term = [f"{text}[T.{level}]" for level in values[text].levels[1:]]
        places.append(list(range(len(names), len(names) + len(of_term))))
        names += of_term

    matrix = np.zeros((len(names), length))
    matrix[0] = 1
    for text, (first, *_) in zip(texts, places, strict=True):
        if isinstance(values[text], FactorCall):
            codes = values[text].values.codes.astype(np.intp)
            rows = np.flatnonzero(codes > 0)
            matrix[first + codes[rows] - 1, rows] = 1
        else:
            matrix[first] = values[text]
    return Columns(matrix, names, places)


def _restored(text: Any, real: Mapping[str, str]) -> str:
    return re.sub(NEUTRAL, lambda name: real.get(name[0], name[0]), str(text))


def reference_level(text: str, factor: FactorCall) -> Any:
    """The one that its contrasts name, or else the first."""
    levels = list(factor.levels or ())
    base = getattr(factor.contrasts, "base", UNSET)
    if base is UNSET or isinstance(factor.contrasts, np.ndarray):
        return levels[0]
    (base,) = like_labels(levels, [base.among(levels, text) if isinstance(base, LevelOrPlace) else base])
    if base not in levels:
        raise MctmError(f"The reference {base!r} is not among the levels of {text}: {listing(levels)}.")
    return base


def _neutral_factor(text: str, factor: FactorCall, names: list[str]) -> Any:
    contrasts = factor.contrasts
    if getattr(contrasts, "base", UNSET) is not UNSET and not isinstance(contrasts, np.ndarray):
        contrasts = replace(
            contrasts, base=names[list(factor.levels or ()).index(reference_level(text, factor))]
        )
    return C(pd.Series(pd.Categorical.from_codes(factor.values.codes, names)), contrasts, levels=names)


def numbered_columns(columns: Any) -> Any:
    """A basis (columns, rows) as the value of a factor, numbered from 1 as in R."""
    return FactorValues(dict(enumerate(columns, start=1)), kind="numerical", format="{name}[{field}]")


def has_several_columns(values: Any) -> bool:
    return isinstance(values, dict | FactorValues | pd.DataFrame) or np.ndim(values) == 2
