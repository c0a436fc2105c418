"""The fitted law in a population: the average of its members' laws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array, spans
from mctmstat.core.rows import Rows
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.prediction.cells import Cells, distinct_columns, predictors
from mctmstat.prediction.conditional import Conditional, end_scores, middle_score

MOST_MEMBERS = 2048  # beyond so many distinct rows, cells stand for them
SAMPLED_MEMBERS = 20_000  # from which those are chosen
PAIRS_AT_A_TIME = 2**15
BISECTIONS = 42


@dataclass(frozen=True, eq=False)
class Population:
    """Rows with covariates, and with the values of any responses that were given before the averaging."""

    rows: Rows
    given: tuple[int, ...]
    params: Array  # at which it is decided which rows are alike
    _members: dict[tuple[int, ...], Rows] = field(default_factory=dict)

    def members(self, model: Model, responses: tuple[int, ...]) -> Rows:
        """Rows that stand for all, as far as these responses go. Their weights add up to 1."""
        responses = tuple(sorted({*responses, *self.given}))
        if responses not in self._members:
            self._members[responses] = self._few(model, responses)
        return self._members[responses]

    def _few(self, model: Model, responses: tuple[int, ...]) -> Rows:
        rows = self.rows
        ends = np.array([rows.responses] * 2 if rows.bounds is None else rows.bounds)[:, list(self.given)]
        covariates = [rows.covariates[block] for block in sorted(model.blocks_for(responses))]
        firsts, numbers = distinct_columns(np.vstack([*ends, *covariates]))
        rows = rows[firsts].reweighted(np.bincount(numbers, rows.weights) / rows.weight)
        if len(rows) <= MOST_MEMBERS:
            return rows

        low, high = end_scores(model, self.params, rows, self.given)
        located = np.vstack(
            [predictors(model, self.params, rows, responses), low.clip(-6, 6), high.clip(-6, 6)]
        )
        extremes = np.r_[located.argmin(axis=1), located.argmax(axis=1)]
        sample = np.union1d(rows.thinned_places(min(SAMPLED_MEMBERS, len(rows))), extremes)
        cells = Cells.of(located[:, sample], rows.weights[sample], MOST_MEMBERS)
        nearest, gaps = cells.locate(located)
        weights = cells.weights(np.bincount(nearest, rows.weights, len(cells)), gaps @ rows.weights).clip(
            1e-300
        )
        return rows[sample[cells.places]].reweighted(weights / weights.sum())


@dataclass(frozen=True, eq=False)
class PopulationLaw:
    """As a `Conditional`, but its `rows` have no covariates. What they give reweights the members."""

    model: Model
    params: Array
    targets: tuple[int, ...]
    rows: Rows
    population: Population
    given: tuple[int, ...]  # by the rows, and not by the members

    def __getitem__(self, rows: Array) -> "PopulationLaw":
        return replace(self, rows=self.rows[rows])

    @property
    def observed(self) -> Array:
        return self.rows.responses[list(self.targets)]

    @property
    def margins(self) -> list[Margin]:
        return [self.model.margins[j] for j in self.targets]

    @property
    def members(self) -> Rows:
        return self.population.members(self.model, self.targets + self.given)

    def paired(self, rows: Array, members: Array) -> Conditional:
        """The laws of some members, each with what one of the rows gives. Both are places, (pairs,)."""
        own, theirs = self.rows[rows], self.members[members]
        held = list(self.population.given)
        responses = own.responses.copy()
        responses[held] = theirs.responses[held]
        bounds = None
        if own.bounds is not None or theirs.bounds is not None:
            bounds = np.array([responses] * 2 if own.bounds is None else own.bounds)
            bounds[:, held] = theirs.responses[held] if theirs.bounds is None else theirs.bounds[:, held]
        pairs = replace(theirs, responses=responses, bounds=bounds)
        return Conditional.of(
            self.model, self.params, self.targets, self.population.given + self.given, pairs
        )

    def by_row(self) -> Iterator[tuple[Array, Conditional, Array]]:
        """For a few rows at a time: their places, their laws with every member, and the log shares.

        The shares are (rows, members).
        """
        count = len(self.members)
        for span in spans(len(self.rows), max(PAIRS_AT_A_TIME // count, 1)):
            places = np.arange(span.start, span.stop)
            laws = self.paired(np.repeat(places, count), np.tile(np.arange(count), len(places)))
            log_shares = np.log(laws.rows.weights)
            if self.given:
                of_given = Conditional.of(
                    self.model, self.params, self.given, self.population.given, laws.rows
                )
                log_shares += of_given.log_likelihood()
            log_shares = log_shares.reshape(len(places), count)
            yield places, laws, log_shares - special.logsumexp(log_shares, axis=1, keepdims=True)

    def average(self, function: Callable[[Conditional], Array]) -> Array:
        """The members' average (rows,) of a function of their laws."""
        parts = [
            (np.exp(shares) * function(laws).reshape(shares.shape)).sum(axis=1)
            for _, laws, shares in self.by_row()
        ]
        return np.concatenate(parts)

    def _log_average(self, function: Callable[[Conditional, Array], Array], values: Array | None) -> Array:
        values = self.observed if values is None else values
        parts = []
        for places, laws, log_shares in self.by_row():
            logs = function(laws, np.repeat(values[:, places], log_shares.shape[1], axis=1))
            parts.append(special.logsumexp(log_shares + logs.reshape(log_shares.shape), axis=1))
        return np.concatenate(parts)

    def log_density(self, values: Array | None = None) -> Array:
        return self._log_average(Conditional.log_density, values)

    def log_probability(self, values: Array | None = None, *, above: bool) -> Array:
        return self._log_average(lambda laws, own: laws.log_probability(own, above=above), values).clip(max=0)

    def hazard(self) -> Array:
        just_below = self.margins[0].just_below(self.observed[0])[None]
        with np.errstate(invalid="ignore"):
            return np.exp(self.log_density() - self.log_probability(just_below, above=True))

    def scores_in_turn(self) -> Array:
        singles = [
            replace(self, targets=(j,), given=self.given + self.targets[:place])
            for place, j in enumerate(self.targets)
        ]
        return np.array([middle_score(single) for single in singles])

    def quantiles(self, scores: Array) -> Array:
        """(rows, scores), by bisection between the least and the largest of the members' own."""
        parts = []
        for places, laws, log_shares in self.by_row():
            own = laws.quantiles(scores).reshape(*log_shares.shape, len(scores))
            columns = [
                self._bisected(
                    laws, np.exp(log_shares), score, own[..., place].min(axis=1), own[..., place].max(axis=1)
                )
                for place, score in enumerate(scores)
            ]
            parts.append(np.reshape(columns, (len(scores), len(places))).T)
        return np.concatenate(parts)

    def _bisected(self, laws: Conditional, shares: Array, score: float, low: Array, high: Array) -> Array:
        margin = self.margins[0]
        if np.isinf(score) or (low == high).all():
            return high if score > 0 else low

        def is_reached(values: Array) -> Array:
            logs = laws.log_probability(np.repeat(values, shares.shape[1])[None], above=score > 0)
            tails = (shares * np.exp(logs).reshape(shares.shape)).sum(axis=1)
            return np.asarray(tails <= special.ndtr(-score) if score > 0 else tails >= special.ndtr(score))

        high = np.where(is_reached(low), low, high)
        for _ in range(BISECTIONS):
            middle = np.floor((low + high) / 2) if margin.is_discrete else (low + high) / 2
            if (middle == low).all():
                break
            reached = is_reached(middle)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        for mass in margin.mass_values:
            high = np.where((low < mass) & (mass <= high), mass, high)
        return high

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """(targets, rows, count)."""
        values = np.empty((len(self.targets), len(self.rows), count))
        for places, _, log_shares in self.by_row():
            for row, shares in zip(places, np.exp(log_shares), strict=True):
                for span in spans(count, PAIRS_AT_A_TIME):
                    members = rng.choice(len(shares), span.stop - span.start, p=shares)
                    values[:, row, span] = self.paired(np.full_like(members, row), members).draws(1, rng)[
                        ..., 0
                    ]
        return values
