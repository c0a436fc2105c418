"""A normal or mixture law, given that some scores lie in intervals, as ordinal or censored ones do."""

from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.normal.intervals import FAR, log_interval, truncated_quantile
from mctmstat.core.normal.law import ScoreLaw
from mctmstat.core.normal.matrices import diagonal
from mctmstat.core.normal.mixture_law import MixtureLaw
from mctmstat.core.normal.quantiles import quantiles_by_search

# Rejection sampling: its rounds when every row must be accepted and when not, and the proposals in a round.
MOST_ROUNDS = 200
LENIENT_ROUNDS = 12
PROPOSALS = 2**15
MOST_PROPOSALS_PER_ROW = 2048


@dataclass(frozen=True, eq=False)
class TruncatedLaw:
    """The law of the later, "free" scores, given that the first, "truncated" ones lie within (low, high]."""

    joint: ScoreLaw | MixtureLaw  # of all scores, before truncation
    low: Array  # (truncated, rows)
    high: Array  # (truncated, rows)

    def __getitem__(self, rows: Array) -> "TruncatedLaw":
        return TruncatedLaw(self.joint[rows], self.low[:, rows], self.high[:, rows])

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        """The log of the `exact` scores' density at `high` times the probability of the others' intervals.

        `low` and `high` are `(free, rows)`, `exact` is a mask `(free,)`, and the result is `(rows,)`.
        """
        n_truncated = len(self.low)
        none_exact = np.zeros(n_truncated, dtype=bool)
        all_low = np.vstack([self.low, low])
        all_high = np.vstack([self.high, high])
        all_exact = np.r_[none_exact, exact]
        log_joint = self.joint.log_mass(all_low, all_high, all_exact)
        log_given = self.joint.first(n_truncated).log_mass(self.low, self.high, none_exact)
        return log_joint - log_given

    def log_probability(self, z: Array, above: bool) -> Array:
        """The log probability `(rows,)` that all free scores lie below `z` `(free, rows)`, or all above."""
        none_exact = np.zeros(len(z), dtype=bool)
        if above:
            log_p = self.log_mass(z, np.full_like(z, np.inf), none_exact)
        else:
            log_p = self.log_mass(np.full_like(z, -np.inf), z, none_exact)
        return np.minimum(log_p, 0)

    def from_noise(self, noise: Array) -> Array:
        """The one free score whose CDF equals that of the standard normal `noise`. Both are `(1, rows)`."""
        return quantiles_by_search(self, noise, self.joint.mean[-1] + noise[0])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Random free scores `(free, count)`, one draw for each row."""
        return self.draw_all(rng)[len(self.low) :]

    def draw_all(self, rng: np.random.Generator, insist: bool = True) -> Array:
        """Exact draws `(truncated + free, rows)` of all scores, by rejection sampling.

        The truncated ones are proposed in turn, each within its interval, and accepted with the product of
        the later intervals' probabilities. Without `insist`, a row that is never accepted keeps its last
        proposal.
        """
        n_truncated, count = self.low.shape
        normal = self.joint.draw_component(self.low, self.high, rng)
        noise = rng.standard_normal((len(normal.mean), count))
        if n_truncated == 0:
            return normal.from_noise(noise)

        pending = np.arange(count)
        rounds = MOST_ROUNDS if insist else LENIENT_ROUNDS
        for done in range(rounds):
            if len(pending) == 0:
                break
            rows = np.repeat(pending, self._proposals_per_row(len(pending), done))
            proposed, log_chances = _propose(normal[rows], self.low[:, rows], self.high[:, rows], rng)
            log_uniform = np.log(1 - rng.random(len(rows)))
            accepted = np.flatnonzero(log_uniform <= log_chances)
            # Each row gets its last proposal, and then its last accepted one if it has any.
            noise[:n_truncated, rows] = proposed
            noise[:n_truncated, rows[accepted]] = proposed[:, accepted]
            pending = np.setdiff1d(pending, rows[accepted])
        if insist and len(pending) > 0:
            raise MctmError("A combination of the given ordinal values is too improbable to draw from.")
        return normal.from_noise(noise)

    def _proposals_per_row(self, n_pending: int, rounds_done: int) -> int:
        """How many proposals each pending row gets in one round. Most rows need only a few."""
        if len(self.low) == 1:  # with no later interval, every proposal is accepted
            return 1
        return int(np.clip(PROPOSALS // n_pending, 1, min(4 * 8**rounds_done, MOST_PROPOSALS_PER_ROW)))


def _propose(law: ScoreLaw, lows: Array, highs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Noise that meets the intervals, all `(truncated, rows)`, and its log chance `(rows,)` of acceptance."""
    n_truncated, count = lows.shape
    deviations = diagonal(law.factor)  # of each score, given the earlier ones
    noise = np.zeros_like(lows)
    log_chances = np.zeros(count)
    for j in range(n_truncated):
        mean = law.mean[j] + (law.factor[j, :j] * noise[:j]).sum(axis=0)
        low = ((lows[j] - mean) / deviations[j]).clip(-FAR, FAR)
        high = ((highs[j] - mean) / deviations[j]).clip(-FAR, FAR)
        uniform = rng.uniform(1e-16, 1, size=low.shape)  # zero could give an infinite score
        noise[j] = truncated_quantile(low, high, uniform)
        if j > 0:
            # Divide by the largest probability that an interval of this width can have, to accept more.
            half_width = ((highs[j] - lows[j]) / deviations[j] / 2).clip(max=FAR)
            log_chances += log_interval(low, high) - log_interval(-half_width, half_width)
    return noise, log_chances
