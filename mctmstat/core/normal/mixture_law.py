"""The law of scores that come from one of several normal components, given other scores."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.intervals import LEAST_PLAIN
from mctmstat.core.normal.law import ScoreLaw
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI, take_rows

STACKED_ROWS = 2048  # on few rows, the components are stacked so that one call serves many


@dataclass(frozen=True, eq=False)
class MixtureLaw:
    """A mixture for each row. Scores are `(scores, rows)`, and the methods are those of `ScoreLaw`."""

    log_weights: Array  # (components, rows or 1)
    means: Array  # (components, scores, rows or 1)
    factors: Array  # (components, scores, scores): the lower Cholesky factors of the covariances

    def given(self, targets: tuple[int, ...], given: tuple[int, ...], known: Array) -> "MixtureLaw":
        """The law of the `targets` scores, when the `given` ones are `known`, `(given, rows)`."""
        order = [*given, *targets]
        means = self.means[:, order]
        upper = np.linalg.qr(self.factors[:, order].swapaxes(1, 2), mode="r")  # as in `ScoreLaw.of`
        factors = np.swapaxes(upper, 1, 2)
        factors = factors * np.sign(_diagonals(factors))[:, None]
        if not given:
            return MixtureLaw(self.log_weights, means, factors)

        # The given scores come first, so they determine the first part of the noise and leave the rest free.
        first = slice(len(given))
        rest = slice(len(given), None)
        noise = np.linalg.inv(factors[:, first, first]) @ (known - means[:, first])
        log_deviations = np.log(_diagonals(factors)[:, first]).sum(axis=1, keepdims=True)
        log_joint = self.log_weights - (noise**2).sum(axis=1) / 2 - log_deviations
        means = means[:, rest] + factors[:, rest, first] @ noise
        return MixtureLaw(log_joint - _log_sum(log_joint), means, factors[:, rest, rest])

    @property
    def mean(self) -> Array:
        """The scores' means, `(scores, rows or 1)`."""
        return (np.exp(self.log_weights)[:, None] * self.means).sum(axis=0)

    def marginal(self, score: int) -> "MixtureLaw":
        """The law of one score."""
        return self.given((score,), (), np.empty((0, 1)))

    def first(self, count: int) -> "MixtureLaw":
        """The marginal law of the first `count` scores."""
        return MixtureLaw(self.log_weights, self.means[:, :count], self.factors[:, :count, :count])

    def __getitem__(self, rows: Array) -> "MixtureLaw":
        return MixtureLaw(take_rows(self.log_weights, rows), take_rows(self.means, rows), self.factors)

    def picked(self, components: Array, rows: Array) -> ScoreLaw:
        """The normal law of one component for each of these rows. Both arrays are `(rows,)`."""
        means = self.means[components, :, rows if self.means.shape[-1] > 1 else 0]
        if len(components) and (components == components[0]).all():
            components = components[:1]
        return ScoreLaw(means.T, np.moveaxis(self.factors[components], 0, -1))

    def _by_component(self, n_rows: int, function: Callable[[ScoreLaw, Array], Array]) -> Array:
        """The log weights plus a function of each component's law and its rows: `(components, rows)`."""
        values = np.empty((len(self.factors), n_rows))
        for span in spans(len(values), max(STACKED_ROWS // max(n_rows, 1), 1)):
            components, rows = np.indices(values[span].shape).reshape(2, -1)
            law = self.picked(span.start + components, rows)
            values[span] = function(law, rows).reshape(values[span].shape)
        return values + self.log_weights

    def _log_joint_masses(self, low: Array, high: Array, exact: Array) -> Array:
        """What each component adds to `log_mass`, `(components, rows)`."""
        if len(low) == 1 and exact[0]:
            squares = ((high - self.means[:, 0]) / self.factors[:, 0]) ** 2
            return self.log_weights - squares / 2 - np.log(self.factors[:, 0]) - LOG_ROOT_TWO_PI
        return self._by_component(
            low.shape[1], lambda law, rows: law.log_mass(low[:, rows], high[:, rows], exact)
        )

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        return _log_sum(self._log_joint_masses(low, high, exact))

    def log_probability(self, z: Array, above: bool) -> Array:
        if len(z) == 1:
            distances = (z - self.means[:, 0]) / self.factors[:, 0]
            parts = self.log_weights + special.log_ndtr(-distances if above else distances)
        else:
            parts = self._by_component(z.shape[1], lambda law, rows: law.log_probability(z[:, rows], above))
        return np.minimum(_log_sum(parts), 0)

    def marginal_scores(self, z: Array) -> Array:
        """Each score, mapped through its own marginal CDF to a standard normal one."""
        deviations = np.linalg.norm(self.factors, axis=2, keepdims=True)
        standard = np.empty_like(z)
        for j, (scores, mean) in enumerate(zip(z, self.mean, strict=True)):
            # The tail beyond the mean is the one that can be small, and so keeps its digits.
            signs = np.where(scores > mean, -1, 1)
            distances = signs * (scores - self.means[:, j]) / deviations[:, j]
            tails = (np.exp(self.log_weights) * special.ndtr(distances)).sum(axis=0)
            standard[j] = signs * special.ndtri(np.minimum(tails, 1))
            far = np.flatnonzero(tails < LEAST_PLAIN)
            if len(far):
                log_parts = take_rows(self.log_weights, far) + special.log_ndtr(distances[:, far])
                standard[j, far] = signs[far] * special.ndtri_exp(_log_sum(log_parts))
        return standard

    def from_noise(self, noise: Array) -> Array:
        """The one score whose CDF equals that of the standard normal `noise`. Both are `(1, rows)`."""
        from scipy.optimize import elementwise

        def excess(scores: Array, rows: Array) -> Array:
            return self[rows].marginal_scores(scores[None])[0] - noise[0, rows]

        z = noise.copy()  # infinite and missing values stay as they are
        finite = np.flatnonzero(np.isfinite(noise[0]))
        if len(finite):  # the quantile lies between those of the components
            by_component = self[finite].means[:, 0] + self.factors[:, 0] * noise[0, finite]
            bracket = by_component.min(axis=0) - 1e-6, by_component.max(axis=0) + 1e-6
            z[0, finite] = elementwise.find_root(
                excess, bracket, args=(finite,), tolerances={"xatol": 1e-12}
            ).x
        return z

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        no_intervals = np.empty((0, count))
        return self.draw_component(no_intervals, no_intervals, rng).draw(count, rng)

    def draw_component(self, low: Array, high: Array, rng: np.random.Generator) -> ScoreLaw:
        """A random component for each row, given that its first scores lie in intervals `(those, rows)`."""
        n_intervals, count = low.shape
        log_weights = self.log_weights
        if n_intervals:
            none_exact = np.zeros(n_intervals, dtype=bool)
            log_weights = self.first(n_intervals)._log_joint_masses(low, high, none_exact)
        cumulative = np.exp(log_weights - _log_sum(log_weights)).cumsum(axis=0)
        components = (cumulative[:-1] < rng.random(count)).sum(axis=0)
        return self.picked(components, np.arange(count))


def _diagonals(factors: Array) -> Array:
    return np.einsum("cii->ci", factors)


def _log_sum(logs: Array) -> Array:
    """The log of the sum over the first axis. Unlike SciPy's, it is quick on small arrays."""
    largest = logs.max(axis=0)
    largest = np.where(np.isfinite(largest), largest, 0)
    with np.errstate(divide="ignore"):
        return largest + np.log(np.exp(logs - largest).sum(axis=0))
