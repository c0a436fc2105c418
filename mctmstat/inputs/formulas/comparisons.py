"""Comparisons in a formula. Each operand is a column (rows,), a factor or a constant.

In Python a number never equals text, so `status != "0"` would hold in every row.
"""

import operator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mctmstat.core.errors import MctmError
from mctmstat.inputs.formulas.factors import FactorCall, as_labels, like_labels
from mctmstat.inputs.tables.labels import label_key, rough_spelling

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def compare(left: Any, sign: str, right: Any) -> Any:
    """One of the `COMPARISONS`, row by row."""
    left, right = _operand(left), _operand(right)
    if not (_is_labels(left) or _is_labels(right)) or _is_dated(left) or _is_dated(right):
        return COMPARISONS[sign](left, right)
    if sign in ("==", "!="):
        return _are_equal(left, right) == (sign == "==")
    if np.ndim(left) < np.ndim(right):
        return compare(right, sign.translate(str.maketrans("<>", "><")), left)
    if _is_ranked(left) and np.ndim(right) == 0:
        levels = left.cat.categories
        (right,) = like_labels(levels, [right])
        if levels.dtype.kind in "fi" and levels.is_monotonic_increasing:  # these rows may lack that level
            left = left.astype(float)
    elif not (_is_factor(left) or _is_factor(right) or (_is_labels(left) and _is_labels(right))):
        raise MctmError(
            f"it orders text by {sign}, which R would do by the alphabet, so that '10' < '9'. For numbers, "
            "leave out the quotes"
        )
    return COMPARISONS[sign](left, right)


def is_in(x: Any, values: Any) -> Any:
    """R's %in%."""
    choices = list(values) if types.is_list_like(values) else [values]
    x = pd.Series(_operand(x))
    if _is_dated(x):
        return x.isin(pd.Index(choices).astype(x.dtype))
    if not _is_labels(x):
        return x.astype(float).isin(like_labels([0], choices))
    factor = as_labels(x)
    levels = factor.categories.tolist()
    _check_meant(choices, levels)
    keys = set(map(label_key, like_labels(levels, choices)))
    numbers = [choice for choice in choices if not isinstance(choice, str)]
    is_chosen = np.isin(_spelt_numbers(levels), numbers) | np.array(
        [label_key(level) in keys for level in levels], bool
    )
    return pd.Series(np.array([*is_chosen, False])[factor.codes])


def _are_equal(left: Any, right: Any) -> Any:
    if np.ndim(left) == 0:
        left, right = right, left
    if np.ndim(right) == 0:
        return is_in(left, right)
    first, second = as_labels(left), as_labels(right)
    written = like_labels(first.categories, second.categories.tolist())
    keys = [np.array([*map(label_key, levels), None], object) for levels in (first.categories, written)]
    return pd.Series(keys[0][first.codes] == keys[1][second.codes])


def _check_meant(choices: list[Any], levels: list[Any]) -> None:
    """Refuse what no row can equal, and what equals none only for its spelling."""
    texts = [level for level in levels if isinstance(level, str)]
    for choice in choices:
        if not isinstance(choice, str):
            if texts and np.isnan(_spelt_numbers(texts)).all():
                raise MctmError(f"it compares text, such as {texts[0]!r}, with the number {choice!r}")
        elif not label_key(choice):
            raise MctmError("blank text counts as missing. Test for it with is.na()")
        elif label_key(choice) not in map(label_key, texts):
            for text, is_that_number in zip(
                texts, _spelt_numbers(texts) == _spelt_numbers([choice]), strict=True
            ):
                if is_that_number or rough_spelling(text) == rough_spelling(choice):
                    raise MctmError(f"it asks for {choice!r}, which the data spells {text!r}")


def _spelt_numbers(labels: list[Any]) -> Any:
    """NaN for a label that spells none."""
    return pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").to_numpy(dtype=float)


def _operand(x: Any) -> Any:
    if isinstance(x, FactorCall):
        return pd.Series(x.as_declared())
    return x


def _is_factor(x: Any) -> bool:
    return isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)


def _is_ranked(x: Any) -> bool:
    return _is_factor(x) and x.cat.ordered


def _is_labels(x: Any) -> bool:
    return isinstance(x, str) or getattr(getattr(x, "dtype", None), "kind", "") in ("O", "U")


def _is_dated(x: Any) -> bool:
    dtype = getattr(x, "dtype", None)
    return getattr(dtype, "kind", "") in ("M", "m") or isinstance(dtype, pd.PeriodDtype)
