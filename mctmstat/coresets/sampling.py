"""Drawing a coreset's rows at random, with room for rare levels and the hull."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.coresets.hull import hull_rows
from mctmstat.design.collinearity import dependent_columns, moments
from mctmstat.design.separation import separation
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows

RARE_DRAWS = 10  # a level that expects fewer draws gets draws of its own
ATTEMPTS = 20


class Picked(NamedTuple):
    """The rows of a coreset."""

    rows: Rows
    places: Array  # among the rows in memory, or in the source
    hull: Array  # a mask
    table: Any = None  # as they were read, from a source


@dataclass(frozen=True, eq=False)
class Choice:
    """Rows chosen from a sample, in its order."""

    places: Array
    weights: Array
    draws: Array  # a weight's relative variance is 1 / draws, so infinity marks a row that was certain
    hull: Array

    @classmethod
    def certain(cls, places: Array, weights: Array, hull: bool = False) -> "Choice":
        return cls(places, weights, np.full(len(places), np.inf), np.full(len(places), hull))

    def of(self, rows: Rows) -> Rows:
        """The chosen rows. If `rows` were sampled themselves, their weights' variance is added."""
        chosen, variances = rows[self.places], 1 / self.draws
        if chosen.draws is not None:
            variances += chosen.weights / self.weights / chosen.draws
        with np.errstate(divide="ignore"):
            return replace(chosen, weights=self.weights, draws=1 / variances if variances.any() else None)

    def picked(self, rows: Rows, places: Array | None = None, table: Any = None) -> Picked:
        """`places` and `table` say where `rows` came from, if they are a pool."""
        own = self.places if places is None else places[self.places]
        return Picked(self.of(rows), own, self.hull, None if table is None else table.iloc[self.places])


def sample_rows(
    model: Model, rows: Rows, importance: Array, k: int, draws: int, rng: np.random.Generator
) -> Choice:
    """At most k of the rows, of which `draws` are drawn. Their weighted sums are unbiased for all rows'."""
    hull = hull_rows(model, rows, k - draws) if k > draws else np.empty(0, dtype=int)
    importance[hull] = 0  # they stand for themselves, so no draw may stand for them too
    groups = _groups(rows, importance, draws)
    for _ in range(ATTEMPTS):
        parts = [_draw(members, count, importance, rows.weights, rng) for members, count in groups]
        choice = _merged([Choice.certain(hull, rows.weights[hull], hull=True), *parts])
        if identifies(model, rows[choice.places], [np.bincount(codes) for codes in rows.levels]):
            return choice
    raise MctmError(
        f"{ATTEMPTS} coresets of k={k} rows all missed a level, or left the covariates collinear or a "
        f"response separated. Try k={max(4 * k, 4 * model.size)}."
    )


def _groups(rows: Rows, importance: Array, draws: int) -> list[tuple[Array, int]]:
    """Split the rows into rare levels and the rest, and share out the draws."""
    expected = importance * (draws / importance.sum())
    free, rare = importance > 0, []
    totals = [np.bincount(codes, expected) for codes in rows.levels]
    found = [(total[level], i, level) for i, total in enumerate(totals) for level in np.flatnonzero(total)]
    for total, factor, level in sorted(found):
        if total < RARE_DRAWS and len(members := np.flatnonzero(free & (rows.levels[factor] == level))):
            free[members] = False
            rare.append(members)
    groups = [*rare, np.flatnonzero(free)] if free.any() else rare
    if len(groups) > draws:
        raise MctmError(f"k is too small to keep every factor level. Try k={3 * len(groups)} or more.")
    sizes = np.array([len(members) for members in groups])
    wishes = np.array([max(expected[members].sum(), min(RARE_DRAWS, len(members))) for members in groups])
    # One draw each, and the others in proportion to the wishes, rounded so that they add up.
    extras = np.maximum(wishes - 1, 1e-9)
    counts = 1 + np.diff(np.round(np.cumsum(extras) * (draws - len(groups)) / extras.sum()), prepend=0)
    return list(zip(groups, np.minimum(counts, sizes).astype(int).tolist(), strict=True))


def _draw(members: Array, count: int, importance: Array, weights: Array, rng: np.random.Generator) -> Choice:
    if count == len(members):
        return Choice.certain(members, weights[members])
    shares, not_hull = importance[members], np.zeros(count, dtype=bool)
    if (shares == shares[0]).all():  # the paper's uniform sampling, which is without replacement
        places, fraction = rng.choice(members, count, replace=False), count / len(members)
        return Choice(places, weights[places] / fraction, np.full(count, 1 / (1 - fraction)), not_hull)
    shares /= shares.sum()
    drawn, repeats = np.unique(rng.choice(len(members), count, p=shares), return_counts=True)
    places = members[drawn]
    return Choice(
        places, repeats * weights[places] / (count * shares[drawn]), repeats * 1.0, not_hull[: len(drawn)]
    )


def _merged(parts: list[Choice]) -> Choice:
    order = np.argsort(np.concatenate([part.places for part in parts]))
    columns = zip(*((part.places, part.weights, part.draws, part.hull) for part in parts), strict=True)
    return Choice(*(np.concatenate(column)[order] for column in columns))


def identifies(model: Model, chosen: Rows, level_weights: list[Array]) -> bool:
    """Whether the chosen rows hold every level, and can tell the covariates' effects apart."""
    for codes, weights in zip(chosen.levels, level_weights, strict=True):
        if len(np.unique(codes)) < np.count_nonzero(weights):
            return False
    if separation(model, chosen):
        return False
    ones = np.ones(len(chosen))
    centred = {part.block for margin in model.margins for part in (margin.shift, margin.scale) if part}
    grams = [moments(matrix, ones, block in centred)[1] for block, matrix in enumerate(chosen.covariates)]
    return not any(map(dependent_columns, grams)) and bool(np.ptp(chosen.responses, axis=1).all())
