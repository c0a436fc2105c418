"""The second pass of a contrast: each outcome's corrected distribution under each arm, in each group.

It is that of the predictions for all the group's rows, plus that of the arm's own values, less that of their
predictions (Ye, Shao, Yi and Zhao, 2023).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import quiet
from mctmstat.core.rows import Rows, Sums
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
    """Of an outcome's values, by (group, arm). They add up."""

    by_slot: dict[tuple[int, int], Sketch]

    def __add__(self, other: "_Sketches") -> "_Sketches":
        shared = {
            slot: self.by_slot[slot] + other.by_slot[slot] for slot in self.by_slot.keys() & other.by_slot
        }
        return _Sketches(self.by_slot | other.by_slot | shared)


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
    for place, own in enumerate(predictions):
        by_cell, gaps, sketches, n_imputed = totals[4 * place : 4 * place + 4]
        weights = own.cells.weights(by_cell, gaps)[:-1]  # (groups, arms + 1, cells)
        sizes = units.weights[:-1, :, None]
        observed = {
            slot: Sample.of(sketch.values, sketch.weights / sketch.weights.sum())
            for slot, sketch in sketches.by_slot.items()
        }
        of_own = (weights / np.where(sizes > 0, sizes, 1))[:, :-1]
        found.append(Averages(own, weights.sum(axis=1) / sizes.sum(axis=1), of_own, observed, n_imputed > 0))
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
    is_own = (groups < len(layout.groups)) & (arms < len(layout.arms))
    under = under_telling_arms(layout, predictions, table)
    capacity = max(KEPT_VALUES // (size * len(predictions)), LEAST_KEPT)

    sums: list[object] = [UnitSums.of(rows, slots, size, whitening(under[0]), weight_type)]
    for own in predictions:
        nearest, gaps = own.locate(under)
        count = len(own.cells)
        sums.append(np.bincount(slots * count + nearest, rows.weights, size * count).reshape(*shape, count))
        by_trend = np.reshape(
            [np.bincount(slots, rows.weights * gap, size) for gap in gaps], (len(gaps), *shape)
        )
        sums.append(np.moveaxis(by_trend, 0, -1))

        values, imputed = own.observed(rows, is_own)
        shown = np.flatnonzero(~np.isnan(values))
        owners = np.r_[shown, np.repeat(imputed.places, own.imputations)]
        values = np.r_[values[shown], imputed.values.ravel()]
        weights = rows.weights[owners] / np.where(np.arange(len(owners)) < len(shown), 1, own.imputations)
        sketches = {
            divmod(slot, shape[1]): Sketch.of(values[places], weights[places], capacity)
            for slot, places in enumerate(places_by_number(slots[owners]))
            if len(places)
        }
        sums += [_Sketches(sketches), len(imputed.places)]
    return tuple(sums)
