"""The fitted law of some responses on some rows, given the rows' covariates and other responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array, spans
from mctmstat.dependence.family import Known, Law
from mctmstat.model.model import Model
from mctmstat.normal.law import ScoreLaw
from mctmstat.rows.rows import CHUNK_ROWS, Rows


@dataclass(frozen=True, eq=False)
class Conditional:
    """The targets' margins, and the family's law of their scores. Values and scores are `(targets, rows)`."""

    model: Model
    params: Array  # (size,)
    targets: tuple[int, ...]  # the places of the responses that it describes
    rows: Rows
    law: Law
    given: tuple[int, ...] = ()  # the places of those that it is conditional on

    @classmethod
    def of(
        cls, model: Model, params: Array, targets: tuple[int, ...], given: tuple[int, ...], rows: Rows
    ) -> "Conditional":
        """The law of the targets, given the responses at the places `given`.

        Of those the rows hold values, or else bounds. A response is then exact in all the rows, or in none.
        """
        low, high = (rows.responses,) * 2 if rows.bounds is None else rows.bounds
        # A level says that the score lies between that of the level below and its own.
        low = low - np.array([[margin.is_discrete] for margin in model.margins])
        boxed = tuple(j for j in given if model.margins[j].is_discrete or (low[j] != high[j]).any())
        exact = tuple(j for j in given if j not in boxed)

        def scores(responses: tuple[int, ...], ends: Array) -> Array:
            z, _ = _scores(model, params, responses, ends[list(responses)], rows)
            return z

        known = Known(exact, scores(exact, high), boxed, scores(boxed, low), scores(boxed, high))
        law = model.family.law(params[model.family_slice], rows, targets, known)
        return cls(model, params, targets, rows, law, given)

    def __getitem__(self, rows: Array) -> "Conditional":
        return replace(self, rows=self.rows[rows], law=self.law[rows])

    def inputs(self) -> Array:
        """All that the law depends on, `(inputs, rows)`."""
        given = list(self.given)
        ends = () if self.rows.bounds is None else self.rows.bounds[:, given]
        return np.vstack([self.rows.responses[given], *ends, *self.rows.covariates])

    def _observed(self) -> Array:
        """The rows' own values of the targets."""
        return self.rows.responses[list(self.targets)]

    def scores(self, responses: Array | None = None) -> tuple[Array, Array]:
        """The scores of these values, or of the rows' own, and the log Jacobian `(rows,)` of that map."""
        if responses is None:
            responses = self._observed()
        return _scores(self.model, self.params, self.targets, responses, self.rows)

    def log_density(self, responses: Array | None = None) -> Array:
        """The log density `(rows,)` of these values, or of the rows' own.

        An ordinal response or a count contributes its probability.
        """
        if responses is None:
            responses = self._observed()
        exact = np.array([not self.model.margins[j].is_discrete for j in self.targets])
        z, log_jacobian = self.scores(responses)
        z_below = z
        if not exact.all():
            z_below, _ = self.scores(responses - 1)
        log_mass = self.law.log_mass(z_below, z, exact)
        for j, values in zip(self.targets, responses, strict=True):
            if self.model.margins[j].is_discrete:
                log_mass = np.where(self.model.margins[j].can_be(values), log_mass, -np.inf)
        # Where the scores have no mass, the Jacobian may be infinite or undefined.
        return log_mass + np.where(np.isinf(log_mass), 0, log_jacobian)

    def log_probability(self, above: bool) -> Array:
        """The log probability `(rows,)` that every target is at most the row's value, or every one above."""
        z, _ = self.scores()
        return self.law.log_probability(z, above=above)

    def survivor(self, values: Array) -> Array:
        """The probabilities `(rows, values)` that the single target lies above each of some values."""
        n_rows = len(self.rows)
        repeated = self[np.repeat(np.arange(n_rows), len(values))]
        z, _ = repeated.scores(np.tile(values, n_rows)[None])
        return np.exp(repeated.law.log_probability(z, above=True)).reshape(n_rows, len(values))

    def hazard(self) -> Array:
        """The single target's density `(rows,)`, over the probability that it is at least the row's value."""
        values = self._observed()
        z, _ = self.scores(values - self.model.margins[self.targets[0]].is_discrete)
        with np.errstate(invalid="ignore"):  # nothing is left beyond the largest possible value
            return np.exp(self.log_density() - self.law.log_probability(z, above=True))

    def normal_score(self) -> Array:
        """The single target's standard normal score `(rows,)`, given the others.

        An ordinal level has that of the middle of its probability.
        """
        observed = self._observed()
        ends = [self.scores(observed)[0]]
        if self.model.margins[self.targets[0]].is_discrete:
            ends.append(self.scores(observed - 1)[0])

        def log_mean_probability(above: bool) -> Array:
            at_ends = [self.law.log_probability(z, above) for z in ends]
            return np.logaddexp.reduce(at_ends) - np.log(len(ends))

        # The smaller tail is the accurate one.
        log_below = log_mean_probability(above=False)
        log_above = log_mean_probability(above=True)
        signs = np.where(log_below < log_above, 1, -1)
        return signs * special.ndtri_exp(np.minimum(log_below, log_above))

    def scores_in_turn(self) -> Array:
        """Each target's normal score given the targets before it, `(targets, rows)`."""
        any_discrete = any(self.model.margins[j].is_discrete for j in self.targets)
        if isinstance(self.law, ScoreLaw) and not any_discrete:  # a normal law gives them all at once
            z, _ = self.scores()
            return self.law.whiten(z)
        scores = []
        for place, j in enumerate(self.targets):
            given = self.given + self.targets[:place]
            scores.append(Conditional.of(self.model, self.params, (j,), given, self.rows).normal_score())
        return np.array(scores)

    def quantiles(self, scores: Array) -> Array:
        """The single target's quantiles `(rows, scores)`, at the probabilities of standard normal scores."""

        def quantile_scores(law: Law, places: Array) -> Array:
            noise = scores[places % len(scores)]
            return law.colour(noise[None])

        return self._repeated(len(scores), quantile_scores)[0]

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Random values of the targets, `(targets, rows, count)`."""
        return self._repeated(count, lambda law, places: law.draw(len(places), rng))

    def from_noise(self, noise: Array) -> Array:
        """The targets' values whose normal scores, each given the earlier ones, are this `noise`."""
        if isinstance(self.law, ScoreLaw) or len(self.targets) == 1:
            return self._values(self.law.colour(noise))
        responses = self.rows.responses.copy()
        bounds = None if self.rows.bounds is None else self.rows.bounds.copy()
        rows = replace(self.rows, responses=responses, bounds=bounds)
        for place, j in enumerate(self.targets):
            single = Conditional.of(self.model, self.params, (j,), self.given + self.targets[:place], rows)
            (responses[j],) = single.from_noise(noise[[place]])
            if bounds is not None:
                bounds[:, j] = responses[j]
        return responses[list(self.targets)]

    def _values(self, scores: Array) -> Array:
        """The targets' values that have these scores."""
        values = np.empty(scores.shape)
        for place, j in enumerate(self.targets):
            own_params = self.params[self.model.slices[j]]
            values[place] = self.model.margins[j].response(own_params, scores[place], self.rows)
        return values

    def _repeated(self, repeats: int, scores_of: Callable[[Law, Array], Array]) -> Array:
        """Values `(targets, rows, repeats)` from scores, with each row repeated so many times.

        `scores_of` takes the law on some of the repeated rows, and their places among all of those.
        """
        values = np.empty((len(self.targets), len(self.rows) * repeats))
        for span in spans(values.shape[1], 4 * CHUNK_ROWS):
            places = np.arange(span.start, span.stop)
            part = self[places // repeats]
            values[:, span] = part._values(scores_of(part.law, places))
        return values.reshape(len(self.targets), len(self.rows), repeats)


def log_probabilities(conditionals: list[Conditional], above: bool) -> Array:
    """The `log_probability` of several on the same rows, `(conditionals, rows)`.

    A few normal probabilities take hardly less time than a hundred, so those are found in one go.
    """
    laws = [own.law for own in conditionals if type(own.law) is ScoreLaw]
    if len(laws) < max(len(conditionals), 2):
        return np.array([own.log_probability(above) for own in conditionals])
    z = np.concatenate([own.scores()[0] for own in conditionals], axis=1)
    together = ScoreLaw.joined(laws, len(conditionals[0].rows))
    return together.log_probability(z, above).reshape(len(laws), -1)


def _scores(
    model: Model, params: Array, which: tuple[int, ...], responses: Array, rows: Rows
) -> tuple[Array, Array]:
    """The scores of some responses' values, (those responses, rows), and the log Jacobian, (rows,)."""
    z = np.empty(responses.shape)
    log_jacobian = np.zeros(len(rows))
    for place, j in enumerate(which):
        z[place], log_slope = model.margins[j].normal_score(params[model.slices[j]], responses[place], rows)
        log_jacobian += log_slope
    return z, log_jacobian
