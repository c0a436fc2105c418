"""The `Distribution` of an outcome."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, Seed, generator
from mctmstat.core.errors import MctmError, check_count, check_level, warn
from mctmstat.core.repeats import centre_of, once, warn_of_guess
from mctmstat.core.sizes import MOST_NUMBERS, check_at_most
from mctmstat.inputs.tables.columns import as_numbers
from mctmstat.inputs.tables.table import Table
from mctmstat.inputs.tables.text import refuse_text
from mctmstat.prediction.cautions import checked_clip, checked_probabilities, warn_of_censoring
from mctmstat.prediction.cells import distinct_columns
from mctmstat.prediction.distribution import IN_PARTS, Distribution
from mctmstat.prediction.new_rows import NewRows, used_part
from mctmstat.prediction.outcomes.draws import OutcomeDraws
from mctmstat.prediction.outcomes.expression import Outcome
from mctmstat.prediction.outcomes.sample import Sample
from mctmstat.prediction.patterns import places_by_number
from mctmstat.prediction.probabilities import note_probabilities

MOST_DRAWS, LEAST_DRAWS = 2**16, 2**12  # for each distinct row
DRAWS_IN_ALL = 2**21
MOST_ROWS_IN_INTERVALS = 512

Answer = Callable[[Sample, Array], Any]  # from a row's sample, and the places of the rows that are like it


@dataclass(frozen=True, eq=False, repr=False)
class OutcomeDistribution(Distribution):
    """Its targets are the responses that the outcome reads, and that are not given."""

    _outcome: Outcome
    _others: tuple[int, ...]  # further responses that may be given

    def __repr__(self) -> str:
        given = ", ".join(self._design.model.responses[j] for j in self._given)
        return f"<Distribution of {self._outcome.text}{f' given {given}' * bool(given)}{self._whose}>"

    @property
    def responses(self) -> list[str]:
        return [self._outcome.text]

    @property
    def _of_responses(self) -> Distribution:
        """The distribution that it was made from."""
        return Distribution(
            self._design,
            self._working,
            self._targets + self._others,
            self._given,
            _population=self._population,
        )

    def marginal(self, *responses: str) -> Distribution:
        if self.responses not in (list(responses), *responses):
            raise MctmError(f"{self!r} has no margins. Write marginal(...) before of(...).")
        return self

    def given(self, *responses: str) -> Distribution:
        return self._of_responses.given(*responses)._with_outcome(self._outcome)

    def average(self, newdata: Any, weights: Any = None) -> Distribution:
        return (
            self._of_responses._with_targets(self._targets)
            .average(newdata, weights)
            ._with_outcome(self._outcome)
        )

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise MctmError(f"{self!r} has cdf, sf, quantile, mean, shortfall, crps and sample, and no density.")

    of = logpdf = pdf = hazard = normal_scores = region = region_level = _refuse

    def _log_probability(self, name: str, newdata: Any, above: bool) -> pd.Series:
        new, at = self._with_own_column(newdata)
        found = self._answers(
            new, newdata, lambda sample, rows: (sample.sf if above else sample.cdf)(at[rows])
        )
        with np.errstate(divide="ignore"):
            return pd.Series(
                np.log(np.where(np.isnan(new.spread(at)), np.nan, found.clip(0, 1))), new.index, name=name
            )

    def crps(self, newdata: Any) -> pd.Series:
        new, observed = self._with_own_column(newdata)
        return pd.Series(
            self._answers(new, newdata, lambda sample, rows: sample.crps(observed[rows])),
            new.index,
            name="crps",
        )

    def quantile(self, q: Any, newdata: Any = None) -> pd.DataFrame:
        probabilities = checked_probabilities(q)
        new = self._read(newdata, with_targets=False)
        check_at_most("The number of quantiles", len(probabilities) * len(new.usable), MOST_NUMBERS, IN_PARTS)
        self._warn_of_few_draws(probabilities)
        values = self._answers(
            new,
            newdata,
            lambda sample, _: sample.quantiles(probabilities.astype(float))[:, None],
            probabilities.shape,
        )
        return pd.DataFrame(values.T, new.index, probabilities)

    def mean(self, newdata: Any = None, *, clip: Any = None) -> pd.Series:
        limits = checked_clip(clip)
        new = self._read(newdata, with_targets=False)
        tails = [is_upper for is_upper, limit in zip((False, True), limits, strict=True) if np.isinf(limit)]
        means = self._finite_means(new, newdata, tails, lambda sample: sample.mean(*limits))
        if len(new.rows) and self._outcome.is_event(np.zeros((len(new.rows.responses), 1))):
            note_probabilities(means.to_numpy().copy)
        return means

    def shortfall(self, q: float, newdata: Any = None) -> pd.Series:
        q = check_level(q, "q", 0.01)
        self._warn_of_few_draws(np.array([q]))
        new = self._read(newdata, with_targets=False)
        return self._finite_means(new, newdata, [q >= 0.5], lambda sample: sample.shortfall(q))

    def sample(self, n: int = 1, newdata: Any = None, *, seed: Seed = None) -> pd.DataFrame:
        n = check_count("n", n, 0)
        rng = generator(seed)
        new = self._read(newdata, with_targets=False)
        check_at_most("The number of values to draw", n * max(len(new.usable), 1), MOST_NUMBERS, IN_PARTS)

        def outcomes(law: Any) -> Array:
            responses = np.repeat(law.rows.responses, n, axis=1)
            responses[list(self._targets)] = law.draws(n, rng).reshape(len(self._targets), -1)
            return self._outcome(responses).reshape(len(law.rows), n).T

        index = None if newdata is None else new.index_with(pd.RangeIndex(n), "draw")
        return pd.DataFrame({self._outcome.text: self._by_chunk(new, outcomes, (n,)).T.ravel()}, index)

    def _finite_means(
        self, new: NewRows, newdata: Any, tails: list[bool], mean: Callable[[Sample], float]
    ) -> pd.Series:
        """A mean that rests on these tails, of which the upper is True. It is NaN if one is too heavy."""
        is_repeat = centre_of(self._working) is not self._working
        heavy = []

        def checked(sample: Sample, rows: Array) -> float:
            heavy.append(not is_repeat and any(map(sample.has_heavy_tail, tails)))
            return np.nan if heavy[-1] else mean(sample)

        means = self._answers(new, newdata, checked)
        if any(heavy):
            warn(
                f"A tail of {self._outcome.text!r} is too heavy to have a mean. Use quantile(0.5), or clip=."
            )
        return pd.Series(means, new.index, name=self._outcome.text)

    def _warn_of_few_draws(self, probabilities: Array) -> None:
        if (np.minimum(probabilities, 1 - probabilities) < 1 / MOST_DRAWS).any():
            warn_of_guess(
                f"An outcome comes from {MOST_DRAWS:,} draws, so its quantiles this far out are rough."
            )

    def _with_own_column(self, newdata: Any) -> tuple[NewRows, Array]:
        """The rows, and in each the outcome's value: from its own column, or else from the responses'."""
        table = Table(newdata, "newdata")
        text = self._outcome.text
        columns = [name for response in self._outcome.responses for name in response.value.columns]
        if text not in table.names and all(name in table.names for name in columns):
            new = self._read(newdata, with_targets=True)
            warn_of_censoring(self._design, self._targets, newdata, "An outcome")
            return new, self._outcome(new.rows.responses)
        values = as_numbers(table.columns([text])[text])
        if not isinstance(values, np.ndarray):
            refuse_text(text, values, "an outcome")
        new = self._read(newdata, with_targets=False)
        return new, values[new.usable]

    def _answers(self, new: NewRows, newdata: Any, answer: Answer, shape: tuple[int, ...] = ()) -> Array:
        """Values (*shape, the table's rows)."""
        centre = centre_of(self._working)
        each = partial(replace(self, _working=centre)._draws_by_row, new)
        if centre is self._working:
            found = each()
        else:
            key = (self._design, self._outcome.key, self._given, self._population)
            found = iter(
                once(
                    key,
                    lambda: (used_part(self._design, newdata), new.usable),
                    lambda: list(each(MOST_ROWS_IN_INTERVALS)),
                )
            )
        values = np.empty((*shape, len(new.rows)))
        for rows, draws in found:
            values[..., rows] = answer(draws.at(self._working), rows)
        return new.spread(values)

    def _draws_by_row(self, new: NewRows, most: int = MOST_NUMBERS) -> Iterator[tuple[Array, OutcomeDraws]]:
        """For each distinct row, the places of its copies and its draws."""
        rows = new.rows
        given = list(self._given)
        ends = () if rows.bounds is None else rows.bounds[:, given]
        if (
            rows.bounds is not None
            and (np.diff(rows.bounds[:, list(set(given) & set(self._outcome.places))], axis=0) != 0).any()
        ):
            raise MctmError(
                f"The outcome {self._outcome.text!r} needs the value of a response that is given as censored."
            )
        firsts, numbers = distinct_columns(np.vstack([rows.responses[given], *ends, *rows.covariates]))
        check_at_most(
            "The number of distinct rows in an outcome's interval",
            len(firsts),
            most,
            "Use average(), or contrast().",
        )
        count = int(
            np.clip(2 ** np.floor(np.log2(DRAWS_IN_ALL / max(len(firsts), 1))), LEAST_DRAWS, MOST_DRAWS)
        )
        for first, copies in zip(firsts, places_by_number(numbers), strict=False):
            yield copies, OutcomeDraws.of(self._conditional(rows[first : first + 1]), self._outcome, count)


Distribution._for_outcomes = OutcomeDistribution
