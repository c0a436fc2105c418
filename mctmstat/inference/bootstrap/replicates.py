"""The bootstrap's refits. Replicate b depends on the seed and b alone, not on how the work is split."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError
from mctmstat.core.progress import progress_bar
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import MEMORY_BUDGET, rows_at_a_time
from mctmstat.core.threads import blas_for
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.estimation.solvers.staged_batch import AnyRefitter, refitter_for
from mctmstat.inference.bootstrap.simulation import check_simulable, simulate_rows
from mctmstat.inference.smoothing_error import SmoothingError
from mctmstat.model.model import Model

MOST_IN_BATCH = 128
MOST_SIMULATED = 50_000_000


class Replicator(Protocol):
    """A way to make replicates."""

    @property
    def batch_size(self) -> int: ...

    def __call__(self, generators: list[np.random.Generator]) -> Array:
        """Working parameters (replicates, params), with a row of NaN for each that failed."""


class Scheme(Protocol):
    """A way to perturb the rows' likelihood."""

    def perturbations(self, generators: list[np.random.Generator]) -> tuple[Array, Array]:
        """Weights (replicates, rows), and the slopes of linear terms in the loss (replicates, params)."""


@dataclass(frozen=True, eq=False)
class Reweighted:
    """The Bayesian bootstrap: the same rows under random weights."""

    refitter: AnyRefitter
    scheme: Scheme

    @property
    def batch_size(self) -> int:
        # A batch shares each pass over the rows. With a single budget, large data takes a quarter longer.
        affordable = rows_at_a_time(len(self.refitter.rows), 2 * MEMORY_BUDGET)
        return min(affordable, MOST_IN_BATCH)

    @cached_property
    def _smoothing_error(self) -> SmoothingError:
        return SmoothingError(self.refitter.model, self.refitter.rows.weight)

    def perturbations(self, generators: list[np.random.Generator]) -> tuple[Array, Array]:
        weights, tilts = self.scheme.perturbations(generators)
        return weights, tilts + self._smoothing_error.draws(generators)

    def __call__(self, generators: list[np.random.Generator]) -> Array:
        return self.refitter.together(*self.perturbations(generators))


@dataclass(frozen=True, eq=False)
class Simulated:
    """The parametric bootstrap: new responses from the model, at the rows' covariates."""

    model: Model
    rows: Rows
    params: Array
    frequencies: bool  # each row then stands for as many independent rows as its weight says
    reduce: Callable[[Rows, np.random.Generator], Rows] | None  # draws a coreset as the fit did
    batch_size = 1

    def __post_init__(self) -> None:
        check_simulable(self.model, self.rows)
        if self.rows_per_refit > MOST_SIMULATED:
            raise MctmError(
                f'Each replicate would simulate {self.rows_per_refit:,} rows. Use kind="bayesian".'
            )

    @property
    def rows_per_refit(self) -> int:
        return round(self.rows.weights.sum()) if self.frequencies else len(self.rows)

    def __call__(self, generators: list[np.random.Generator]) -> Array:
        return np.stack([self._refit(rng) for rng in generators])

    def _refit(self, rng: np.random.Generator) -> Array:
        failed = np.full(self.model.size, np.nan)
        rows = simulate_rows(self.model, self.params, self._observations(rng), rng)
        for margin, y in zip(self.model.margins, rows.responses, strict=True):
            if not margin.can_be(y).all():
                return failed  # a draw has overflowed
        if self.reduce:
            rows = self.reduce(rows, rng)
        if self.model.curves:
            return self._with_curves(rows, rng)
        solution = estimate(likelihood(self.model, rows), start=self.params)
        return solution.params if solution.converged else failed

    def _with_curves(self, rows: Rows, rng: np.random.Generator) -> Array:
        """A refit with noise in place of the penalty's gradient, as simulated curves are already shrunk."""
        penalty_gradient = rows.weight * (self.model.smoothing_matrix @ self.params)
        tilts = SmoothingError(self.model, rows.weight).draws([rng]) - penalty_gradient
        return refitter_for(self.model, rows, self.params).together(rows.weights[None], tilts)[0]

    def _observations(self, rng: np.random.Generator) -> Rows:
        """The rows, each repeated as often as its frequency says. Fractions are rounded at random."""
        rows = self.rows
        if not self.frequencies or (rows.weights == 1).all():
            return rows
        ends = np.floor(np.cumsum(rows.weights) + rng.random())
        repeats = np.diff(ends, prepend=0).astype(int)
        return rows[np.repeat(np.arange(len(rows)), repeats)].reweighted(np.ones(repeats.sum()))


def replicate_generators(entropy: int, replicates: slice) -> list[np.random.Generator]:
    """One random generator for each of these replicates."""
    return [np.random.default_rng([entropy, b]) for b in range(replicates.start, replicates.stop)]


def run(refits: Replicator, count: int, entropy: int, progress: bool | None) -> Array:
    """Working parameters (replicates, params), with a row of NaN for each that failed."""
    done = []
    with blas_for(0), progress_bar(progress, "Bootstrap", "replicates", count) as bar:
        for batch in spans(count, refits.batch_size):
            done.append(refits(replicate_generators(entropy, batch)))
            bar.update(len(done[-1]))
    return np.concatenate(done)
