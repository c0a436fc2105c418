"""New data for a curve: one column runs through its range, and the others are held fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, check_choice
from mctmstat.design.design import Design
from mctmstat.formulas.expressions import columns_of
from mctmstat.tables.columns import as_column, plain_label

CURVE_POINTS = 80
CURVE_QUANTILES = [0.002, 0.998]  # between which a number runs
MOST_LEVELS = 30  # a numeric column with more values is drawn as a number, even if it feeds a factor


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points of a curve along one column."""

    newdata: dict[str, Any]
    x: Array  # (points,): their places on the axis
    levels: list[Any] | None  # of the varied column, if it is drawn as a factor
    caption: str  # the end of a title, which says what is held fixed

    @classmethod
    def of(
        cls,
        design: Design,
        table: pd.DataFrame,
        varied: str,
        columns: list[str],
        at: Mapping[str, Any] | None,
    ) -> "Sweep":
        """Vary one of the columns as in the table. Hold each other at its value in `at`, or a typical one."""
        at = at or {}
        for name in at:
            check_choice("at", name, design.columns)
        held = {}
        for name in columns:
            if name != varied:
                held[name] = at[name] if name in at else _typical(design, table, name)

        if _is_factor(design, table, varied):
            levels = pd.Categorical(table[varied]).remove_unused_categories().categories.tolist()
            return cls({varied: levels} | held, np.arange(len(levels)), levels, caption(held))
        low, high = table[varied].astype(float).quantile(CURVE_QUANTILES)
        x = np.linspace(low, high, CURVE_POINTS)
        return cls({varied: x} | held, x, None, caption(held))


def checked_at(at: Any, columns: list[str]) -> dict[str, Any]:
    """The user's values for some of the columns."""
    at = {} if at is None else at
    if not isinstance(at, Mapping) or not all(map(pd.api.types.is_scalar, at.values())):
        raise MctmError(
            f'at must give one value for each column that it names, as in {{"age": 50}}, not {at!r:.60}.'
        )
    for name in at:
        check_choice("at", name, columns)
    return dict(at)


def rows_with_levels(design: Design, table: pd.DataFrame, at: Mapping[str, Any]) -> pd.DataFrame:
    """The table's rows that have the levels which `at` gives to factors."""
    kept = np.ones(len(table), dtype=bool)
    for name, value in at.items():
        if _is_factor(design, table, name):
            kept &= table[name].isin([value]).to_numpy()
    return table[kept]


def _is_factor(design: Design, table: pd.DataFrame, name: str) -> bool:
    """Whether a column is drawn by its levels: it has few values, or they are not numbers."""
    factors = [expression for expression in design.expressions.values() if expression.levels is not None]
    most_values = MOST_LEVELS if name in columns_of(factors) else 2
    if table[name].nunique() <= most_values:
        return True
    return not isinstance(as_column(table[name], name), np.ndarray)


def _typical(design: Design, table: pd.DataFrame, name: str) -> Any:
    """A column's most common level, or its median."""
    if _is_factor(design, table, name):
        return table[name].mode().iloc[0]
    return table[name].astype(float).quantile(0.5, "lower")


def groups_of(column: pd.Series, most: int, pieces: int) -> dict[str, Array]:
    """The places of each level's rows, by name. A number with over `most` values is cut into pieces."""
    levels = as_column(column, str(column.name))
    if isinstance(levels, np.ndarray):
        levels = _ranges(levels, pieces) if column.nunique() > most else pd.Categorical(levels)
    levels = levels.remove_unused_categories()
    if len(levels.categories) > most:
        raise MctmError(f"{column.name!r} has {len(levels.categories):,} levels, and a plot can show {most}.")
    names = [str(plain_label(level)) for level in levels.categories.tolist()]
    return {name: np.flatnonzero(levels.codes == code) for code, name in enumerate(names)}


def _ranges(values: Array, pieces: int) -> pd.Categorical:
    """Pieces of about equal size, each named by its least and its largest value."""
    codes = pd.qcut(values, pieces, labels=False, duplicates="drop")
    ends = pd.Series(values).groupby(codes).agg(["min", "max"])
    names = {code: f"{low:.4g} to {high:.4g}" for code, low, high in ends.itertuples()}
    if len(set(names.values())) < len(names):  # four digits do not tell them apart
        names = {code: f"{low} to {high}" for code, low, high in ends.itertuples()}
    return pd.Categorical(pd.Series(codes).map(names), list(names.values()))


def caption(held: Mapping[str, Any]) -> str:
    """The end of a title, which says what is held fixed."""
    if not held:
        return ""
    settings = []
    for name, value in held.items():
        text = f"{value:g}" if isinstance(value, float) else f"{value}"
        settings.append(f"{name} = {text}")
    return ", at " + ", ".join(settings)
