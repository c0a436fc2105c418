"""The last pass of a contrast: the covariance of its averages, from each unit's influence on them.

A unit moves an average by its prediction, by its residual, and through the parameters. Under randomization
the last hardly counts, since the predictions for an arm's own rows move as those for all do.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, spans, weighted_gram
from mctmstat.core.rows import Rows, Sums, add_up
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.inference.clusters import ClusterSums
from mctmstat.inference.contrasts.averages import Averages, under_telling_arms
from mctmstat.inference.contrasts.layout import Layout
from mctmstat.inference.contrasts.predictions import Transform
from mctmstat.inference.contrasts.question import Evidence
from mctmstat.inference.contrasts.units import Units
from mctmstat.inference.information import row_gradients
from mctmstat.inference.sampling_strata import Stratification, centred_clusters, has_strata
from mctmstat.inference.units import weight_variances

NOTICEABLE = 0.05  # the variance of predictions, over that of the values


@dataclass(frozen=True, eq=False)
class Mean:
    """The corrected mean of a function of an outcome, in one group under one arm."""

    averages: Averages
    group: int
    arm: int
    transform: Transform
    trust: float = 1.0  # as in `Averages`

    @cached_property
    def of_cells(self) -> Array:
        """Its predictions, (cells,)."""
        predictions = self.averages.predictions
        return self.trust * self.transform(predictions.values[self.arm]) @ predictions.weights

    @cached_property
    def mean_residual(self) -> float:
        own = self.averages.observed.get((self.group, self.arm))
        if own is None:
            return 0.0
        return float(
            own.weights @ self.transform(own.values)
            - self.averages.of_own[self.group, self.arm] @ self.of_cells
        )


class Errors(NamedTuple):
    """Of some means."""

    covariance: Array  # (means, means)
    residual_variances: Array  # (means,): the part that comes from an arm's own rows
    slopes: Array  # (means, params)
    strata: Stratification | None
    trusts: Array  # (means,): 1, or a smaller factor for predictions that only add noise


def errors_of(means: list[Mean], layout: Layout, units: Units, evidence: Evidence) -> Errors:
    slopes = np.zeros((len(means), len(evidence.params)))
    for (averages, arm), places in _grouped([(mean.averages, mean.arm) for mean in means]).items():
        shares = np.array([means[place].trust * averages.shares(means[place].group, arm) for place in places])
        if shares.any():
            slopes[places] = averages.predictions.slopes(
                arm, shares, [means[place].transform for place in places]
            )

    needs_gradients = bool(slopes.any()) or any(mean.averages.has_imputed for mean in means)
    on_chunk = partial(_sums, means, layout, units, needs_gradients, has_strata(layout.sample))
    of_imputed, products, sums, strata = evidence.rows.total_with_tables(on_chunk, layout.question.columns)
    slopes += of_imputed
    moments, residual_variances, stratification = _moments(sums, strata, len(means))

    counts = np.array([units.counts[mean.group, mean.arm] for mean in means])
    own = moments[:, : len(means)]
    if slopes.any():
        covariance, information = evidence.precision()
        through = -slopes @ covariance.bread @ information.coupled(moments[:, len(means) :].T)
        own = own + through + through.T + slopes @ covariance.matrix @ slopes.T
    return Errors(own, residual_variances, slopes, stratification, _trusts(products, counts))


def _trusts(products: Array, counts: Array) -> Array:
    """From the own rows' sums of products of 1, the prediction and the value (means, 3, 3), and their number.

    Predictions add noise if the values follow them with a slope below a half, as in a badly fitted tail.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        moments = products / products[:, :1, :1]
        moments -= moments[:, :1] * moments[:, :, :1]
        of_predictions, of_values = moments[:, 1, 1], moments[:, 2, 2]
        slopes = moments[:, 1, 2] / of_predictions
        errors = np.sqrt((of_values + of_predictions) / (of_predictions * counts))
    is_harmful = (slopes + 2 * errors < 0.5) & (of_predictions > NOTICEABLE * of_values)
    is_constant = (of_values < 1e-9 * of_predictions) & (counts > 1)  # as in an arm without events
    return np.where(is_constant, 0, np.where(is_harmful, slopes.clip(0), 1))


def _grouped(keys: list[Any]) -> dict[Any, list[int]]:
    """The places of each distinct key."""
    places: dict[object, list[int]] = {}
    for place, key in enumerate(keys):
        places.setdefault(key, []).append(place)
    return places


def _sums(
    means: list[Mean],
    layout: Layout,
    units: Units,
    needs_gradients: bool,
    is_stratified: bool,
    table: pd.DataFrame,
    rows: Rows,
) -> Sums:
    """The imputed values' slopes, the products for `_trusts`, and the `_unit_sums`."""
    by_outcome = _grouped([mean.averages for mean in means])
    predictions = [averages.predictions for averages in by_outcome]
    groups, arms = layout.slots(table)
    under = under_telling_arms(layout, predictions, table)
    enlargements = units.enlargements(rows, groups, arms, under[0])
    own_slots = layout.own_slots(table)

    slopes = np.zeros((len(means), len(predictions[0].params)))
    products = np.zeros((len(means), 3, 3))
    parts = {}  # for each mean: the places of its group's rows, their influences, and their residuals' part
    for averages, places in by_outcome.items():
        own = averages.predictions
        nearest, gaps = own.locate(under)
        entries = own.observations(rows, own_slots)
        terms = np.zeros((len(places), len(entries.owners)))
        for number, place in enumerate(places):
            mean = means[place]
            members = np.flatnonzero(groups == mean.group)
            predicted = (
                mean.of_cells[nearest[members]] + (own.cells.regression @ mean.of_cells) @ gaps[:, members]
            )
            influences = (predicted - averages.of_all[mean.group] @ mean.of_cells) / units.weights[
                mean.group
            ].sum()

            in_arm = arms[members] == mean.arm
            size = max(units.weights[mean.group, mean.arm], 1e-300)
            is_own = (groups[entries.owners] == mean.group) & (arms[entries.owners] == mean.arm)
            terms[number, is_own] = entries.factors[is_own] * mean.transform(entries.values[is_own])
            observed = np.bincount(entries.owners, terms[number], len(rows))
            terms[number] *= rows.weights[entries.owners] / size
            residuals = (
                np.where(
                    in_arm, (observed[members] - predicted - mean.mean_residual) * enlargements[members], 0
                )
                / size
            )
            own_rows = members[in_arm]
            both = np.array([np.ones(len(own_rows)), predicted[in_arm], observed[own_rows]])
            both[1:] -= averages.of_all[mean.group] @ mean.of_cells  # so that no digits cancel
            products[place] = weighted_gram(both, rows.weights[own_rows])
            parts[place] = members, influences + residuals, residuals
        slopes[places] = own.observations.slopes(entries, terms)

    def of_span(span: slice) -> Sums:
        some = rows[span]
        dense = np.zeros((2, len(means), len(some)))
        for place, (members, *both) in parts.items():
            start, stop = np.searchsorted(members, [span.start, span.stop])
            dense[:, place, members[start:stop] - span.start] = [own[start:stop] for own in both]
        influences, residuals = dense
        if needs_gradients:
            model, params = predictions[0].model, predictions[0].params
            gradients = some.covariates[-1] if model.groups else row_gradients(model, params, some)
            influences = np.vstack([influences, gradients])
        return _unit_sums(influences, residuals, some, units.weight_type, is_stratified)

    return (
        slopes,
        products,
        *add_up(map(of_span, spans(len(rows), rows_at_a_time(3 * len(means) + slopes.shape[1])))),
    )


def _unit_sums(
    influences: Array, residuals: Array, rows: Rows, weight_type: str, is_stratified: bool
) -> Sums:
    """Moments where each observation is a unit, and otherwise each unit's totals and stratum."""
    if rows.clusters is None and not is_stratified:
        variances = weight_variances(rows, weight_type)
        moments = (influences[: len(residuals)] * variances) @ influences.T
        return np.column_stack([moments, residuals**2 @ variances]), []
    codes, weights = rows.clusters, rows.weights
    if codes is None:  # a survey's rows, which need any codes that differ from those of every other chunk
        codes = np.random.default_rng().integers(2**63, size=len(rows))
        weights = np.sqrt(weight_variances(rows, weight_type))
    strata = [pd.Series(rows.strata, codes)[~pd.Index(codes).duplicated()]] if is_stratified else []
    return ClusterSums.of(codes, np.vstack([influences, residuals]) * weights), strata


def _moments(
    sums: Array | ClusterSums, strata: list[pd.Series], count: int
) -> tuple[Array, Array, Stratification | None]:
    """Of the influences with those and the gradients (means, means + params), and of the residuals."""
    if not isinstance(sums, ClusterSums):
        return sums[:, :-1], sums[:, -1], None
    codes, totals = sums.merged()
    stratification = None
    if strata:
        known = pd.concat(strata)
        totals, stratification = centred_clusters(
            totals, known[~known.index.duplicated()].loc[codes].to_numpy()
        )
    return totals[:, :count].T @ totals[:, :-count], (totals[:, -count:] ** 2).sum(axis=0), stratification
