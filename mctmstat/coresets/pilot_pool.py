"""On many rows, one pass gives both the information and the calibrated coreset's pool.

The pool is the Poisson sample from which a coreset is cut. A row's chance to be in it is in proportion to its
share, which depends on the information. That is not known before the pass, so a pilot sample gives rough
shares, and the pool is drawn larger to allow for their errors. Its rows then get their exact shares.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array, rough_whitener, weighted_gram
from mctmstat.core.factored import Matrix
from mctmstat.core.rows import AnyRows, DataRows, Pool, Rows, Weighed
from mctmstat.coresets.leverage import leverage_map, stack, stack_gram
from mctmstat.coresets.targets import pool_shares
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import state_and_gradients
from mctmstat.estimation.solvers.constraints import RANK_TOLERANCE, Constraints
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.inference.information import Information, row_gradients, score_chunk_rows, score_summands
from mctmstat.model.model import Model

SAMPLE_ROWS = 20_000
LEAST_ROWS_PER_PARAMETER = 50  # in the sample; with fewer, too many other rows would look like outliers
PROJECTED = 12  # dimensions, in which one squared length in 200 comes out under a quarter of its size
SURPLUS = 4  # how many times larger the pool is drawn, and so how far a rough share may fall short
LEAST_SAVING = 4  # rows for each one of the larger pool


class RoughPool(NamedTuple):
    """A pool that was drawn with rough shares."""

    pool: Pool
    size: float  # the count that it was drawn for

    @property
    def reach(self) -> float:
        """The size of the largest sample that can be drawn from the pool, once its shares are exact."""
        return self.size / SURPLUS

    def leverage_map(self, model: Model) -> Array:
        """Nearly the leverage map of all the rows, since the pool has every row that stands out."""
        _, weighted = self.pool.draw(self.size)
        return leverage_map(likelihood(model, weighted))

    def with_exact_shares(self, shares: Array) -> Pool:
        """The pool with these shares (rows,), which are capped where the rough share fell too far short."""
        pool = self.pool
        was_certain = pool.shares * self.size >= 1
        shares = np.where(was_certain, shares, np.minimum(shares, SURPLUS * pool.shares))
        return replace(pool, shares=shares, keys=pool.keys * pool.shares / shares)


@dataclass(frozen=True, eq=False)
class _Pilot:
    """The shares of `Targets.importance`, roughly, from a sample."""

    weight: float  # of all the rows
    power: int  # of a row's weight in the scores' variance
    mean_score: Array  # (projected, 1)
    score_map: Array  # (projected, params): to vectors whose weighted squared lengths add up to about 1
    stack_map: Array | None  # (projected, stacked): likewise

    @classmethod
    def of(cls, model: Model, params: Array, rows: AnyRows, sample: Rows, weight_type: str) -> "_Pilot":
        boost = len(rows) / len(sample)
        power = 2 if weight_type == "sampling" and sample.clusters is None else 1
        moments = np.zeros((model.size, model.size))
        mean = np.zeros(model.size)
        for chunk in sample.chunks(score_chunk_rows(model)):
            gradients = row_gradients(model, params, chunk)
            moments += weighted_gram(gradients, chunk.weights**power)
            mean += gradients @ chunk.weights / sample.weight
        if power == 1:
            moments -= sample.weight * np.outer(mean, mean)

        subspace = Constraints.of(model).subspace()
        of_free, rank = rough_whitener(boost * subspace.reduce_matrix(moments), PROJECTED, RANK_TOLERANCE)
        score_map = subspace.extend(of_free.T).T / np.sqrt(rank)
        stack_map = None
        # Otherwise a row of high leverage has extreme responses, and so a large score that shows it.
        if any(map(len, sample.covariates)) or model.inexact or power == 2:
            of_stacks, rank = rough_whitener(boost * stack_gram(model, sample), PROJECTED)
            stack_map = of_stacks / np.sqrt(rank)
        return cls(rows.weight, power, score_map @ mean[:, None], score_map, stack_map)

    def shares(self, features: Features, gradients: Matrix) -> Array:
        weights = features.rows.weights
        scores = self.score_map @ gradients - self.mean_score
        of_variance = np.einsum("kn,kn->n", scores, scores) * weights**self.power
        of_leverage = of_variance
        if self.stack_map is not None:
            stacks = self.stack_map @ stack(features)
            of_leverage = np.einsum("kn,kn->n", stacks, stacks) * weights
        return np.fmin(pool_shares(of_variance, of_leverage, weights / self.weight), 1)


def information_and_pool(
    model: Model,
    rows: AnyRows,
    solution: Solution,
    weight_type: str,
    reach: int,
    rng: np.random.Generator,
    known: Information | None = None,
) -> tuple[Information, RoughPool | None]:
    """The information, unless it is `known`, and a pool for draws up to `reach` if the rows are many."""
    params = solution.params
    count = SURPLUS * reach
    if len(rows) < LEAST_SAVING * count or LEAST_ROWS_PER_PARAMETER * model.size > SAMPLE_ROWS:
        return known or Information.of(model, rows, solution, weight_type), None
    pilot = _Pilot.of(model, params, rows, rows.thinned(SAMPLE_ROWS), weight_type)
    summands = None if known else score_summands(model, weight_type)

    def weigh(chunk: Rows) -> Weighed:
        here, gradients = state_and_gradients(model, params, chunk)
        return Weighed(pilot.shares(here.features, gradients), summands(gradients, chunk) if summands else ())

    assert isinstance(rows, DataRows)
    pool = rows.pool(weigh, count, int(rng.integers(2**63)), score_chunk_rows(model, len(rows)))
    information = known or Information.from_sums(pool.sums, model, rows, solution, weight_type)
    return information, RoughPool(replace(pool, sums=()), count)
