"""The calibrated coreset: k real rows with positive weights, whose fit is the fit to all rows.

The weights match the full data's total weight and total score at its estimate, so the estimate solves
the coreset's score equations too. Rows that dominate a variance or a leverage stand for themselves, and
clusters that do keep their weight, so that a bootstrap can give them their own multipliers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import DataRows, Pool, Rows, Weighed
from mctmstat.coresets.balancing import cut, rake
from mctmstat.coresets.dominant import Candidates, Dominant, room_for_dominant
from mctmstat.coresets.leverage import leverage_map
from mctmstat.coresets.pilot_pool import RoughPool
from mctmstat.coresets.sampling import Choice, Picked, identifies
from mctmstat.coresets.targets import Targets, level_features
from mctmstat.estimation.likelihood import RowLikelihood, likelihood
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.inference.bootstrap.calibrated import Roles
from mctmstat.inference.information import Information
from mctmstat.inference.jackknife import Jackknife
from mctmstat.model.model import Model

MOST_LOSS = 1e-3  # of total log-likelihood, by a fit to the coreset from a cold start
MOST_TILT = 1e3  # a pool is too small if raking shrinks over 1% of its weights by this factor
ATTEMPTS = 30
POOL_REACH = 32  # so that one pass serves several doublings of the pool
ROUGH_POOL_FACTOR = 16  # the same, for the pool that is drawn with rough shares


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a calibrated coreset remembers of the fit to all rows."""

    params: Array
    llf: float
    information: Information
    jackknife: Jackknife | None = None  # if few effective units call for it
    roles: Roles | None = None  # of its own rows, once they are chosen; a saved coreset may lack them


def least_size(model: Model) -> int:
    """The fewest rows that can match the total weight and every score."""
    return model.n_free + 1


def ample_size(model: Model) -> int:
    """A size at which everything is matched, with room to spare."""
    shifts = sum(len(margin.shift or ()) for margin in model.margins)
    return 2 * (least_size(model) + model.family.n_pairs + shifts)


def check_size(model: Model, k: int) -> None:
    if k < least_size(model):
        raise MctmError(
            f"k={k} is too small to calibrate: each of the {model.n_free} parameters has a score to match, "
            f"so the least k is {least_size(model)}, and k={ample_size(model)} is safe."
        )


def first_pool_size(model: Model, k: int) -> int:
    """The largest sample that the first pass's pool should be able to give."""
    return ROUGH_POOL_FACTOR * _first_size(model, k)


def _first_size(model: Model, k: int) -> int:
    return max(2 * k, 8 * model.n_free)


def calibrate(
    everything: RowLikelihood,
    full: Calibration,
    rough_pool: RoughPool | None,
    k: int,
    weight_type: str,
    rng: np.random.Generator,
) -> tuple[Picked, Calibration]:
    """At most k of the likelihood's rows, and the calibration with their roles. If k is too few, it rises."""
    ample = ample_size(everything.model)
    sizes = [k] if k >= least_size(everything.model) else []
    for size in [*sizes, *(size for size in (ample, 2 * ample) if size > k)]:
        found = _attempted(everything, full, rough_pool, size, weight_type, rng)
        if found is not None:
            return found
    raise MctmError(
        f"Cannot calibrate: {ATTEMPTS} coresets of {size} rows matched the scores, but on so few rows the "
        f"likelihood had a higher maximum elsewhere, or none. Try k={2 * size}."
    )


def _attempted(
    everything: RowLikelihood,
    full: Calibration,
    rough_pool: RoughPool | None,
    k: int,
    weight_type: str,
    rng: np.random.Generator,
) -> tuple[Picked, Calibration] | None:
    model = everything.model
    rows = everything.rows
    assert isinstance(rows, DataRows)
    matrix = rough_pool.leverage_map(model) if rough_pool else leverage_map(everything)
    targets = Targets(model, full.params, full.information, matrix, weight_type)
    entropy = int(rng.integers(2**63))
    size = _first_size(model, k)
    reach = 0.0
    if rough_pool:
        reach = rough_pool.reach
        shares, dominance = targets.importance(rough_pool.pool.rows)
        pool = rough_pool.with_exact_shares(shares)
        candidates = Candidates.of(targets, pool.rows, dominance)

    def weigh(chunk: Rows) -> Weighed:
        return Weighed(targets.importance(chunk).shares)

    for attempt in range(ATTEMPTS):
        # Later attempts ask for less: first no squared influences, and then no dominant rows or clusters.
        room = room_for_dominant(k, least_size(model)) if attempt < 2 * ATTEMPTS // 3 else 0
        while True:
            if size > reach:
                reach = POOL_REACH * size
                pool = rows.pool(weigh, reach, entropy, targets.rows_at_a_time)
                candidates = Candidates.of(targets, pool.rows, targets.importance(pool.rows).dominance)
            dominant = candidates.best(room)
            raked = _raked(targets, pool, dominant, size, k, with_influences=attempt < ATTEMPTS // 2)
            if raked.is_gentle or len(raked.places) + len(dominant.rows) == len(rows):
                break
            size *= 2

        choice = _cut_to_size(pool, raked, dominant, k, rng)
        picked = choice.picked(pool.rows, pool.places, pool.table)
        if len(picked.rows) <= k and identifies(model, picked.rows, pool.level_weights):
            loss = _lost_likelihood(model, picked.rows, full)
            if loss * max(1, len(rows) / rows.weight) < MOST_LOSS:
                return picked, replace(full, roles=dominant.roles(pool.rows, choice.places))
        size += size // 10  # other rows may do better
    return None


class _Raked(NamedTuple):
    """A draw from the pool, without its dominant rows, and with weights that match the totals."""

    places: Array  # in the pool, (rows,)
    features: Array  # (totals, rows)
    totals: Array  # less those of the dominant rows
    weights: Array  # (rows,)
    is_gentle: bool  # whether raking worked, without all but dropping rows


def _raked(
    targets: Targets, pool: Pool, dominant: Dominant, size: int, k: int, with_influences: bool
) -> _Raked:
    places, drawn = pool.draw(size)
    is_ordinary = ~np.isin(places, dominant.rows)
    places = places[is_ordinary]
    weights = drawn.weights[is_ordinary]

    rows = pool.rows[np.r_[places, dominant.rows]]
    groups = dominant.cluster_features(targets, rows)
    groups += map(level_features, rows.levels, pool.level_weights)
    every_feature = targets.features(rows, groups, k - len(dominant.rows), with_influences)

    features, of_dominant = np.hsplit(every_feature, [len(places)])
    totals = -of_dominant @ pool.rows.weights[dominant.rows]
    totals[0] += targets.full.weight
    matching = rake(features, weights, totals)
    if matching is None:
        return _Raked(places, features, totals, weights, is_gentle=False)
    is_gentle = (MOST_TILT * matching > weights).mean() > 0.99
    return _Raked(places, features, totals, matching, is_gentle)


def _cut_to_size(pool: Pool, raked: _Raked, dominant: Dominant, k: int, rng: np.random.Generator) -> Choice:
    """The dominant rows, and as many of the raked ones as k has left, with the same totals."""
    sizes = (pool.shares / pool.rows.weights)[raked.places] * raked.weights
    weights = cut(raked.features, raked.weights, sizes, k - len(dominant.rows), rng)
    kept = np.flatnonzero(weights > 0)
    polished = rake(raked.features[:, kept], weights[kept], raked.totals)
    ordinary = Choice.certain(raked.places[kept], weights[kept] if polished is None else polished)
    return Choice.joined([ordinary, Choice.certain(dominant.rows, pool.rows.weights[dominant.rows])])


def _lost_likelihood(model: Model, chosen: Rows, full: Calibration) -> float:
    """The log-likelihood on all the rows that is lost by a fit to the chosen ones, from a cold start."""
    if model.family.has_local_optima:  # no fit starts cold: the calibration holds the estimate
        return 0.0
    refit = estimate(likelihood(model, chosen))
    if not refit.converged:
        return np.inf
    gap = refit.params - full.params
    return abs(full.information.gradient @ gap) + abs(gap @ full.information.hessian @ gap) / 2
