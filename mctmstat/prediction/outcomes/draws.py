"""Fixed quasi-random draws of an outcome, and their weights at other parameters.

An interval asks for an outcome at many parameters near the estimate. The draws stay those of the estimate,
and only their weights move, so that even an event's probability moves smoothly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse, special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError
from mctmstat.core.normal.noise import GivenNoise, even_noise, noise_along
from mctmstat.core.progress import steps
from mctmstat.core.rows import Rows
from mctmstat.prediction.cells import distinct_columns
from mctmstat.prediction.conditional import DRAWS_AT_A_TIME, Conditional
from mctmstat.prediction.log_slopes import log_slopes, slope_chunk_rows, with_values
from mctmstat.prediction.outcomes.expression import Outcome
from mctmstat.prediction.outcomes.sample import Sample
from mctmstat.prediction.population import PopulationLaw

PILOT_DRAWS = 1024
BIN_SCORES = np.linspace(-5, 5, 251)  # draws between the quantiles at two of these share a slope
NEAR = 0.002  # the variance of a draw's log weight, up to which that is taken as linear in the parameters
PROBED_DRAWS = 128  # from which that variance is judged
MOST_UNDEFINED = 1e-3


def drawn(laws: Conditional, owners: Array, noise: Array) -> tuple[Array, int]:
    """All the responses (responses, draws), with the targets drawn on the rows at `owners` (draws,).

    It also gives how many dimensions of the noise (dimensions, draws) that took.
    """
    responses = laws.rows.responses[:, owners]
    rng = np.random.default_rng(0)
    for span in steps(list(spans(len(owners), DRAWS_AT_A_TIME)), "Drawing", "parts"):
        part = laws[owners[span]]
        source = GivenNoise(noise[:, span], rng)
        scores = part.law.draw(len(part.rows), cast(np.random.Generator, source))
        responses[list(laws.targets), span] = part.values_at(scores)
    return responses, source.used


def suited_noise(
    laws: Conditional, outcome: Callable[[Array], Array], row: int, count: int
) -> tuple[Array, Array]:
    """Noise (dimensions, count) and its weights, most even along where the outcome rises on this row."""
    dimensions = len(laws.targets) + 2 * len(laws.given) + 1
    pilot = 2 * even_noise(dimensions, PILOT_DRAWS)  # wide, so that it meets rare events
    responses, used = drawn(laws, np.full(PILOT_DRAWS, row), pilot)
    values = np.nan_to_num(outcome(responses))
    in_order = np.sort(values)
    ranks = (np.searchsorted(in_order, values) + np.searchsorted(in_order, values, "right")) / 2
    scores = special.ndtri(ranks / PILOT_DRAWS)
    direction, *_ = np.linalg.lstsq(pilot[: max(used, 1)].T, scores - scores.mean())
    return noise_along(direction, count)


@dataclass(frozen=True, eq=False)
class OutcomeDraws:
    """Those for one row of new data."""

    laws: Conditional  # on that row, or on each member of a population
    held: tuple[int, ...]  # the given responses that say nothing of which member it is
    owners: Array  # (draws,): the places of their laws
    responses: Array  # (responses, draws)
    weights: Array  # (draws,)
    places: Array  # (draws,): of their values in the sample
    sample: Sample

    @classmethod
    def of(cls, law: Conditional | PopulationLaw, outcome: Outcome, count: int) -> "OutcomeDraws":
        """From the law on a single row."""
        if isinstance(law, Conditional):
            laws, held, owners = law, law.given, np.zeros(count, dtype=int)
            noise, weights = suited_noise(laws, outcome, 0, count)
        else:
            ((_, laws, log_shares),) = law.by_row()
            held = law.population.given
            noise, weights = suited_noise(laws, outcome, int(log_shares.argmax()), count)
            owners, factors = _members(laws, outcome, np.exp(log_shares[0]), noise, weights)
            weights = weights * factors
        responses, _ = drawn(laws, owners, noise)
        outcome.check_row_by_row(responses[:, :16])
        values = outcome(responses)

        is_defined = ~np.isnan(values)
        if weights @ ~is_defined > MOST_UNDEFINED:
            raise MctmError(
                f"The outcome {outcome.text!r} is undefined with the probability {weights @ ~is_defined:.2g}."
            )
        distinct, places, counts = np.unique(values[is_defined], return_inverse=True, return_counts=True)
        weights = weights[is_defined] / weights[is_defined].sum()
        sample = Sample(distinct, np.bincount(places, weights), counts > 1)
        return cls(laws, held, owners[is_defined], responses[:, is_defined], weights, places, sample)

    def at(self, params: Array) -> Sample:
        """The outcome's distribution at other parameters."""
        if np.array_equal(params, self.laws.params):
            return self.sample
        move = params[: self.laws.model.size] - self.laws.params
        slopes = self._slopes
        has_probes = len(params) > len(move)  # which move the groups' levels
        if not has_probes and np.var(move[slopes.used] @ slopes.probed) <= NEAR:
            weights = self.sample.weights * np.exp(move[slopes.used] @ slopes.of_bins)[slopes.bins]
        else:
            ratios = np.nan_to_num(
                np.exp(self._log_likelihoods(params) - self._own_log_likelihoods), posinf=0
            )
            weights = np.bincount(self.places, self.weights * ratios[self._distinct[1]])
        return replace(self.sample, weights=weights / weights.sum())

    @cached_property
    def _distinct(self) -> tuple[Rows, Array, Array]:
        """The distinct draws as rows, each draw's number among them, and the first place of each."""
        laws = self.laws
        firsts, numbers = distinct_columns(np.vstack([self.owners, self.responses[list(laws.targets)]]))
        values = self.responses[list(laws.targets)][:, firsts]
        return with_values(laws.model, laws.rows[self.owners[firsts]], laws.targets, values), numbers, firsts

    @property
    def _free(self) -> tuple[int, ...]:
        """The responses whose likelihood is a draw's weight."""
        return self.laws.targets + tuple(j for j in self.laws.given if j not in self.held)

    def _log_likelihoods(self, params: Array) -> Array:
        chunks = self._distinct[0].chunks(DRAWS_AT_A_TIME)
        with np.errstate(all="ignore"):
            laws = (Conditional.of(self.laws.model, params, self._free, self.held, chunk) for chunk in chunks)
            return np.concatenate([law.log_likelihood() for law in laws])

    @cached_property
    def _own_log_likelihoods(self) -> Array:
        return self._log_likelihoods(self.laws.params)

    @cached_property
    def _slopes(self) -> "_Slopes":
        model, params = self.laws.model, self.laws.params
        edges = np.unique(self.sample.least_reaching(special.ndtr(BIN_SCORES)))
        values = self.sample.values
        is_mass = np.isin(values, edges) & self.sample.is_tied  # which has a bin of its own
        _, bins = np.unique(2 * np.searchsorted(edges, values) + is_mass, return_inverse=True)
        rows, numbers, firsts = self._distinct
        weights = np.bincount(numbers, self.weights)
        shape = (bins[-1] + 1, len(rows))
        membership = sparse.csc_array((weights, (bins[self.places[firsts]], np.arange(len(rows)))), shape)
        probes = np.random.default_rng(0).choice(len(rows), PROBED_DRAWS, p=weights / weights.sum())

        totals, probed = 0.0, []
        for span in spans(len(rows), slope_chunk_rows(model)):
            used, slopes = log_slopes(model, params, rows[span], self._free + self.held)
            if self.held:
                of_held, less = log_slopes(model, params, rows[span], self.held)
                slopes[np.searchsorted(np.sort(used), of_held)] -= less
            totals = totals + membership[:, span] @ slopes.T
            probed.append(slopes[:, probes[(span.start <= probes) & (probes < span.stop)] - span.start])
        return _Slopes(
            used, bins, np.transpose(totals) / membership.sum(axis=1).clip(1e-300), np.hstack(probed)
        )


@dataclass(frozen=True, eq=False)
class _Slopes:
    """Of the draws' log weights."""

    used: Array  # (used,): the parameters that matter
    bins: Array  # (values,): of the sample's
    of_bins: Array  # (used, bins)
    probed: Array  # (used, probes): of some typical draws


def _members(
    laws: Conditional, outcome: Outcome, shares: Array, noise: Array, weights: Array
) -> tuple[Array, Array]:
    """A member for each draw (draws,), and the factors (draws,) that give each member its share.

    Members are taken in the order of their typical outcomes, by one more dimension of the noise.
    """
    everyone = np.arange(len(shares))
    typical, _ = drawn(laws, everyone, np.zeros((len(noise), len(shares))))
    order = np.argsort(outcome(typical), kind="stable")
    chances = (shares + 1 / len(shares))[order] / 2  # so that a rare one has draws too
    uniform = special.ndtr(even_noise(len(noise) + 1, noise.shape[1])[-1])
    owners = order[np.searchsorted(chances.cumsum(), uniform).clip(max=len(shares) - 1)]
    return owners, (shares / np.bincount(owners, weights, len(shares)).clip(1e-300))[owners]
