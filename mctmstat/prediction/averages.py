"""The fitted law, averaged over the covariates of some rows."""

from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import CACHE_BUDGET, rows_at_a_time
from mctmstat.model.model import Model
from mctmstat.prediction.conditional import Conditional

MANY_ROWS = 4_000  # enough to stand for all the rows
LEAST_PROBABILITY = 1e-12  # keeps logarithms and inverse probability weights finite


class Average(NamedTuple):
    """The laws on some rows, which together stand for all."""

    laws: Conditional
    counts: Array  # (rows,) how often each law counts

    @classmethod
    def of(
        cls, model: Model, params: Array, rows: Rows, targets: tuple[int, ...], most_rows: int
    ) -> "Average":
        """The targets' laws on at most `most_rows` representative rows."""
        known = np.flatnonzero(rows.known[list(targets)].all(axis=0))
        usable = rows[known] if len(known) else rows
        if model.family.covariates or any(model.margins[j].blocks for j in targets):
            places, counts = _representatives(usable, targets[0], most_rows)
        else:
            places, counts = np.array([0]), np.array([1])
        return cls(Conditional.of(model, params, targets, (), usable[places]), counts)

    def density(self, points: Array) -> Array:
        """The average density `(points,)` at points `(targets, points)`."""
        total = np.zeros(points.shape[1])
        for span in spans(len(self.counts), rows_at_a_time(points.shape[1], CACHE_BUDGET)):
            places = np.arange(span.start, span.stop)
            once_per_point = self.laws[np.repeat(places, points.shape[1])]
            densities = np.exp(once_per_point.log_density(np.tile(points, len(places))))
            total += self.counts[span] @ densities.reshape(len(places), -1)
        return np.asarray(total / self.counts.sum())

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """About `count` draws of the targets, `(targets, draws)`."""
        places = np.repeat(np.arange(len(self.counts)), self.counts)
        return self.laws[places].draws(count // len(places), rng).reshape(len(self.laws.targets), -1)


def weighted_for_entry(model: Model, params: Array, rows: Rows, j: int, start: float) -> Rows:
    """The rows, with each weight divided by the chance of entering, given that response j exceeds `start`."""
    if rows.entries is None:
        return rows
    law = Conditional.of(model, params, (j,), (), rows)
    entering = np.exp(law.log_probability(rows.entries[[j]], above=True))
    chances = entering / law.survivor(np.array([start]))[:, 0]
    return rows.reweighted(rows.weights / np.maximum(chances, LEAST_PROBABILITY))


def log_cumulative_hazards(law: Conditional, start: float, times: Array) -> Array:
    """log(-log S) at the times, where S is the rows' average survivor function given survival to `start`."""
    surviving = law.survivor(np.r_[start, times])
    average = law.rows.weights @ (surviving[:, 1:] / surviving[:, :1]) / law.rows.weight
    return np.log(-np.log(average.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)))


def _representatives(rows: Rows, j: int, most_rows: int) -> tuple[Array, Array]:
    """The places of rows whose covariates stand for those of all, and how often each counts."""
    many = rows.representative_places(j, MANY_ROWS)
    covariates = np.vstack(rows[many].covariates)
    _, firsts, counts = np.unique(covariates, axis=1, return_index=True, return_counts=True)
    if len(firsts) <= most_rows:  # as under factors, whose groups then get their exact shares
        return many[firsts], counts
    return rows.representative_places(j, most_rows), np.ones(most_rows, dtype=int)
