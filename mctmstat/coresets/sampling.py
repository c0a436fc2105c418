"""Drawing a coreset's rows at random, with room for rare rows and the hull."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, inclusion_probabilities
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.coresets.hull import hull_rows
from mctmstat.coresets.rare_rows import columns_to_tell_apart, shared_draws
from mctmstat.estimation.separation import separation
from mctmstat.inputs.design.collinearity import dependent_columns, moments
from mctmstat.model.model import Model

ATTEMPTS = 20
LEAST_SET_ASIDE = 0.1  # the share of a sample's rows from which its hull may be taken


class Picked(NamedTuple):
    """The rows of a coreset."""

    rows: Rows
    places: Array  # among the rows in memory, or in the source
    hull: Array  # a mask
    table: Any = None  # as they were read, from a source


@dataclass(frozen=True, eq=False)
class Choice:
    """Rows chosen from a sample, in its order. Arrays are (chosen rows,)."""

    places: Array
    weights: Array
    draws: Array  # a weight's relative variance is 1 / draws, so infinity marks a row that was certain
    hull: Array

    @classmethod
    def certain(cls, places: Array, weights: Array, hull: bool = False) -> "Choice":
        return cls(places, weights, np.full(len(places), np.inf), np.full(len(places), hull))

    @classmethod
    def drawn(cls, places: Array, weights: Array, draws: Array) -> "Choice":
        return cls(places, weights, draws, np.zeros(len(places), dtype=bool))

    @classmethod
    def joined(cls, parts: list["Choice"]) -> "Choice":
        places = np.concatenate([part.places for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        draws = np.concatenate([part.draws for part in parts])
        hull = np.concatenate([part.hull for part in parts])
        order = np.argsort(places)
        return cls(places[order], weights[order], draws[order], hull[order])

    def of(self, rows: Rows) -> Rows:
        """The chosen rows. If `rows` were sampled themselves, their weights' variance is added."""
        chosen = rows[self.places]
        variances = 1 / self.draws
        if chosen.draws is not None:
            variances += chosen.weights / self.weights / chosen.draws
        with np.errstate(divide="ignore"):
            draws = 1 / variances if variances.any() else None
        return replace(chosen, weights=self.weights, draws=draws)

    def picked(self, rows: Rows, places: Array | None = None, table: Any = None) -> Picked:
        """The coreset's rows. If `rows` are a pool, `places` and `table` say where they came from."""
        chosen_places = self.places if places is None else places[self.places]
        chosen_table = None if table is None else table.iloc[self.places]
        return Picked(self.of(rows), chosen_places, self.hull, chosen_table)


def with_some_set_aside(sample: Rows, rng: np.random.Generator) -> Rows:
    """A Poisson sample in which some random rows stand for themselves alone, so that a hull can take them.

    The others' weights grow to make up for it, which keeps weighted sums unbiased.
    """
    if sample.draws is None:
        return sample
    chances = 1 - 1 / sample.draws
    asides = np.maximum(chances, LEAST_SET_ASIDE)  # so that the rows that matter most are likeliest
    is_aside = rng.random(len(sample)) < asides
    original_weights = sample.weights * chances
    with np.errstate(divide="ignore", invalid="ignore"):
        chances_if_not = chances * (1 - asides) / (1 - chances * asides)
        chances = np.where(is_aside, 1.0, chances_if_not)
        return replace(sample, weights=original_weights / chances, draws=1 / (1 - chances))


def sample_rows(
    model: Model,
    rows: Rows,
    importance: Array,
    k: int,
    hull_size: int,
    with_replacement: bool,
    rng: np.random.Generator,
) -> Choice:
    """At most k of the rows, up to `hull_size` of them from the hull, with unbiased weighted sums.

    `importance` is (rows,), and is overwritten.
    """
    hull = hull_rows(model, rows, importance, hull_size)
    importance[hull] = 0  # they stand for themselves, so no draw may stand for them too
    groups = shared_draws(model, rows, importance, k - len(hull))
    level_counts = [np.bincount(codes) for codes in rows.levels]
    draw = _with_replacement if with_replacement else _without_replacement
    for _ in range(ATTEMPTS):  # with the rare groups drawn apart, mostly separation can still fail
        parts = [Choice.certain(hull, rows.weights[hull], hull=True)]
        for members, count in groups:
            if count == len(members):
                parts.append(Choice.certain(members, rows.weights[members]))
            else:
                parts.append(draw(members, count, importance[members], rows.weights, rng))
        choice = Choice.joined(parts)
        if identifies(model, rows[choice.places], level_counts):
            return choice
    raise MctmError(
        f"{ATTEMPTS} coresets of k={k} rows all missed a level, or left the covariates collinear or a "
        f"response separated. Try k={max(4 * k, 4 * model.size)}."
    )


def _with_replacement(
    members: Array, count: int, importance: Array, weights: Array, rng: np.random.Generator
) -> Choice:
    """`count` independent draws among the members, with repeats merged. `weights` are of all the rows."""
    if (importance == importance[0]).all():  # nothing is gained by repeats
        return _without_replacement(members, count, importance, weights, rng)
    shares = importance / importance.sum()
    drawn, repeats = np.unique(rng.choice(len(members), count, p=shares), return_counts=True)
    places = members[drawn]
    return Choice.drawn(places, repeats * weights[places] / (count * shares[drawn]), repeats.astype(float))


def _without_replacement(
    members: Array, count: int, importance: Array, weights: Array, rng: np.random.Generator
) -> Choice:
    """`count` distinct members, with chances in proportion to their importance."""
    if (importance == importance[0]).all():
        places = rng.choice(members, count, replace=False)
        chances = np.full(count, count / len(members))
    else:  # systematic sampling, in a random order
        order = rng.permutation(len(members))
        chances = inclusion_probabilities(importance[order], count)
        marks = rng.random() + np.arange(count)
        drawn = np.unique(np.searchsorted(np.cumsum(chances)[:-1], marks, side="right"))
        places = members[order[drawn]]
        chances = chances[drawn]
    with np.errstate(divide="ignore"):
        return Choice.drawn(places, weights[places] / chances, 1 / (1 - chances))


def identifies(model: Model, chosen: Rows, level_weights: list[Array]) -> bool:
    """Whether the chosen rows hold every level, and can tell the covariates' effects apart."""
    for codes, weights in zip(chosen.levels, level_weights, strict=True):
        if len(np.unique(codes)) < np.count_nonzero(weights):
            return False
    if separation(model, chosen):
        return False
    ones = np.ones(len(chosen))
    for matrix, is_centred in columns_to_tell_apart(model, chosen):
        _, gram = moments(matrix, ones, is_centred)
        if dependent_columns(gram):
            return False
    return bool(np.ptp(chosen.responses, axis=1).all())
