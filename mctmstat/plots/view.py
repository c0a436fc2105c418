"""A sample of a fit's rows to draw."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_choice
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.dataset import Dataset, encode
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.formulas.parsing import response_called
from mctmstat.inputs.sources.rows import SourceRows
from mctmstat.inputs.tables.columns import is_text
from mctmstat.inputs.tables.table import Table
from mctmstat.plots.style import DATA, GREY, legend, log_scale, name_ticks
from mctmstat.plots.sweep import matching_rows
from mctmstat.prediction.surfaces import jittered
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit

MOST_ROWS = 50_000  # behind a histogram or a curve
MOST_POINTS = 4_000  # in a scatter plot
CENSORED = "censored"


@dataclass(frozen=True, eq=False)
class View:
    """The data of a fit or coreset, with a sample that is small enough to draw."""

    design: Design
    dataset: Dataset

    @classmethod
    def of(cls, fit: Fit, data: Any) -> "View":
        """The view of a fit's rows, or of the same rows passed again as `data`."""
        check_fit(fit)
        return cls(fit._design, fit._record.dataset_with_table(data))

    @cached_property
    def rows(self) -> Rows:
        """The sample."""
        return self.dataset.rows.thinned(MOST_ROWS)

    def table(self) -> pd.DataFrame:
        """Some rows as the user gave them."""
        dataset = self.dataset
        if isinstance(dataset.rows, SourceRows):
            survey = dataset.rows.survey
            return self._tidy(survey.with_factors(self.design, survey.kept.table))
        table, used = self._whole_table()
        shuffled = np.random.default_rng(0).permutation(used)
        return self._tidy(table.take(shuffled[:MOST_POINTS], self.design.columns))

    def paired(self, columns: list[str]) -> tuple[pd.DataFrame, Rows]:
        """Many rows in a random order: as the user gave them, with these further columns, and encoded."""
        dataset = self.dataset
        if isinstance(dataset.rows, SourceRows):  # a source keeps only the model's columns
            for name in columns:
                check_choice("by", name, self.design.columns)
            survey = dataset.rows.survey
            sample = self._tidy(survey.with_factors(self.design, survey.kept.uniform))
            places = np.random.default_rng(0).permutation(len(sample))
            return sample.iloc[places], dataset.rows.sample[places]
        assert isinstance(dataset.rows, Rows)
        table, used = self._whole_table()
        for name in columns:
            check_choice("by", table.names.spelt(name), table.names)
        places = np.random.default_rng(0).permutation(len(dataset.rows))[:MOST_ROWS]
        names = list(dict.fromkeys(self.design.columns + columns))
        return self._tidy(table.take(used[places], names)), dataset.rows[places]

    def matching(self, at: Mapping[str, Any]) -> tuple[pd.DataFrame, Rows, str]:
        """The `matching_rows` in a random order, as a table and encoded, and a remark for the title."""
        if not at:
            table, rows = self.paired([])
            return table, rows, ""
        design = self.design
        dataset = self.dataset
        if isinstance(dataset.rows, SourceRows):
            table, rows = self.paired([])
            places, remark = matching_rows(design, table, at)
            if not len(places):  # the sample may lack a rare level, of which a few rows are kept apart
                table = self.table()
                rows = encode(design, Selection.of(Table(table), design))
                places, remark = matching_rows(design, table, at)
            return table.iloc[places], rows[places], remark

        assert isinstance(dataset.rows, Rows)
        whole, used = self._whole_table()
        places, remark = matching_rows(design, self._tidy(whole.take(used, list(at))), at)
        places = np.random.default_rng(0).permutation(places)[:MOST_ROWS]
        return self._tidy(whole.take(used[places], design.columns)), dataset.rows[places], remark

    def _tidy(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its text spelt as the fit's levels are."""
        texts = [name for name, column in table.items() if column.dtype.kind == "O"]
        columns = self.design.read(Table(table), texts)
        return table.assign(**{name: own for name, own in columns.items() if is_text(own)})

    def _whole_table(self) -> tuple[Table, Array]:
        """The table of a fit in memory, and the places of the rows that the fit used."""
        if self.dataset.table is None:
            raise MctmError("This plot needs the table of the fit, which it does not hold. Pass it as data=.")
        assert self.dataset.kept is not None
        return Table(self.dataset.table), np.flatnonzero(self.dataset.kept)

    def limits(self, j: int) -> tuple[float, float]:
        """The ends of an axis for response j. A far outlier, which would squeeze all else, is cut off."""
        response = self.design.responses[j]
        if response.levels:
            return -0.5, len(response.levels) - 0.5
        profile = self.design.profiles[self.design.model.responses[j]]
        least, low, high, most = profile.at(0, 0.01, 0.99, 1)
        if self.design.model.margins[j].is_discrete:
            return least - 0.5, min(most, np.ceil(high + (high - low) / 3)) + 0.5
        ends = np.array([least, low, high, most])
        if not self.is_logarithmic(j):
            return _around(ends, is_padded=not response.censoring)
        ends = ends.clip(min=profile.quantiles[profile.quantiles > 0][0])  # a row may be censored at zero
        start, stop = np.exp(_around(np.log(ends), is_padded=not response.censoring))
        return start, stop

    def is_logarithmic(self, j: int) -> bool:
        """Whether response j is drawn on a logarithmic axis."""
        return self.design.model.margins[j].warp.is_logarithm

    def is_censored(self, rows: Rows, responses: list[int]) -> Array:
        """A mask `(rows,)` of those in which one of these responses is known only to lie in a range."""
        if rows.bounds is None:
            return np.zeros(len(rows), dtype=bool)
        censorable = [j for j in responses if self.design.responses[j].censoring]
        low, high = rows.bounds[:, censorable]
        return np.asarray((low != high).any(axis=0))

    def scatter(self, ax: Any, a: int, b: int, most: int = MOST_POINTS, rows: Rows | None = None) -> Array:
        """Draw response b against response a, and return the points (points, 2).

        A censored value stands at its limit. Rows are picked by weight, so the cloud has the data's shape.
        """
        rows = self.rows if rows is None else rows
        places = np.flatnonzero(rows.known[a] & rows.known[b])
        # The smallest of these keys are a weighted sample without replacement.
        keys = np.random.default_rng(0).standard_exponential(len(places)) / rows.weights[places]
        chosen = places[np.argsort(keys)[:most]]
        points = rows.responses[:, chosen]
        is_censored = self.is_censored(rows[chosen], [a, b])
        model = self.design.model
        dots(ax, jittered(model, a, points[a]), jittered(model, b, points[b]), is_censored)
        mark_axis(ax.xaxis, self.design, a)
        mark_axis(ax.yaxis, self.design, b)
        return points[[a, b]].T


def mark_axis(axis: Any, design: Design, j: int) -> None:
    """Give the axis of response j its levels' names, or under a log warp a log scale."""
    name_ticks(axis, design.responses[j].levels)
    if design.model.margins[j].warp.is_logarithm:
        log_scale(axis)


def _around(ends: Array, is_padded: bool) -> tuple[float, float]:
    """An axis's ends, from a variable's least value, 1% and 99% quantiles, and greatest value."""
    least, low, high, most = ends.tolist()
    room = (high - low) / 3 or most - least  # beyond the bulk of the values
    pad = room / 6 if is_padded else 0  # beyond the extremes
    return max(least - pad, low - room), min(most + pad, high + room)


def dots(ax: Any, x: Array, y: Array, is_censored: Array) -> None:
    """Draw data as grey dots, the fainter the more there are, and censored rows as crosses."""
    opacity = float(np.clip(20 / np.sqrt(len(x) + 1), 0.3, 0.8))
    style = {"color": GREY, "alpha": opacity, "rasterized": True}
    ax.scatter(x[~is_censored], y[~is_censored], s=7, linewidths=0, label=DATA, **style)
    if is_censored.any():
        ax.scatter(x[is_censored], y[is_censored], s=22, marker="+", linewidths=0.7, label=CENSORED, **style)


def explain_censored(ax: Any) -> None:
    """Add a legend for the crosses, if there are any, unless the axes have one."""
    crosses = [drawn for drawn in ax.collections if drawn.get_label() == CENSORED]
    if crosses and ax.get_legend() is None:
        legend(ax, handles=crosses[:1])


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise MctmError(f"This plot takes a Fit, not a {type(fit).__name__}.")


def interval_source(fit: Fit, bootstrap: Bootstrap | None) -> Fit | Bootstrap:
    """The bootstrap if there is one, or else the fit: what gives a plot its bands."""
    if bootstrap is None:
        return fit
    if not (isinstance(bootstrap, Bootstrap) and np.array_equal(bootstrap._estimate, fit._working)):
        raise MctmError("bootstrap belongs to another fit.")
    return bootstrap


def response_places(design: Design, *names: str | None) -> list[int]:
    """The places of these responses. None takes the first that is not named."""
    responses = design.model.responses
    names = tuple(response_called(name, responses) for name in names)
    for name in names:
        if name:
            check_choice("response", name, responses)
    spare = (name for name in responses if name not in names)
    chosen = [name or next(spare, None) for name in names]
    if None in chosen or len(set(chosen)) < len(chosen):
        raise MctmError(f"This plot needs {len(names)} different responses.")
    return [responses.index(str(name)) for name in chosen]
