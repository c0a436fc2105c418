"""Normal scores of which some are known only to lie in intervals, as those of given ordinal responses are."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.normal.law import ScoreLaw
from mctmstat.normal.matrices import diagonal
from mctmstat.normal.rectangles import FAR, log_interval, truncated_quantile

MOST_ROUNDS = 200
PROPOSALS = 2**15  # in each round of rejection sampling


@dataclass(frozen=True, eq=False)
class TruncatedLaw:
    """The law of the later scores, given that the first ones lie within (low, high]."""

    joint: ScoreLaw
    low: Array
    high: Array

    def __getitem__(self, rows: Array) -> "TruncatedLaw":
        return TruncatedLaw(self.joint[rows], self.low[:, rows], self.high[:, rows])

    def _log_given(self) -> Array:
        return self.joint.first(len(self.low)).log_mass(
            self.low, self.high, np.zeros(len(self.low), dtype=bool)
        )

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        exact = np.r_[np.zeros(len(self.low), dtype=bool), exact]
        return (
            self.joint.log_mass(np.vstack([self.low, low]), np.vstack([self.high, high]), exact)
            - self._log_given()
        )

    def log_probability(self, z: Array, above: bool) -> Array:
        ends = (z, np.full_like(z, np.inf)) if above else (np.full_like(z, -np.inf), z)
        return np.minimum(self.log_mass(*ends, np.zeros(len(z), dtype=bool)), 0)

    def colour(self, noise: Array) -> Array:
        """The single score whose CDF equals that of the standard normal `noise`, found in its nearer tail."""
        from scipy.optimize import elementwise

        finite = np.flatnonzero(np.isfinite(noise[0]))
        z = noise.copy()

        def excess(guess: Array, rows: Array) -> Array:
            law, upper = self[rows], noise[0, rows] > 0
            ends = np.where(upper, guess, -np.inf)[None], np.where(upper, np.inf, guess)[None]
            tail = law.log_mass(*ends, np.zeros(1, dtype=bool))
            return np.where(upper, -1, 1) * (tail - special.log_ndtr(-np.abs(noise[0, rows])))

        if len(finite):
            start = np.broadcast_to(self.joint.mean[-1], noise[0].shape)[finite] + noise[0, finite]
            bracket = elementwise.bracket_root(excess, start - 1, start + 1, args=(finite,)).bracket
            z[0, finite] = elementwise.find_root(
                excess, bracket, args=(finite,), tolerances={"xatol": 1e-10}
            ).x
        return z

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.draw_all(count, rng)[len(self.low) :]

    def draw_all(self, count: int, rng: np.random.Generator, insist: bool = True) -> Array:
        """Exact draws of the truncated scores and the others, one for each row.

        The truncated ones are proposed in turn, each within its interval, and accepted with the product of
        the later intervals' probabilities. Without `insist`, a row that is never accepted keeps its last
        proposal.
        """
        hidden = len(self.low)
        noise, pending = rng.standard_normal((len(self.joint.mean), count)), np.arange(count if hidden else 0)
        for _ in range(MOST_ROUNDS if insist else 10):
            if not len(pending):
                break
            rows = np.repeat(pending, 1 if hidden == 1 else np.clip(PROPOSALS // len(pending), 1, 2048))
            proposed, log_chances = self[rows]._propose(rng)
            accepted = np.flatnonzero(np.log(1 - rng.random(len(rows))) <= log_chances)
            noise[:hidden, rows] = proposed
            noise[:hidden, rows[accepted]] = proposed[:, accepted]
            pending = np.setdiff1d(pending, rows[accepted])
        if insist and len(pending):
            raise MctmError("A combination of the given ordinal values is too improbable to draw from.")
        return self.joint.colour(noise)

    def _propose(self, rng: np.random.Generator) -> tuple[Array, Array]:
        law, noise = self.joint, np.zeros_like(self.low)
        log_chances, pivots = np.zeros(noise.shape[1]), diagonal(law.factor)
        for j in range(len(noise)):
            mean = law.mean[j] + (law.factor[j, :j] * noise[:j]).sum(axis=0)
            low, high = (((end[j] - mean) / pivots[j]).clip(-FAR, FAR) for end in (self.low, self.high))
            noise[j] = truncated_quantile(low, high, rng.uniform(1e-16, 1, len(low)))
            if j:  # relative to the best that an interval of this width can do, since only ratios matter
                half = ((self.high[j] - self.low[j]) / pivots[j] / 2).clip(max=FAR)
                log_chances += log_interval(low, high) - log_interval(-half, half)
        return noise, log_chances
