"""The independent units of a contrast, rows or clusters: how many an arm has, and each one's leverage.

A unit's residual is too small by its leverage, and is enlarged for that. Without covariates this gives
Welch's standard error. A *slot* is a group and an arm.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, whitener
from mctmstat.core.covariates import Covariates
from mctmstat.core.rows import Rows
from mctmstat.inference.clusters import ClusterSums
from mctmstat.inference.contrasts.layout import Layout
from mctmstat.inference.sampling_strata import has_strata
from mctmstat.inference.units import unit_weights, weight_variances
from mctmstat.inputs.tables.fingerprints import paired_codes

MOST_LEVERAGE = 0.9  # beside other units in its slot
AMPLE_ROWS = 20_000  # without clusters, from which the covariates' leverage is too small to count


@dataclass(frozen=True, eq=False)
class Whitening:
    """Of the shifts' columns under the reference arm, whose squares are then leverages."""

    shifts: list[Covariates]
    centre: Array  # (columns,)
    matrix: Array  # (white columns, columns)
    curves: float  # the effective number of further coefficients, in smooths

    @classmethod
    def of(cls, layout: Layout, sample: Rows) -> "Whitening":
        model = layout.question.design.model
        margins = [model.margins[j] for j in layout.question.responses]
        shifts = list({margin.shift.block: margin.shift for margin in margins if margin.shift}.values())
        if layout.n_rows > AMPLE_ROWS and layout.sample.clusters is None:
            shifts = []
        columns = np.vstack(
            [np.empty((0, len(sample))), *(shift.unpenalized_columns(sample) for shift in shifts)]
        )
        shares = layout.sample.weights / layout.sample.weight
        centre = columns @ shares
        centred = np.where(np.ptp(columns, axis=1, keepdims=True) > 0, columns - centre[:, None], 0)
        curves = [
            sum(max(model.smoothness_of(curve).edf - 1, 0) for curve in margin.curves()) for margin in margins
        ]
        varies = centred.any(axis=1)
        matrix = np.zeros((0, len(columns)))
        if varies.any():
            matrix = whitener((centred[varies] * shares) @ centred[varies].T) @ np.eye(len(columns))[varies]
        return cls(shifts, centre, matrix, float(np.nan_to_num(max(curves))))

    def __call__(self, rows: Rows) -> Array:
        """(white columns, rows)."""
        columns = np.vstack(
            [np.empty((0, len(rows))), *(shift.unpenalized_columns(rows) for shift in self.shifts)]
        )
        return self.matrix @ (columns - self.centre[:, None])


class UnitSums(NamedTuple):
    """What a chunk adds."""

    by_slot: Array  # (2, slots): the weights, and their variances
    of_clusters: Any  # the `ClusterSums` of the weights and the white columns, or zero
    in_slots: Any  # those of the weights, the rows and their slots, for each cluster in each slot; or zero

    @classmethod
    def of(cls, rows: Rows, slots: Array, n_slots: int, white: Array, weight_type: str) -> "UnitSums":
        by_slot = np.array(
            [np.bincount(slots, own, n_slots) for own in (rows.weights, weight_variances(rows, weight_type))]
        )
        if rows.clusters is None:
            return cls(by_slot, 0, 0)
        ones = np.ones(len(rows))
        of_clusters = ClusterSums.of(rows.clusters, np.vstack([ones, white]) * rows.weights)
        in_slots = ClusterSums.of(_in_slot(rows, slots), np.array([rows.weights, ones, slots]))
        return cls(by_slot, of_clusters, in_slots)

    def __add__(self, other: Any) -> "UnitSums":
        return UnitSums(*(own + theirs for own, theirs in zip(self, other, strict=True)))


def _in_slot(rows: Rows, slots: Array) -> Array:
    assert rows.clusters is not None
    return paired_codes(rows.clusters.astype(np.uint64), slots.astype(np.uint64))


@dataclass(frozen=True, eq=False)
class Units:
    weights: Array  # (groups + 1, arms + 1)
    counts: Array  # likewise: the effective numbers of units
    overall: float  # that of all the rows
    whitening: Whitening
    weight_type: str
    n_rows: float  # the effective number of rows
    shares: pd.Series | None  # of its slot's weight, for each cluster in each slot
    clusters: pd.DataFrame | None  # each one's weight, and the leverage of its covariates

    @classmethod
    def of(cls, layout: Layout, sums: UnitSums, whitening: Whitening, weight_type: str) -> "Units":
        weights, variances = sums.by_slot
        total = weights.sum()
        overall = n_rows = total**2 / variances.sum()
        shares = clusters = None
        if sums.of_clusters:
            codes, totals = sums.of_clusters.merged()
            leverages = (totals[:, 1:] ** 2).sum(axis=1) / (totals[:, 0] * total)
            clusters = pd.DataFrame({"weight": totals[:, 0], "leverage": leverages}, codes)
            overall = total**2 / (totals[:, 0] ** 2).sum()
            codes, totals = sums.in_slots.merged()
            slots = np.round(totals[:, 2] / totals[:, 1]).astype(int)
            shares = pd.Series(totals[:, 0] / weights[slots], codes)
            variances = np.bincount(slots, totals[:, 0] ** 2, len(weights))
        shape = (len(layout.groups) + 1, len(layout.arms) + 1)
        counts = weights**2 / variances.clip(1e-300)
        return cls(
            weights.reshape(shape),
            counts.reshape(shape),
            overall,
            whitening,
            weight_type,
            n_rows,
            shares,
            clusters,
        )

    def enlargements(self, rows: Rows, groups: Array, arms: Array, under_reference: Rows) -> Array:
        """The factors (rows,) for the residuals."""
        if self.shares is None or self.clusters is None:
            of_one = unit_weights(rows, self.weight_type)
            shares = of_one / self.weights[groups, arms]
            leverages = of_one * (self.whitening(under_reference) ** 2).sum(axis=0) / self.weights.sum()
        else:
            slots = np.ravel_multi_index((groups, arms), self.weights.shape)
            shares = self.shares.reindex(_in_slot(rows, slots)).to_numpy()
            weights, leverages = self.clusters.reindex(rows.clusters).to_numpy().T
            # What a cluster's arms share cancels from their difference, and so does its leverage on that.
            usual = self.weights[groups, arms] / self.weights.sum(axis=1)[groups]
            excess = shares * self.weights[groups, arms] / weights - usual
            leverages = leverages * (excess / (1 - usual).clip(1e-9)).clip(0, 1) ** 2
        if has_strata(rows):  # whose centring allows for that, as in a survey's textbook
            shares = np.zeros(len(rows))
        leverages = (leverages + self.whitening.curves / self.n_rows).clip(max=MOST_LEVERAGE)
        return 1 / np.sqrt((1 - shares).clip(1e-9) * (1 - leverages))
