"""A sample of a fit's rows to draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError, check_choice
from mctmstat.design.dataset import Dataset
from mctmstat.design.design import Design
from mctmstat.plots.style import GREY, name_ticks
from mctmstat.results.fit import Fit
from mctmstat.rows.rows import Rows
from mctmstat.sources.rows import SourceRows
from mctmstat.tables.table import Table

MOST_ROWS = 50_000
MOST_POINTS = 4_000


@dataclass(frozen=True, eq=False)
class View:
    design: Design
    dataset: Dataset
    rows: Rows

    @classmethod
    def of(cls, fit: Fit, data: Any) -> "View":
        check_fit(fit)
        return cls.of_dataset(fit._design, fit._record.full_dataset(data))

    @classmethod
    def of_dataset(cls, design: Design, dataset: Dataset) -> "View":
        return cls(design, dataset, dataset.rows.thinned(MOST_ROWS))

    def table(self) -> pd.DataFrame:
        """Some rows as the user gave them."""
        dataset, columns = self.dataset, self.design.columns
        if isinstance(dataset.rows, SourceRows):
            return dataset.rows.survey.with_factors(self.design, dataset.rows.survey.kept.table)
        if dataset.table is None or dataset.kept is None:
            raise MctmError("This plot needs the table of the fit, which it does not hold. Pass it as data=.")
        places = np.flatnonzero(dataset.kept)
        return Table(dataset.table).take(np.random.default_rng(0).permutation(places)[:MOST_POINTS], columns)

    def limits(self, j: int) -> tuple[float, float]:
        """Of an axis. A far outlier would otherwise squeeze all else into a corner."""
        if levels := self.design.responses[j].levels:
            return -0.5, len(levels) - 0.5
        least, low, high, most = self.design.profiles[self.design.model.responses[j]].at(0, 0.01, 0.99, 1)
        room = (high - low) / 3 or most - least
        pad = 0 if self.design.responses[j].censoring else room / 6
        return max(least - pad, low - room), min(most + pad, high + room)

    def jittered(self, j: int, y: Array) -> Array:
        return (
            y + np.random.default_rng(j).uniform(-0.35, 0.35, len(y))
            if self.design.responses[j].levels
            else y
        )

    def scatter(self, ax: Any, a: int, b: int, most: int = MOST_POINTS) -> None:
        """A censored value stands at its limit.

        Rows are picked by weight, so the cloud has the data's shape.
        """
        places = np.flatnonzero(self.rows.known[a] & self.rows.known[b])
        keys = np.random.default_rng(0).standard_exponential(len(places)) / self.rows.weights[places]
        points = self.rows.responses[:, places[np.argsort(keys)[:most]]]
        dots(ax, self.jittered(a, points[a]), self.jittered(b, points[b]))
        name_ticks(ax.xaxis, self.design.responses[a].levels)
        name_ticks(ax.yaxis, self.design.responses[b].levels)


def dots(ax: Any, x: Any, y: Any) -> None:
    faint = float(np.clip(20 / np.sqrt(len(x) + 1), 0.3, 0.8))
    ax.scatter(x, y, s=7, color=GREY, alpha=faint, linewidths=0, rasterized=True, label="data")


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise MctmError(f"This plot takes a Fit, not a {type(fit).__name__}.")


def response_places(design: Design, *names: str | None) -> list[int]:
    """The places of these responses. None takes the first that is not named."""
    responses = design.model.responses
    for name in filter(None, names):
        check_choice("response", name, responses)
    spare = iter(name for name in responses if name not in names)
    chosen = [name or next(spare, None) for name in names]
    if None in chosen or len(set(chosen)) < len(chosen):
        raise MctmError(f"This plot needs {len(names)} different responses.")
    return [responses.index(str(name)) for name in chosen]
