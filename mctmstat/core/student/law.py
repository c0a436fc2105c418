"""The law of some responses' normal scores under a t copula, given what is known of others."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.normal.law import ScoreLaw, usable_intervals
from mctmstat.core.normal.matrices import take_rows
from mctmstat.core.normal.quantiles import quantiles_by_search, score_from_tails
from mctmstat.core.normal.rectangles import log_rectangle
from mctmstat.core.normal.truncated import TruncatedLaw
from mctmstat.core.student.mixed_mass import Conditioned
from mctmstat.core.student.rectangles import centred_nodes, log_t_orthant, rule_order
from mctmstat.core.student.variables import Variables, normal_scores


@dataclass(frozen=True, eq=False)
class StudentLaw:
    """The law of the last, "free" scores. Before them stand exact ones, and then ones within (low, high]."""

    matrix: Array  # the copula's correlations, (scores, scores, rows or 1)
    eta: Array  # a scalar
    exact: int  # how many scores are exact
    low: Array  # (given, rows); an exact score's ends are equal
    high: Array

    def __getitem__(self, rows: Array) -> "StudentLaw":
        matrix = take_rows(self.matrix, rows)
        return replace(self, matrix=matrix, low=self.low[:, rows], high=self.high[:, rows])

    @property
    def _n_boxed(self) -> int:
        return len(self.low) - self.exact

    @property
    def _is_exact(self) -> Array:
        """A mask `(given,)` of the exact scores."""
        return np.arange(len(self.low)) < self.exact

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        """The log of the `exact` scores' density at `high` times the probability of the others' intervals.

        `low` and `high` are `(free, rows)`, `exact` is a mask `(free,)`, and the result is `(rows,)`.
        """
        low, high, impossible = usable_intervals(low, high, exact)
        with np.errstate(all="ignore"):
            log_joint = self._log_joint(*self._after_given(low, high), np.r_[self._is_exact, exact])
            log_given = self._log_joint(self.low, self.high, self._is_exact)
            return np.where(impossible, -np.inf, log_joint - log_given)

    def log_probability(self, z: Array, above: bool) -> Array:
        """The log probability `(rows,)` that all free scores lie below `z` `(free, rows)`, or all above."""
        infinite = np.full_like(z, np.inf)
        low, high = (z, infinite) if above else (-infinite, z)
        if self._n_boxed:
            return np.minimum(self.log_mass(low, high, np.zeros(len(z), dtype=bool)), 0)
        impossible = ~(low < high).all(axis=0)
        low = np.where(impossible, -np.inf, low)
        high = np.where(impossible, np.inf, high)
        with np.errstate(all="ignore"):
            split = self._conditioned(low, high)
            log_p = log_t_orthant(split.low, split.high, split.residual, split.rest_eta, above)
            log_p += split.log_factor - self._log_joint(self.low, self.high, self._is_exact)
        # No error may lift it above 1, or without conditions above the probability of its tightest bound.
        most = 0 if self.exact else special.log_ndtr((-z if above else z).min(axis=0))
        return np.where(impossible, -np.inf, np.minimum(log_p, most))

    def from_noise(self, noise: Array) -> Array:
        """The one free score whose CDF equals that of the standard normal `noise`. Both are `(1, rows)`."""
        if self._n_boxed:
            return quantiles_by_search(self, noise, noise[0])
        split = self._conditioned(*self._unbounded())
        standard = Variables(noise, split.rest_eta).values()
        x = split.mean + split.stretch * np.sqrt(split.residual[0]) * standard
        return np.where(np.isfinite(noise), normal_scores(x, self.eta, split.log_unit), noise)

    def whiten(self, z: Array) -> Array:
        """The standard normal noise behind the one free score: the inverse of `from_noise`."""
        log_below = self.log_probability(z, above=False)
        log_above = self.log_probability(z, above=True)
        return score_from_tails(log_below, log_above)[None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Random free scores `(free, count)`, one draw for each row."""
        return self.draw_all(rng)[self._n_boxed :]

    def draw_all(self, rng: np.random.Generator, insist: bool = True) -> Array:
        """A draw `(boxed + free, rows)` of every score that is not exact. `insist` is `TruncatedLaw`'s."""
        split = self._conditioned(*self._unbounded())
        scale = self._draw_scale(split, rng, insist)
        factor = np.moveaxis(np.linalg.cholesky(np.moveaxis(split.residual, -1, 0)), 0, -1)
        normal = ScoreLaw(np.zeros((len(factor), 1)), factor)
        boxed = slice(self._n_boxed)
        truncated = TruncatedLaw(normal, scale * split.low[boxed], scale * split.high[boxed])
        x = split.mean + split.stretch * truncated.draw_all(rng, insist) / scale
        return normal_scores(x, self.eta, split.log_unit)

    def _draw_scale(self, split: Conditioned, rng: np.random.Generator, insist: bool) -> Array:
        """A draw `(rows,)` of the t's scale given all that is known: given intervals, a quadrature node."""
        count = self.low.shape[1]
        df = float(1 / split.rest_eta)
        if not self._n_boxed:
            return np.sqrt(rng.chisquare(df, count) / df)
        boxed = slice(self._n_boxed)
        low = split.low[boxed]
        high = split.high[boxed]
        matrix = split.residual[boxed, boxed]
        chosen = np.ones(count)
        best = np.full(count, -np.inf)
        order = rule_order(df, "finest" if insist else "coarse")
        with np.errstate(all="ignore"):
            for scale, log_weight in centred_nodes(low, high, matrix, split.rest_eta, order):
                box = log_rectangle(scale * low, scale * high, matrix, "fine" if insist else "coarse")
                # The Gumbel-max trick: each node has the largest key with its posterior probability.
                key = log_weight + box.log_probability + rng.gumbel(size=count)
                chosen = np.where(key > best, scale, chosen)
                best = np.fmax(key, best)
        return chosen

    def _unbounded(self) -> tuple[Array, Array]:
        """Ends `(free, rows)` that say nothing of the free scores."""
        infinite = np.full((len(self.matrix) - len(self.low), self.low.shape[1]), np.inf)
        return -infinite, infinite

    def _after_given(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The ends `(scores, rows)` of all scores, from those of the free ones."""
        return np.vstack([self.low, low]), np.vstack([self.high, high])

    def _conditioned(self, low: Array, high: Array) -> Conditioned:
        """All scores given the exact ones, with the free ones in these intervals, `(free, rows)`."""
        return Conditioned(*self._after_given(low, high), self.matrix, self.exact, self.eta)

    def _log_joint(self, low: Array, high: Array, exact: Array) -> Array | float:
        """The log mass `(rows,)` of the first so many scores, with nothing given."""
        if len(low) == 0:
            return 0.0
        order = np.argsort(~exact, kind="stable")
        split = Conditioned(low[order], high[order], self.matrix[order][:, order], int(exact.sum()), self.eta)
        return split.log_factor + split.rectangle(float(1 / self.eta), "finest").log_probability
