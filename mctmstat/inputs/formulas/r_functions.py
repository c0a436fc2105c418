"""R's common functions, and those that stand for operators. Each `x` is a column (rows,), or a constant."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.errors import MctmError, check_count
from mctmstat.core.sizes import MOST_BASIS_COLUMNS, check_at_most
from mctmstat.inputs.formulas.coding import TRANSFORMS, stateful_transform
from mctmstat.inputs.formulas.comparisons import compare, is_in
from mctmstat.inputs.formulas.factors import FactorCall, LevelOrPlace, as_labels, ordered, relabelled

MOST_CONSTANTS = 1_000_000  # in a list that a formula builds
MOST_DIGITS = 400
MOST_LABEL_DIGITS = 12  # R takes 3, and so writes 1000 as 1e+03


def _number(x: Any) -> Any:
    """A condition as 0 and 1."""
    return x.astype(float) if getattr(getattr(x, "dtype", None), "kind", "") == "b" else x


def on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """One of NumPy's functions of one argument, which would take a condition in half precision."""
    return lambda x: function(_number(x))


def log(x: Any, base: Any = None) -> Any:
    natural = np.log(_number(x))
    return natural if base is None else natural / np.log(base)


def rounded(x: Any, decimals: int = 0, *, digits: int | None = None) -> Any:
    """The nearer of the two candidates, as in R. NumPy first multiplies, and so takes 0.35 to 0.4."""
    scale = 10.0 ** np.clip(decimals if digits is None else digits, -100, 100)
    x = np.asarray(x, dtype=float)
    steps = np.floor(x * scale)
    down, up = steps / scale, np.ceil(x * scale) / scale
    is_tie = x - down == up - x
    return pd.Series(np.where(np.where(is_tie, steps % 2 == 0, x - down < up - x), down, up))


def combined(*values: Any) -> list[Any]:
    """R's c."""
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def pnorm(q: Any, mean: Any = 0, sd: Any = 1, lower_tail: bool = True, log_p: bool = False) -> Any:
    standard = (_number(q) - mean) / sd
    return (special.log_ndtr if log_p else special.ndtr)(standard if lower_tail else -standard)


def plogis(q: Any, location: Any = 0, scale: Any = 1, lower_tail: bool = True, log_p: bool = False) -> Any:
    standard = (_number(q) - location) / scale
    return (special.log_expit if log_p else special.expit)(standard if lower_tail else -standard)


def qnorm(p: Any, mean: Any = 0, sd: Any = 1, lower_tail: bool = True, log_p: bool = False) -> Any:
    standard = (special.ndtri_exp if log_p else special.ndtri)(_number(p))
    return mean + sd * (standard if lower_tail else -standard)


def qlogis(p: Any, location: Any = 0, scale: Any = 1, lower_tail: bool = True, log_p: bool = False) -> Any:
    standard = special.logit(np.exp(p) if log_p else _number(p))
    return location + scale * (standard if lower_tail else -standard)


def _plain(x: Any) -> Any:
    """A factor as its labels."""
    if isinstance(x, FactorCall) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        return np.asarray(as_labels(x), dtype=object)
    return x


def _condition(x: Any) -> Any:
    """A number or a condition. To NumPy any text would be true, "0" and "no" as well."""
    if np.asarray(_plain(x)).dtype.kind in "OU":
        raise MctmError('text or a factor is no condition. Compare it with a level, as in g == "yes"')
    return x


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    branches = [np.asarray(_plain(branch)) for branch in (yes, no)]
    has_text = any(branch.dtype.kind in "OU" for branch in branches)
    return pd.Series(
        np.where(_condition(test), *(branch.astype(object) if has_text else branch for branch in branches))
    )


def filled(x: Any, value: Any) -> Any:
    """pandas' fillna, which here may also give a factor a new level."""
    if isinstance(x.dtype, pd.CategoricalDtype) and np.ndim(value) == 0 and value not in x.cat.categories:
        x = x.cat.add_categories([value])
    if x.dtype.kind == "f" and isinstance(value, str):
        raise MctmError("it fills numbers with text")
    return x.fillna(value)


def as_numeric(x: Any) -> Any:
    """A number, a condition as 0 and 1, or an ordered factor's ranks from 1."""
    if isinstance(x, FactorCall):
        x = pd.Series(x.as_declared())
    is_factor = isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)
    if is_factor and x.cat.ordered:
        return (x.cat.codes + 1.0).where(x.notna())
    if is_factor:
        raise MctmError(
            "an unordered factor has no numbers. For those that its labels spell write x.astype(float), and "
            "for ranks make the column an ordered categorical"
        )
    if x.dtype.kind in "Mm":
        raise MctmError("a date or duration needs a unit, as in x.dt.year or (end - start).dt.days")
    return x.astype(float)


@stateful_transform
def ranks(x: Any, _state: Any = None) -> Any:
    """as.numeric(ordered(x)). A number's levels are its distinct values in the fitted rows."""
    if isinstance(x, FactorCall) or x.dtype.kind != "f":
        return as_numeric(ordered(x))
    distinct = _state.setdefault("distinct", np.unique(x).tolist())
    return as_numeric(ordered(x, distinct))


def relevel(x: Any, ref: Any) -> FactorCall:
    is_whole = (
        isinstance(ref, int | float | np.number) and not isinstance(ref, bool) and float(ref).is_integer()
    )
    return relevel_by_label(x, LevelOrPlace(ref) if is_whole else ref)


def relevel_by_label(x: Any, ref: Any) -> FactorCall:
    levels = x.levels if isinstance(x, FactorCall) else None
    return FactorCall(as_labels(x), TRANSFORMS["contr"].treatment(ref), levels)


def cut(
    x: Any,
    breaks: Sequence[float],
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = MOST_LABEL_DIGITS,
    ordered_result: bool = True,
) -> Any:
    """An ordered factor of intervals, named as R does. With `labels=FALSE`, their numbers."""
    ends = np.sort(np.asarray(breaks, dtype=float), axis=None)
    if len(ends) < 2 or (ends[1:] == ends[:-1]).any():
        raise MctmError("it needs distinct breaks, as in cut(x, c(0, 10, 20, Inf)), or a number of intervals")
    x = np.asarray(x, dtype=float)
    codes = np.searchsorted(ends, x, side="left" if right else "right") - 1
    brackets = [["(", "]"] if right else ["[", ")"] for _ in ends[1:]]
    if include_lowest:
        codes[x == ends[0 if right else -1]] = 0 if right else len(ends) - 2
        brackets[0 if right else -1] = ["[", "]"]
    is_outside = (codes < 0) | (codes >= len(ends) - 1)
    if is_outside.any():
        raise MctmError(
            f"{x[is_outside][0]:g} lies in none of its intervals. Widen them, as with -Inf and Inf"
        )
    if labels is False:
        return codes + 1.0
    if labels is None:
        pieces = zip(brackets, pairwise(_distinct_texts(ends, int(dig_lab))), strict=True)
        labels = [f"{opening}{low},{high}{closing}" for (opening, closing), (low, high) in pieces]
    return FactorCall(
        relabelled(pd.Categorical.from_codes(codes, range(len(brackets)), ordered=True), labels)
    )


def _distinct_texts(numbers: Any, digits: int) -> list[str]:
    """With at least so many digits."""
    texts = [f"{number:.{digits}g}" for number in numbers]
    return texts if len(set(texts)) == len(texts) else _distinct_texts(numbers, digits + 1)


@stateful_transform
def cut_evenly(
    x: Any,
    breaks: int,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = True,
    _state: Any = None,
) -> Any:
    """`cut` into a number of equal intervals. The outer ones also take new values beyond the fitted range."""
    x = np.asarray(x, dtype=float)
    if "range" not in _state:
        _state["range"] = [float(x.min()), float(x.max())]
    low, high = _state["range"]
    check_at_most("The number of intervals", check_count("breaks", breaks, 2), MOST_BASIS_COLUMNS)
    ends = np.linspace(low, high, int(breaks) + 1)
    ends[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return cut(x.clip(low, high), ends.tolist(), labels, include_lowest, right, dig_lab)


def interaction(*factors: Any, drop: bool = True, sep: str = ".") -> FactorCall:
    """A factor of the combinations that have rows. As in R, the first one's levels change fastest."""
    parts = [
        factor.as_declared() if isinstance(factor, FactorCall) else as_labels(factor) for factor in factors
    ]
    cells, codes = np.unique([part.codes for part in reversed(parts)], axis=1, return_inverse=True)
    names = [
        sep.join(str(part.categories[code]) for part, code in zip(parts, cell, strict=True))
        for cell in cells[::-1].T
    ]
    if len(set(names)) < len(names):
        raise MctmError('two of its combinations have one name. Give it another separator, such as sep="|"')
    return FactorCall(pd.Categorical.from_codes(codes.ravel(), names))


def bounded_range(*ends: int) -> range:
    found = range(*ends)
    if found[MOST_CONSTANTS:]:
        raise MctmError(f"a range may have {MOST_CONSTANTS:,} values")
    return found


def _times(left: Any, right: Any) -> Any:
    """A product that may be Python's repetition of a list or text."""
    for items, count in ((left, right), (right, left)):
        if isinstance(items, list | tuple | str | bytes) and isinstance(count, int):
            is_nested = not isinstance(items, str | bytes) and not all(map(np.isscalar, items))
            if len(items) * count > (math.isqrt(MOST_CONSTANTS) if is_nested else MOST_CONSTANTS):
                raise MctmError(f"a list may have {MOST_CONSTANTS:,} values")
    return left * right


def _power(base: Any, exponent: Any) -> Any:
    """Python would compute a power of whole numbers to any length."""
    is_whole = isinstance(base, int) and isinstance(exponent, int)
    if is_whole and exponent * math.log10(max(abs(base), 1)) > MOST_DIGITS:
        raise MctmError("a power in it is too large")
    return base**exponent


OPERATORS: dict[str, Any] = {
    "_and": lambda left, right: np.logical_and(_condition(left), _condition(right)),
    "_or": lambda left, right: np.logical_or(_condition(left), _condition(right)),
    "_not": lambda x: np.logical_not(_condition(x)),
    "_vector": np.array,
    "_compare": compare,
    "_in": is_in,
    "_ranks": ranks,
    "_cut_evenly": cut_evenly,
    "_modulo": np.mod,
    "_quotient": np.floor_divide,
    "_choose": ifelse,
    "_number": _number,
    "_filled": filled,
    "_times": _times,
    "_power": _power,
}

R_FUNCTIONS: dict[str, Any] = {
    "ifelse": ifelse,
    "pmin": lambda *columns: reduce(np.minimum, columns),
    "pmax": lambda *columns: reduce(np.maximum, columns),
    "is_na": pd.isna,
    "as_numeric": as_numeric,
    "as_double": as_numeric,
    "as_integer": lambda x: np.trunc(as_numeric(x)),
    "as_logical": lambda x: as_numeric(x) != 0,
    "as_ordered": ordered,
    "relevel": relevel,
    "cut": cut,
    "interaction": interaction,
    "ceiling": on_numbers(np.ceil),
    "trunc": on_numbers(np.trunc),
    "tanh": on_numbers(np.tanh),
    "atan": on_numbers(np.arctan),
    "asin": on_numbers(np.arcsin),
    "qlogis": qlogis,
    "plogis": plogis,
    "qnorm": qnorm,
    "pnorm": pnorm,
}

_ALL_ROWS = (
    "would depend on the other rows, so predictions would be wrong. Use center() or scale(), pmin() or "
    "pmax() for each row's, or add the term to the data as a column"
)
_SMOOTH = "is written s(x) here, or ns(x, df=4) for a spline of fixed size"
_RANDOM = 'is written (1 | id) here. For standard errors by group alone, pass cluster="id"'
OTHER_SPELLINGS = {
    "strata": 'is an argument here: pass strata="g", and leave the term out',
    "cluster": 'is an argument here: pass cluster="id", and leave the term out',
    "weights": 'is an argument here: pass weights="w", and leave the term out',
    "seq": "is written c(1, 2, 3) or list(range(1, 4)) here",
    "as_character": "is not needed: write C(x) for a factor",
    "as_Date": "is not known: convert the column with pd.to_datetime",
    **dict.fromkeys(("frailty", "Error", "re"), _RANDOM),
    **dict.fromkeys(("pspline", "rcs", "lo", "pb"), _SMOOTH),
    **dict.fromkeys(("ti", "t2"), "is written te(x, z) here, which holds the main effects too"),
    **dict.fromkeys(("mean", "median", "sd", "var", "min", "max", "sum", "rank", "cumsum"), _ALL_ROWS),
    **dict.fromkeys(("lag", "diff", "quantile"), _ALL_ROWS),
}
