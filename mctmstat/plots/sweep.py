"""New data for a curve: one column runs through its range, and the others are held fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_choice
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.tables.columns import as_column, plain_label
from mctmstat.inputs.tables.labels import tidy_label
from mctmstat.plots.style import BLUE, band, name_ticks

CURVE_POINTS = 80
CURVE_QUANTILES = [0.002, 0.998]  # between which a number runs
MATCHED_SHARE = 0.1  # the share of the rows that counts as near a number
LEAST_MATCHED = 30
MOST_MATCHED = 300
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
        is_logarithmic: bool = False,
    ) -> "Sweep":
        """Vary one of the columns as in the table. Hold each other at its value in `at`, or a typical one."""
        at = at or {}
        for name in at:
            check_choice("at", name, design.columns)
        held = {name: at[name] for name in design.group_columns if name in at}  # or else it is a new group
        for name in columns:
            if name != varied:
                held[name] = at[name] if name in at else _typical(design, table, name)

        if _is_factor(design, table, varied):
            levels = pd.Categorical(table[varied]).remove_unused_categories().categories.tolist()
            return cls({varied: levels} | held, np.arange(len(levels)), levels, caption(held))
        low, high = table[varied].astype(float).quantile(CURVE_QUANTILES)
        x = (np.geomspace if is_logarithmic and low > 0 else np.linspace)(low, high, CURVE_POINTS)
        return cls({varied: x} | held, x, None, caption(held))

    def draw_band(self, ax: Any, lower: Array, upper: Array, colour: str = BLUE, label: str = "") -> None:
        """Draw pointwise intervals `(points,)`: a shaded band along a number, or a bar at each level."""
        if self.levels is None:
            band(ax, self.x, lower, upper, colour, label=label)
        else:
            ax.vlines(self.x, lower, upper, color=colour, alpha=0.5, linewidth=3, label=label)
            ax.margins(x=0.2)

    def draw_estimate(self, ax: Any, estimate: Array, label: str, colour: str = BLUE) -> None:
        """Draw values `(points,)`: a line along a number, or a dot at each named level."""
        ax.plot(self.x, estimate, "-" if self.levels is None else "o", color=colour, label=label)
        name_ticks(ax.xaxis, self.levels)


def checked_at(at: Any, columns: list[str]) -> dict[str, Any]:
    """The user's values for some of the columns. A missing one counts as not given."""
    at = {} if at is None else at
    if not isinstance(at, Mapping) or not all(map(pd.api.types.is_scalar, at.values())):
        raise MctmError(
            f'at must give one value for each column that it names, as in {{"age": 50}}, not {at!r:.60}.'
        )
    for name in at:
        check_choice("at", name, columns)
    return {name: value for name, value in at.items() if not pd.isna(value)}


def matching_rows(design: Design, table: pd.DataFrame, at: Mapping[str, Any]) -> tuple[Array, str]:
    """The places of the rows with the levels in `at` and near its numbers, and a remark for the title."""
    places = np.arange(len(table))
    numbers = {}
    for name, value in at.items():
        if (
            _is_factor(design, table, name)
            and (is_there := table[name].isin([value, tidy_label(value)]).to_numpy()).any()
        ):
            places = places[is_there[places]]
        elif isinstance(value, Real) and isinstance(as_column(table[name], name), np.ndarray):
            numbers[name] = value
        else:
            places = places[:0]
    if not len(places):
        return places, "no row is like that"
    if not numbers:
        return places, ""

    # Distances are in ranks, so that neither units nor skew decide what is near.
    values = table.iloc[places][list(numbers)].astype(float)
    distances = np.zeros(len(places))
    for name, value in numbers.items():
        gaps = (values[name] - value).abs().fillna(np.inf)
        distances = np.maximum(distances, gaps.rank(method="min").to_numpy())
    count = min(int(np.clip(round(MATCHED_SHARE * len(places)), LEAST_MATCHED, MOST_MATCHED)), len(places))
    if np.count_nonzero((values == pd.Series(numbers)).all(axis=1)) >= LEAST_MATCHED:
        count = 1
    is_near = distances <= np.sort(distances)[count - 1]
    ends = values[is_near].agg(["min", "max"])
    ranges = [
        f"{name} {low:.4g}" if low == high else f"{name} {low:.4g} to {high:.4g}"
        for name, (low, high) in ends.items()
        if {low, high} != {at[name]}
    ]
    return places[is_near], f"rows with {', '.join(ranges)}" if ranges else ""


def _is_factor(design: Design, table: pd.DataFrame, name: str) -> bool:
    """Whether a column is drawn by its levels: it has few values, or they are not numbers."""
    if name in set(design.group_columns) - set(columns_of(design.covariates.values())):
        return True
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


def aside(*remarks: str) -> str:
    """Those remarks that are not empty, in brackets for the end of a title."""
    text = "; ".join(remark for remark in remarks if remark)
    return f" ({text})" if text else ""
