"""The E step of a mixture on rows that share a pattern with intervals.

Arrays have a "case" for each component of each replicate, and matrices their own axes first.
"""

from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import diagonal
from mctmstat.core.normal.mixed_mass import Regression
from mctmstat.core.normal.rectangles import Rectangle, log_rectangle
from mctmstat.model.copulas.mass import Boxes, Pattern
from mctmstat.model.copulas.mixture.components import Components, memberships_of

# A component adds nothing to a row if its log share is this far below another's: in full, and roughly.
REACH, ROUGH_REACH = 32, 16
MANY_RECTANGLES = 1000  # from which it pays to look for those


class IntervalRows:
    """Some rows of one pattern under a mixture, or a batch `...` of mixtures."""

    def __init__(self, components: Components, boxes: Boxes, pattern: Pattern, is_rough: bool) -> None:
        rows, observed, n_exact = pattern
        self.components = components
        self.observed = observed
        self.shape = (*components.weights.shape, len(rows))  # (..., components, rows)

        means = np.moveaxis(components.means[..., observed], -1, 0)[..., None]
        low, high = (self._by_case(ends[observed], means) for ends in boxes.ends_of(rows))
        covariances = components.covariances[..., observed[:, None], observed]
        covariances = covariances.reshape(-1, len(observed), len(observed)).T[..., None]

        self.given = Regression(covariances, low[:n_exact])
        self.log_heights = np.log(components.weights).reshape(-1, 1) + self.given.log_density  # (cases, rows)
        self.low = low[n_exact:] - self.given.mean
        self.high = high[n_exact:] - self.given.mean
        self.tightness = boxes.tightness[observed[n_exact:, None], rows][:, None]
        self.lattice = boxes.lattice
        self.is_rough = is_rough

    @staticmethod
    def _by_case(ends: Array, means: Array) -> Array:
        """(scores, cases, rows), from ends (scores, replicates or 1, rows) and each component's means."""
        centred = ends[:, :, None] - means.reshape(len(means), -1, *means.shape[-2:])
        return np.asarray(centred.reshape(len(ends), -1, ends.shape[-1]))

    @cached_property
    def _rectangles(self) -> Rectangle:
        """Those of the intervals, given the exact scores."""
        if len(self.low) > 1 and self.log_heights.size > MANY_RECTANGLES and self.shape[-2] > 1:
            return self._rectangles_that_matter()
        return log_rectangle(
            self.low, self.high, self.given.residual, self.lattice, self.tightness, self.is_rough
        )

    def _rectangles_that_matter(self) -> Rectangle:
        """The others get no probability. They are the far ones, which would cost the most."""
        size, *shape = self.low.shape
        distances = np.maximum(self.low, -self.high).clip(min=0)
        ceilings = self.log_heights - (distances**2 / diagonal(self.given.residual)).max(axis=0) / 2
        by_low, by_high = np.zeros((2, size, *shape))
        found = Rectangle(np.full(shape, -np.inf), by_low, by_high, np.zeros((size, size, *shape)))
        is_due = self._is_within_reach(ceilings, ceilings)
        is_done = np.zeros_like(is_due)
        while is_due.any():
            cases, rows = is_due.nonzero()
            ends = self.low[:, cases, rows], self.high[:, cases, rows]
            tightness = self.tightness[:, 0, rows]
            some = log_rectangle(
                *ends, self.given.residual[..., cases, 0], self.lattice, tightness, self.is_rough
            )
            for whole, part in zip(found, some, strict=True):
                whole[..., cases, rows] = part
            is_done |= is_due
            is_due = self._is_within_reach(ceilings, self.log_heights + found.log_probability) & ~is_done
        return found

    def _is_within_reach(self, ceilings: Array, log_joints: Array) -> Array:
        """A mask (cases, rows) of the ceilings that are not far below their row's largest log joint."""
        largest = log_joints.reshape(self.shape).max(axis=-2, keepdims=True)
        least = largest - (ROUGH_REACH if self.is_rough else REACH)
        return np.asarray(~(ceilings.reshape(self.shape) < least)).reshape(ceilings.shape)

    @cached_property
    def posterior(self) -> tuple[Array, Array]:
        """As `memberships_of`."""
        return memberships_of((self.log_heights + self._rectangles.log_probability).reshape(self.shape))

    def moments(self, weights: Array) -> Array:
        """Each component's expected sums of x x', from the likelihood's slopes in its mean and covariance."""
        memberships, _ = self.posterior
        weighted = memberships * weights[..., None, :]
        by_case = weighted.reshape(self.log_heights.shape)
        box = self._rectangles
        by_ends = box.by_low + box.by_high
        by_exact, by_covariance = self.given.chain_rule(-0.5, -by_ends, box.by_covariance, by_case)
        by_mean = -np.vecdot(np.concatenate([by_exact, by_ends]), by_case)

        # Over what a component expects of itself, in the coordinates of its own noise.
        components = self.components
        factors = components.factors[..., self.observed, :]
        size = len(self.observed)
        excess = np.zeros_like(components.matrices)
        excess[..., :1, 1:] = by_mean.T.reshape(*self.shape[:-1], 1, size) @ factors
        excess[..., 1:, 0] = excess[..., 0, 1:]
        excess[..., 1:, 1:] = 2 * factors.mT @ by_covariance.T.reshape(*self.shape[:-1], size, size) @ factors
        counts = weighted.sum(axis=-1)[..., None, None]
        return np.asarray(counts * components.moments + components.inverses @ excess @ components.inverses.mT)
