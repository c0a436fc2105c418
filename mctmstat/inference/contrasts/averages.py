"""The second pass of a contrast: each outcome's corrected distribution under each arm, in each group.

It is that of the predictions for all the group's rows, plus that of the arm's own values, less that of their
predictions (Ye, Shao, Yi and Zhao, 2023).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import quiet
from mctmstat.core.rows import Rows, Sums, add_up
from mctmstat.inference.contrasts.layout import Layout
from mctmstat.inference.contrasts.predictions import Predictions
from mctmstat.inference.contrasts.question import Evidence
from mctmstat.inference.contrasts.units import Units, UnitSums, Whitening
from mctmstat.inputs.sources.sketch import Sketch
from mctmstat.prediction.outcomes.sample import Sample
from mctmstat.prediction.patterns import places_by_number

KEPT_VALUES, LEAST_KEPT = 2**21, 2**13  # distinct ones that stay exact: in all, and for each arm and group


@dataclass(frozen=True, eq=False)
class _Sketches:
    """Of an outcome's values, by their slot and the sign of their weights. They add up."""

    by_key: dict[tuple[int, int], Sketch]

    def __add__(self, other: "_Sketches") -> "_Sketches":
        shared = {key: self.by_key[key] + other.by_key[key] for key in self.by_key.keys() & other.by_key}
        return _Sketches(self.by_key | other.by_key | shared)

    def sample(self, slot: int) -> Sample:
        parts = {sign: self.by_key[slot, sign] for sign in (1, -1) if (slot, sign) in self.by_key}
        weights = np.concatenate([sign * sketch.weights for sign, sketch in parts.items()])
        values = np.concatenate([sketch.values for sketch in parts.values()])
        return Sample.of(values, weights / weights.sum())


class _OutcomeSums(NamedTuple):
    """What a chunk adds for one outcome."""

    by_cell: Array  # (groups + 1, arms + 1, cells): the weights
    gaps: Array  # (groups + 1, arms + 1, trends): as from `Cells.locate`
    sketches: _Sketches
    n_drawn: int

    def __add__(self, other: Any) -> "_OutcomeSums":
        return _OutcomeSums(*add_up([self, other]))


@dataclass(frozen=True, eq=False)
class Averages:
    """Of one outcome."""

    predictions: Predictions
    of_all: Array  # (groups, cells): the weights of the centres that stand for all of a group's rows
    of_own: Array  # (groups, arms, cells): likewise for an arm's own. Zero if it has none
    observed: dict[tuple[int, int], Sample]  # the values of those, by (group, arm)
    has_imputed: bool  # whether some of those are draws

    def shares(self, group: int, arm: int) -> Array:
        """The weights (cells,) with which the predictions count."""
        shares = self.of_all[group] - self.of_own[group, arm]
        return np.where(np.abs(shares) > 1e-12, shares, 0)

    def distribution(self, group: int, arm: int, trust: float = 1.0) -> Sample:
        """`trust` is a factor for the predictions."""
        shares = trust * self.shares(group, arm)
        values = [self.predictions.values[arm, shares != 0].ravel()]
        weights = [np.outer(shares[shares != 0], self.predictions.weights).ravel()]
        if (group, arm) in self.observed:
            values.append(self.observed[group, arm].values)
            weights.append(self.observed[group, arm].weights)
        return Sample.of(np.concatenate(values), np.concatenate(weights))


def under_telling_arms(
    layout: Layout, predictions: list[Predictions], table: pd.DataFrame
) -> dict[int, Rows]:
    with quiet():  # the sample has told of any extrapolation
        return {
            arm: layout.under(table, arm) for arm in {arm for own in predictions for arm in own.telling_arms}
        }


def averages_of(layout: Layout, evidence: Evidence) -> tuple[list[Averages], Units]:
    """For each outcome, and with the same pass the weights of the independent units."""
    under = [layout.under(layout.table, arm) for arm in range(len(layout.arms))]
    predictions = [
        Predictions.of(layout, evidence.params, outcome, under) for outcome in layout.question.outcomes
    ]
    whitening = Whitening.of(layout, under[0])
    on_chunk = partial(_sums, layout, predictions, whitening, evidence.weight_type)
    unit_sums, *totals = evidence.rows.total_with_tables(on_chunk, layout.question.columns)
    units = Units.of(layout, unit_sums, whitening, evidence.weight_type)

    found = []
    for own, (by_cell, gaps, sketches, n_drawn) in zip(predictions, totals, strict=True):
        weights = own.cells.weights(by_cell, gaps)[:-1]  # (groups, arms + 1, cells)
        sizes = units.weights[:-1, :, None]
        observed = {divmod(slot, len(layout.arms)): sketches.sample(slot) for slot, _ in sketches.by_key}
        of_own = (weights / np.where(sizes > 0, sizes, 1))[:, :-1]
        found.append(Averages(own, weights.sum(axis=1) / sizes.sum(axis=1), of_own, observed, n_drawn > 0))
    return found, units


def _sums(
    layout: Layout,
    predictions: list[Predictions],
    whitening: Whitening,
    weight_type: str,
    table: pd.DataFrame,
    rows: Rows,
) -> Sums:
    groups, arms = layout.slots(table)
    shape = (len(layout.groups) + 1, len(layout.arms) + 1)
    size = shape[0] * shape[1]
    slots = np.ravel_multi_index((groups, arms), shape)
    own_slots = layout.own_slots(table)
    under = under_telling_arms(layout, predictions, table)
    capacity = max(KEPT_VALUES // (size * len(predictions)), LEAST_KEPT)

    sums: list[object] = [UnitSums.of(rows, slots, size, whitening(under[0]), weight_type)]
    for own in predictions:
        nearest, gaps = own.locate(under)
        count = len(own.cells)
        by_cell = np.bincount(slots * count + nearest, rows.weights, size * count).reshape(*shape, count)
        by_trend = np.reshape(
            [np.bincount(slots, rows.weights * gap, size) for gap in gaps], (len(gaps), *shape)
        )

        observed = own.observations(rows, own_slots)
        weights = rows.weights[observed.owners] * np.abs(observed.factors)
        keys = 2 * own_slots[observed.owners] + (observed.factors < 0)
        sketches = {
            (key // 2, -1 if key % 2 else 1): Sketch.of(observed.values[places], weights[places], capacity)
            for key, places in enumerate(places_by_number(keys))
            if len(places)
        }
        gaps = np.moveaxis(by_trend, 0, -1)
        sums.append(_OutcomeSums(by_cell, gaps, _Sketches(sketches), len(observed.completed)))
    return tuple(sums)
