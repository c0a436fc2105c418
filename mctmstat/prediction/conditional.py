"""The fitted law of some responses on some rows, given the rows' covariates and other responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.law import ScoreLaw
from mctmstat.core.normal.quantiles import score_from_tails
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.family import Known, Law
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.prediction.group_law import group_law
from mctmstat.prediction.patterns import LawByPattern, patterns_of

DRAWS_AT_A_TIME = 2**14  # not from the memory budget, since it determines what a seed gives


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
        cls,
        model: Model,
        params: Array,
        targets: tuple[int, ...],
        given: tuple[int, ...],
        rows: Rows,
        scores: Array | None = None,
    ) -> "Conditional":
        """The law of the targets, given the responses at the places `given`.

        Of those the rows hold values, or else bounds. The last few may have `scores` (those, rows) instead.
        """
        low, high = _ends(model, rows, given)
        is_exact = low == high
        z_high, _ = _scores(model, params, given, high, rows)
        z_low = z_high if is_exact.all() else _scores(model, params, given, low, rows)[0]

        if scores is not None:
            last = slice(len(given) - len(scores), None)
            z_low[last] = z_high[last] = scores
            is_exact[last] = True

        patterns = patterns_of(is_exact)
        laws = []
        for pattern, places in patterns:
            exact, boxed = (tuple(np.array(given, int)[mask].tolist()) for mask in (pattern, ~pattern))
            lows, highs = z_low[:, places], z_high[:, places]
            known = Known(exact, highs[pattern], boxed, lows[~pattern], highs[~pattern])
            members = rows if len(patterns) == 1 else rows[places]
            laws.append(group_law(model, params, members, targets, known))
        law = laws[0] if len(laws) == 1 else LawByPattern.of(laws, [places for _, places in patterns])
        return cls(model, params, targets, rows, law, given)

    def __getitem__(self, rows: Array) -> "Conditional":
        return replace(self, rows=self.rows[rows], law=self.law[rows])

    def inputs(self) -> Array:
        """All that the law depends on, `(inputs, rows)`."""
        given = list(self.given)
        ends = () if self.rows.bounds is None else self.rows.bounds[:, given]
        return np.vstack([self.rows.responses[given], *ends, *self.rows.covariates])

    @property
    def observed(self) -> Array:
        """The targets' values in the rows."""
        return self.rows.responses[list(self.targets)]

    @property
    def margins(self) -> list[Margin]:
        """The targets' margins."""
        return [self.model.margins[j] for j in self.targets]

    def at_masses(self, values: Array) -> Array:
        """A mask of the values that have a probability, and no density."""
        return np.array([margin.is_mass(y) for margin, y in zip(self.margins, values, strict=True)])

    def _just_below(self, values: Array) -> Array:
        """Where these values' own probabilities begin."""
        return np.array([margin.just_below(y) for margin, y in zip(self.margins, values, strict=True)])

    def scores(self, values: Array) -> tuple[Array, Array]:
        """The scores of these values, and the log Jacobian `(rows,)` of that map."""
        return _scores(self.model, self.params, self.targets, values, self.rows)

    def log_density(self, values: Array | None = None) -> Array:
        """The log density `(rows,)` of these values, by default the observed ones.

        A point mass, an ordinal level or a count contributes its probability.
        """
        if values is None:
            values = self.observed
        at_masses = self.at_masses(values)
        z, log_jacobian = self.scores(values)
        z_below = self.scores(self._just_below(values))[0] if at_masses.any() else z
        log_mass = self._log_mass(z_below, z, ~at_masses)
        for margin, y in zip(self.margins, values, strict=True):
            if margin.is_discrete:
                log_mass[~margin.can_be(y)] = -np.inf
        # Where the scores have no mass, the Jacobian may be infinite or undefined.
        return log_mass + np.where(np.isinf(log_mass), 0, log_jacobian)

    def log_likelihood(self) -> Array:
        """As `log_density`, for what the rows say of the targets, which may be censored."""
        low, high = _ends(self.model, self.rows, self.targets)
        is_exact = low == high
        z = np.empty(high.shape)
        log_jacobian = np.zeros(len(self.rows))
        for place, j in enumerate(self.targets):
            own = self.params[self.model.slices[j]]
            z[place], log_slope = self.model.margins[j].normal_score(own, high[place], self.rows)
            log_jacobian += np.where(is_exact[place], log_slope, 0)
        return self._log_mass(z if is_exact.all() else self.scores(low)[0], z, is_exact) + log_jacobian

    def _log_mass(self, low: Array, high: Array, is_exact: Array) -> Array:
        """The law's, for scores of which each row has its own that are exact."""
        patterns = patterns_of(is_exact)
        log_mass = np.empty(high.shape[1])
        for exact, places in patterns:
            law = self.law if len(patterns) == 1 else self.law[places]
            log_mass[places] = law.log_mass(low[:, places], high[:, places], exact)
        return log_mass

    def log_height(self, values: Array) -> Array:
        """As `log_density`, but with each point mass spread over a narrow strip.

        A probability and a density can then be ranked together, in whatever units.
        """
        log_widths = np.log([margin.strip_width for margin in self.margins])
        return self.log_density(values) - log_widths @ self.at_masses(values)

    def log_probability(self, values: Array | None = None, *, above: bool) -> Array:
        """The log probability `(rows,)` that all targets are at most these values, or all above them."""
        z, _ = self.scores(self.observed if values is None else values)
        return self.law.log_probability(z, above)

    def survivor(self, values: Array) -> Array:
        """The probabilities `(rows, values)` that the single target lies above each of some values."""
        n_rows = len(self.rows)
        repeated = self[np.repeat(np.arange(n_rows), len(values))]
        log_above = repeated.log_probability(np.tile(values, n_rows)[None], above=True)
        return np.exp(log_above).reshape(n_rows, len(values))

    def hazard(self) -> Array:
        """The single target's density `(rows,)`, over the probability that it is at least the row's value."""
        just_below = self._just_below(self.observed)
        with np.errstate(invalid="ignore"):  # nothing is left beyond the largest possible value
            return np.exp(self.log_density() - self.log_probability(just_below, above=True))

    def scores_in_turn(self) -> Array:
        """Each target's normal score given the targets before it, `(targets, rows)`."""
        if isinstance(self.law, ScoreLaw) and not self.at_masses(self.observed).any():  # then all at once
            z, _ = self.scores(self.observed)
            return self.law.whiten(z)
        scores = []
        for place, j in enumerate(self.targets):
            given = self.given + self.targets[:place]
            scores.append(middle_score(Conditional.of(self.model, self.params, (j,), given, self.rows)))
        return np.array(scores)

    def quantiles(self, scores: Array) -> Array:
        """The single target's quantiles `(rows, scores)`, at the probabilities of standard normal scores."""

        def quantile_scores(law: Law, places: Array) -> Array:
            noise = scores[places % len(scores)]
            return law.from_noise(noise[None])

        return self._repeated(len(scores), quantile_scores)[0]

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Random values of the targets, `(targets, rows, count)`."""
        return self._repeated(count, lambda law, places: law.draw(len(places), rng))

    def from_noise(self, noise: Array) -> Array:
        """The targets' values, from independent standard normal `noise` for each in turn."""
        if isinstance(self.law, ScoreLaw) or len(self.targets) == 1:
            return self.values_at(self.law.from_noise(noise))
        scores = np.empty_like(noise)
        for place, j in enumerate(self.targets):
            given = self.given + self.targets[:place]
            single = Conditional.of(self.model, self.params, (j,), given, self.rows, scores[:place])
            (scores[place],) = single.law.from_noise(noise[[place]])
        return self.values_at(scores)

    def values_at(self, scores: Array) -> Array:
        """The targets' values that have these scores."""
        values = np.empty(scores.shape)
        for place, j in enumerate(self.targets):
            params = self.params[self.model.slices[j]]
            values[place] = self.model.margins[j].response(params, scores[place], self.rows)
        return values

    def _repeated(self, repeats: int, scores_of: Callable[[Law, Array], Array]) -> Array:
        """Values `(targets, rows, repeats)` from scores, with each row repeated so many times.

        `scores_of` takes the law on some of the repeated rows, and their places among all of those.
        """
        values = np.empty((len(self.targets), len(self.rows) * repeats))
        for span in spans(values.shape[1], DRAWS_AT_A_TIME):
            places = np.arange(span.start, span.stop)
            part = self[places // repeats]
            values[:, span] = part.values_at(scores_of(part.law, places))
        return values.reshape(len(self.targets), len(self.rows), repeats)


def log_probabilities(conditionals: list[Conditional], above: bool) -> Array:
    """The `log_probability` of several laws on the same rows, `(conditionals, rows)`.

    A few normal probabilities take hardly less time than a hundred, so those are found in one go.
    """
    laws = [each.law for each in conditionals if type(each.law) is ScoreLaw]
    if len(laws) < max(len(conditionals), 2):
        return np.array([each.log_probability(above=above) for each in conditionals])
    z = np.concatenate([each.scores(each.observed)[0] for each in conditionals], axis=1)
    together = ScoreLaw.joined(laws, len(conditionals[0].rows))
    return together.log_probability(z, above).reshape(len(laws), -1)


def middle_score(law: Any) -> Array:
    """The standard normal score `(rows,)` of a law's single target.

    A value with a probability has that of the middle of it.
    """
    ends = [law.observed]
    if law.margins[0].is_mass(law.observed[0]).any():
        ends.append(law.margins[0].just_below(law.observed[0])[None])

    def log_mean_probability(above: bool) -> Array:
        return np.logaddexp.reduce([law.log_probability(end, above=above) for end in ends]) - np.log(
            len(ends)
        )

    return score_from_tails(log_mean_probability(above=False), log_mean_probability(above=True))


def end_scores(model: Model, params: Array, rows: Rows, responses: tuple[int, ...]) -> list[Array]:
    """The scores of both ends of what the rows say of some responses, each (responses, rows)."""
    return [_scores(model, params, responses, ends, rows)[0] for ends in _ends(model, rows, responses)]


def _ends(model: Model, rows: Rows, responses: tuple[int, ...]) -> tuple[Array, Array]:
    """Each (responses, rows). A value with a probability says only that its score is in a range."""
    low, high = np.array([rows.responses] * 2 if rows.bounds is None else rows.bounds)[:, list(responses)]
    for place, j in enumerate(responses):
        low[place] = np.where(low[place] == high[place], model.margins[j].just_below(low[place]), low[place])
    return low, high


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
