"""From the law of all the coordinates, what a fit keeps of each level."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.estimation.likelihood.groups.propagation import Settled
from mctmstat.model.groups.levels import LevelErrors, Levels
from mctmstat.model.model import Model


def levels_of(model: Model, here: Settled, slopes: Array, multipliers: Array) -> Levels:
    """`slopes` (coordinates, params) are those of the coordinates' means, and `multipliers` their cells'."""
    assert model.groups
    incidence = here.elimination.incidence
    places = np.argsort(incidence.order).tolist()  # of the model's groupings
    spans = [incidence.spans[place] for place in places]
    loadings = [here.loadings[:, incidence.own[place]] for place in places]
    coordinates = [
        here.coordinates[span].reshape(-1, own.shape[1]) for span, own in zip(spans, loadings, strict=True)
    ]

    of_means = [
        own @ slopes[span].reshape(-1, own.shape[1], model.size)
        for span, own in zip(spans, loadings, strict=True)
    ]
    for place, (grouping, row, column) in enumerate(model.groups.entries, start=model.groups_slice.start):
        of_means[grouping][:, row, place] += coordinates[grouping][
            :, model.groups.members[grouping].index(column)
        ]

    learnt = np.empty(incidence.size)  # the share of each coordinate's variance that its rows explain
    learnt[incidence.coordinates] = 1 - np.einsum("ncc->nc", here.elimination.covariances)
    precisions = multipliers / learnt.clip(1e-12)
    levels = Levels(
        params=here.params,
        means=tuple(values @ own.T for values, own in zip(coordinates, loadings, strict=True)),
        covariances=tuple(_covariances(here, place, place, place) for place in places),
        crossed=(),
        between=tuple(
            weighted_gram(slopes[span, : model.margins_size].T, precisions[span]) for span in spans
        ),
        errors=LevelErrors(of_means, here.elimination.root(), spans, loadings),
    )
    crossed = [
        _covariances(here, places[first], places[second], places[levels.finer((first, second))])
        for first, second in combinations(range(len(places)), 2)
    ]
    return replace(levels, crossed=tuple(own + own.swapaxes(1, 2) for own in crossed))


def _covariances(here: Settled, first: int, second: int, by: int) -> Array:
    """Of two groupings' parts of the effects, on average over the cells of each level of a third."""
    incidence = here.elimination.incidence
    left, right = incidence.own[first], incidence.own[second]
    by_cell = (
        here.loadings[:, left] @ here.elimination.covariances[:, left, right] @ here.loadings[:, right].T
    )
    adding = incidence.by_level[by]
    means = adding @ by_cell.reshape(len(by_cell), -1) / adding.sum(axis=1)[:, None]
    return means.reshape(-1, *by_cell.shape[1:])
