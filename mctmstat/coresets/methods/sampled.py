"""The methods that draw rows at random: the paper's Algorithm 1, and its baselines."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import CHUNK_ROWS, DataRows, Rows, Weighed
from mctmstat.coresets.leverage import all_leverages, leverage_map, leverages
from mctmstat.coresets.methods.method import Method, Request
from mctmstat.coresets.sampling import Picked, sample_rows, with_some_set_aside
from mctmstat.estimation.likelihood import RowLikelihood, likelihood
from mctmstat.inputs.design.checks import least_rows
from mctmstat.model.model import Model

DRAWS_PER_PARAMETER = 20
POOL_PER_DRAW = 50
LEAST_POOL = 20_000


@dataclass(frozen=True)
class Sampled(Method):
    """Draws in proportion to an importance, with weights that make sums unbiased."""

    uses_hull: bool = False
    with_replacement: bool = True

    @abstractmethod
    def importance(self, full: RowLikelihood, rows: Rows) -> Array:
        """The importance of each of the likelihood's rows for one unit of its weight, (rows,)."""

    def ample_size(self, model: Model) -> int:
        return DRAWS_PER_PARAMETER * model.n_free

    def check_size(self, model: Model, k: int) -> None:
        if k < least_rows(model):
            raise MctmError(
                f"k={k} is too small for this model. The least is {least_rows(model)}, and the default is at "
                f"least {self.ample_size(model)}."
            )

    def choose(self, full: RowLikelihood, request: Request) -> tuple[Picked, None]:
        if isinstance(full.rows, Rows):
            return self._sample(full, request), None

        # A source first gives up a pool, so much larger than k that it adds little to the error.
        assert isinstance(full.rows, DataRows)
        model = full.model
        matrix = leverage_map(full)
        weight = full.rows.weight

        def shares(chunk: Rows) -> Weighed:
            return Weighed(chunk.weights * (leverages(model, matrix, chunk) / len(matrix) + 1) / (2 * weight))

        count = max(POOL_PER_DRAW * request.k, LEAST_POOL)
        pool = full.rows.pool(shares, count, int(request.rng.integers(2**63)), CHUNK_ROWS)
        _, pooled = pool.draw(count)
        picked = self._sample(likelihood(model, pooled), request)
        return picked._replace(places=pool.places[picked.places], table=pool.table.iloc[picked.places]), None

    def _sample(self, full: RowLikelihood, request: Request) -> Picked:
        """At most k of the likelihood's rows, which are in memory."""
        rows = full.rows
        assert isinstance(rows, Rows)
        k = max(request.k, least_rows(full.model))
        hull_size = 0
        if self.uses_hull:
            hull_size = k - max(int(request.alpha * k + 1e-9), 1)
            rows = with_some_set_aside(rows, request.rng)
        importance = rows.weights * self.importance(full, rows)
        choice = sample_rows(full.model, rows, importance, k, hull_size, self.with_replacement, request.rng)
        return choice.picked(rows)


@dataclass(frozen=True)
class Uniform(Sampled):
    with_replacement: bool = False

    def importance(self, full: RowLikelihood, rows: Rows) -> Array:
        return np.ones(len(rows))


@dataclass(frozen=True)
class Leverage(Sampled):
    """The paper's u + 1/n, with case weights as frequencies."""

    follows_basis = True
    ridge: float = 0.0  # added to the Gram matrix after scaling it to a unit diagonal

    def importance(self, full: RowLikelihood, rows: Rows) -> Array:
        return all_leverages(full, self.ridge) + 1


@dataclass(frozen=True)
class RootLeverage(Sampled):
    def importance(self, full: RowLikelihood, rows: Rows) -> Array:
        return np.sqrt(all_leverages(full))
