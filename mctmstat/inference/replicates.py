"""The bootstrap's refits. Replicate b depends on the seed and b alone, not on how the work is split."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mctmstat.common.arrays import Array, spans, weighted_gram, whitener
from mctmstat.common.errors import MctmError
from mctmstat.common.progress import progress_bar
from mctmstat.common.threads import available_threads, blas_for, map_in_threads
from mctmstat.inference.information import Information
from mctmstat.inference.reweighting import Reweighting
from mctmstat.inference.simulation import check_simulable, simulate_rows
from mctmstat.likelihood import likelihood
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.general import state
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows
from mctmstat.solvers.batch import Refitter
from mctmstat.solvers.estimate import estimate

BATCH_NUMBERS = 2**23  # replicates times rows of weights that one thread holds
MOST_IN_BATCH = 128
THREADED_ROWS = 5_000  # on fewer rows the refits are mostly Python, and threads only queue
MOST_SIMULATED = 50_000_000


@dataclass(frozen=True, eq=False)
class Reweighted:
    refitter: Refitter
    scheme: Reweighting
    tilt_map: Array | None = None  # from a replicate's change in the weights to its tilt

    @classmethod
    def plain(cls, model: Model, rows: Rows, params: Array, scheme: Reweighting) -> "Reweighted":
        return cls(Refitter(model, rows, params, likelihood(model, rows).expand(params).hessian), scheme)

    @classmethod
    def calibrated(
        cls, model: Model, rows: Rows, params: Array, full: Information, count: float
    ) -> "Reweighted":
        """Replicates on a calibrated coreset that have the spread of those on all `count` observations.

        A bend gives the coreset's loss the full data's Hessian. A tilt maps each replicate's change in
        the total score, linearly, to one that has the full data's covariance.
        """
        scale = count / full.weight  # the scale of sampling weights must not matter
        rows, hessian = rows.reweighted(rows.weights * scale), full.hessian * scale
        scores = state(Features.of(model, rows), params).row_gradients()
        centred = scores - (scores @ rows.weights / count)[:, None]
        # In units where the full rows' scores are white, symmetric roots give the map nearest to none.
        whitening = whitener(full.row_moments * scale, 1e-13)
        colouring = full.row_moments * scale @ whitening.T
        own = whitening @ centred
        wanted = _power(whitening @ full.meat @ whitening.T * scale**2, 0.5)
        mapped = colouring @ wanted @ _power(weighted_gram(own, rows.weights), -0.5) @ own
        bend = hessian - likelihood(model, rows).expand(params).hessian
        return cls(
            Refitter(model, rows, params, hessian, bend), Reweighting(rows.weights), (mapped - scores).T
        )

    @property
    def rows_per_refit(self) -> int:
        return len(self.refitter.rows)

    @property
    def batch_size(self) -> int:
        return int(np.clip(BATCH_NUMBERS // self.rows_per_refit, 1, MOST_IN_BATCH))

    def perturbations(self, generators: list[np.random.Generator]) -> tuple[Array, Array]:
        weights = np.stack([self.scheme.draw(rng) for rng in generators])
        if self.tilt_map is not None:
            return weights, (weights - self.scheme.weights) @ self.tilt_map
        # The total changes no estimate, and the shared Hessian suits the original one best.
        weights *= self.scheme.weights.sum() / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return weights, np.zeros((len(weights), 0))

    def __call__(self, generators: list[np.random.Generator]) -> Array:
        return self.refitter.together(*self.perturbations(generators))


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values.max(initial=0)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T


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
        rows = self.rows
        if self.frequencies and (rows.weights != 1).any():
            repeats = np.diff(np.floor(np.cumsum(rows.weights) + rng.random()), prepend=0).astype(int)
            rows = rows[np.repeat(np.arange(len(rows)), repeats)].reweighted(np.ones(repeats.sum()))
        rows = simulate_rows(self.model, self.params, rows, rng)
        pairs = zip(self.model.margins, rows.responses, strict=True)
        if all(margin.is_discrete or np.isfinite(margin.position(y)).all() for margin, y in pairs):
            solution = estimate(
                likelihood(self.model, self.reduce(rows, rng) if self.reduce else rows), start=self.params
            )
            if solution.converged:
                return solution.params
        return np.full(self.model.size, np.nan)


def replicate_generators(entropy: int, replicates: slice) -> list[np.random.Generator]:
    return [np.random.default_rng([entropy, b]) for b in range(replicates.start, replicates.stop)]


def run(refits: Reweighted | Simulated, count: int, rng: np.random.Generator, progress: bool | None) -> Array:
    """Working parameters, a row for each replicate."""
    entropy, done = int(rng.integers(2**63)), []
    threads = available_threads() if refits.rows_per_refit >= THREADED_ROWS else 1
    batches = spans(count, min(refits.batch_size, -(-count // threads)))
    with blas_for(0), progress_bar(progress, "Bootstrap", "replicates", count) as bar:
        for params in map_in_threads(
            lambda span: refits(replicate_generators(entropy, span)), batches, threads
        ):
            done.append(params)
            bar.update(len(params))
    return np.concatenate(done)
