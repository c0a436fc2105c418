"""The rows or clusters of much leverage, each with its own gradient and Hessian, for the jackknife."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, spans
from mctmstat.core.rows import AnyRows, Rows, Sums
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.estimation.likelihood import likelihood
from mctmstat.inference.clusters import LeadingClusters
from mctmstat.inference.information import Information
from mctmstat.inference.sampling_strata import strata_of_clusters
from mctmstat.inference.units import TermLeverages, row_shares, unit_weights, weight_variances
from mctmstat.model.model import Model

LEAST_LEVERAGE = 0.004  # below this, leaving a unit out changes its variance by under 1%
WORK = 2e11  # units times cubed parameters
LEAST_UNITS, MOST_UNITS = 50, 2000
GROUPED_ROWS = 2**20  # that are sorted into clusters at once


class Unit(NamedTuple):
    gradient: Array  # (params,), of its own loss
    hessian: Array  # (params, params)
    copies: float  # how many alike units it stands for
    remove: Callable[[Rows], Array]  # gives the weights without it, if all the rows are in memory
    # In a survey the others of its stratum make up for it. Their mean Hessian, and the stratum's size:
    of_others: Array | None = None
    stratum_size: float = np.inf


def leading_units(
    model: Model, params: Array, rows: AnyRows, information: Information, weight_type: str
) -> Iterator[Unit]:
    """Those whose leverage matters, the largest first."""
    most = int(np.clip(WORK / model.size**3, LEAST_UNITS, MOST_UNITS))
    if information.clusters is not None:
        return _clusters(model, params, rows, information.clusters, most, information.strata is not None)
    shares_of = partial(row_shares, TermLeverages.of(model), information.units, weight_type)
    if not isinstance(rows, Rows):
        (parts,) = rows.total(partial(_rows_above, shares_of))
        rows = Rows.joined(parts)
    return _observations(model, params, rows, _largest(shares_of(rows), most), weight_type)


def _largest(shares: Array, most: int) -> Array:
    """The places of the units that matter, from their shares of the terms' leverage (terms, units)."""
    leverages = shares.sum(axis=0)
    above = np.flatnonzero(leverages > LEAST_LEVERAGE)
    return above[np.argsort(-leverages[above], kind="stable")[:most]]


def _rows_above(shares_of: Callable[[Rows], Array], rows: Rows) -> Sums:
    return ([rows[_largest(shares_of(rows), len(rows))]],)


def _observations(model: Model, params: Array, rows: Rows, places: Array, weight_type: str) -> Iterator[Unit]:
    """One observation of each of the rows at these places."""
    found = rows[places]
    weights = unit_weights(found, weight_type)
    copies = weight_variances(found, weight_type) / weights**2
    for place, row, count in zip(places, found.reweighted(weights).chunks(1), copies, strict=True):
        _, gradient, hessian = likelihood(model, row).expand(params)
        yield Unit(gradient, hessian, count, partial(_without_observation, place, row.weight))


def _without_observation(place: int, weight: float, rows: Rows) -> Array:
    weights = rows.weights.copy()
    weights[place] -= weight
    return weights


def _clusters(
    model: Model, params: Array, rows: AnyRows, clusters: LeadingClusters, most: int, are_stratified: bool
) -> Iterator[Unit]:
    chosen = _largest(clusters.shares, most)
    strata = strata_of_clusters(rows) if are_stratified else None
    for span in spans(len(chosen), rows_at_a_time(model.size**2)):
        codes = clusters.codes[chosen[span]]
        (hessians,) = rows.total(partial(_hessians, model, params, "clusters", codes), GROUPED_ROWS)
        found = zip(codes, clusters.gradients[chosen[span]], hessians, strict=True)
        units = [
            Unit(gradient, hessian, 1.0, partial(_without_cluster, code)) for code, gradient, hessian in found
        ]
        yield from units if strata is None else _in_strata(model, params, rows, units, strata, codes)


def _in_strata(
    model: Model, params: Array, rows: AnyRows, units: list[Unit], strata: pd.Series, codes: Array
) -> Iterator[Unit]:
    """The clusters with these codes, each made up for by the others of its stratum, if there are any."""
    places, own = pd.factorize(strata.loc[codes].to_numpy())
    sizes = strata.value_counts().loc[own].to_numpy()
    (totals,) = rows.total(partial(_hessians, model, params, "strata", own), GROUPED_ROWS)
    for unit, place in zip(units, places, strict=True):
        size = sizes[place]
        if size > 1:
            unit = unit._replace(
                remove=partial(_made_up_for, unit.remove, own[place], size),
                of_others=(totals[place] - unit.hessian) / (size - 1),
                stratum_size=size,
            )
        yield unit


def _without_cluster(code: int, rows: Rows) -> Array:
    return np.where(rows.clusters == code, 0.0, rows.weights)


def _made_up_for(remove: Callable[[Rows], Array], stratum: int, size: int, rows: Rows) -> Array:
    return remove(rows) * np.where(rows.strata == stratum, size / (size - 1), 1)


def _hessians(model: Model, params: Array, grouping: str, codes: Array, rows: Rows) -> Sums:
    """What these rows add to the Hessians (groups, params, params) of some "clusters" or "strata"."""
    hessians = np.zeros((len(codes), model.size, model.size))
    for hessian, code in zip(hessians, codes, strict=True):
        members = np.flatnonzero(getattr(rows, grouping) == code)
        if len(members):
            hessian[:] = likelihood(model, rows[members]).expand(params).hessian
    return (hessians,)
