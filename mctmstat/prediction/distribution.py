"""`Distribution`: the densities, probabilities, quantiles and draws of a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import methodcaller
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array, Seed, generator, spans
from mctmstat.core.calls import callers_scope
from mctmstat.core.errors import MctmError, check_choice, check_count, check_level, listing, suggestion
from mctmstat.core.progress import steps
from mctmstat.core.repeats import centre_of, in_batches, once
from mctmstat.core.rows import CHUNK_ROWS, Rows
from mctmstat.core.sizes import MOST_NUMBERS, check_at_most, rows_at_a_time
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.selection import row_weights_of
from mctmstat.inputs.formulas.parsing import response_called
from mctmstat.inputs.tables.table import Table
from mctmstat.prediction import integrals, means
from mctmstat.prediction.cautions import (
    checked_clip,
    checked_probabilities,
    warn_of_censoring,
    warn_of_far_quantiles,
)
from mctmstat.prediction.conditional import Conditional, log_probabilities
from mctmstat.prediction.density_levels import region_levels
from mctmstat.prediction.in_parts import in_parts
from mctmstat.prediction.new_rows import NewRows, used_part
from mctmstat.prediction.observed import can_occur, says_how_observed, with_censoring
from mctmstat.prediction.outcomes.expression import Outcome, numbers_of
from mctmstat.prediction.population import Population, PopulationLaw
from mctmstat.prediction.probabilities import note_probabilities
from mctmstat.prediction.regions import check_has_regions, region_table

IN_PARTS = "Ask for them in several calls."
BATCHED_ROWS = 32  # the most rows for which an interval's probabilities are batched
LEVEL_CHUNK_ROWS = 2**17  # many, because the rows of a chunk that have one law share the work
MEAN_CHUNK_ROWS = 64  # few, because a mean takes the density at hundreds of points for each row


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """The fitted distribution of some responses, given covariates and perhaps other responses.

    A `Fit` is one, and `marginal` and `given` return others. Wherever a method takes `newdata`, that is
    a table or a dict with the columns that the question needs. Results keep its index and its length:
    a row with a missing value gives NaN.

    Examples
    --------
    >>> from mctmstat import datasets, mctm
    >>> fit = mctm("weight_kg + waist_cm ~ 1", datasets.nhanes().query("age >= 20"))
    >>> fit.given("weight_kg").quantile([0.1, 0.5], {"weight_kg": [80]}).round(-1)
        0.1    0.5
    0  90.0  100.0
    """

    _design: Design
    _working: Array  # the model's working parameters, (size,)
    _targets: tuple[int, ...]  # the places of the responses that it describes
    _given: tuple[int, ...]  # and of those that it is conditional on
    _population: Population | None = field(default=None, kw_only=True)  # over which it is the average

    _for_outcomes: ClassVar[type[Any]]  # the subclass that `of` returns, which enters itself here

    def __repr__(self) -> str:
        names = self._design.model.responses
        text = ", ".join(self.responses)
        if self._given:
            text += " given " + ", ".join(names[j] for j in self._given)
        return f"<Distribution of {text}{self._whose}>"

    @property
    def _whose(self) -> str:
        return "" if self._population is None else f", averaged over {len(self._population.rows):,} rows"

    @property
    def responses(self) -> list[str]:
        """The names of the responses that it describes."""
        return [self._design.model.responses[j] for j in self._targets]

    @property
    def params(self) -> pd.Series:
        """The whole model's parameters, such as `theta[y1,0]`, `beta[y1,x]` and `lambda[y2,y1,Intercept]`."""
        model = self._design.model
        return pd.Series(model.report(self._working[: model.size]), model.parameters.names, name="estimate")

    def marginal(self, *responses: str) -> "Distribution":
        """The distribution of some responses, with the others integrated out.

        Parameters
        ----------
        *responses : str
            Their names, in the order wanted.

        Returns
        -------
        Distribution
        """
        return self._with_targets(self._places(responses))

    def given(self, *responses: str) -> "Distribution":
        """The distribution of the other responses, given the values of these in `newdata`.

        If `newdata` also has a censored response's event column, or both its ends, the condition is what
        was observed: that it lies beyond its limit, or in its interval.

        Parameters
        ----------
        *responses : str
            Their names, in any order.

        Returns
        -------
        Distribution
        """
        given = self._places(responses)
        targets = tuple(j for j in self._targets if j not in given)
        if not targets:
            raise MctmError(f"Given {listing(self.responses)}, no response is left to describe.")
        all_given = tuple(sorted(self._given + given))
        return Distribution(self._design, self._working, targets, all_given, _population=self._population)

    def of(self, outcome: str) -> "Distribution":
        """The distribution of an outcome: a number or an event that follows from the responses.

        It has `cdf`, `sf`, `quantile`, `mean`, `shortfall`, `crps` and `sample`. The mean of an event is its
        probability. In `newdata` its column is named by the expression. The answers come from fixed
        quasi-random draws, and so are the same every time.

        Parameters
        ----------
        outcome : str
            In the formulas' language, such as `"y1 - y2"`, `"0.6 * a + 0.4 * b"` or `"a > 60 | b > 60"`.

        Returns
        -------
        Distribution

        Examples
        --------
        >>> from mctmstat import datasets, mctm
        >>> fit = mctm("weight_kg + height_cm ~ 1", datasets.nhanes().query("age >= 20"))
        >>> print(fit.of("weight_kg / (height_cm / 100)^2 >= 30").mean().round(1).item())
        0.4
        """
        scope = callers_scope()
        parse = partial(Outcome.parse, self._design, outcome, self._targets + self._given, scope)
        parsed = once((self._design, self._targets, self._given, "outcome"), lambda: outcome, parse)
        return self._with_outcome(parse() if parsed.expression.changed_constants(scope) else parsed)

    def average(self, newdata: Any, weights: Any = None) -> "Distribution":
        """The distribution in a population that has these rows' covariates. Its methods need no covariates.

        A response that is given before the averaging takes its values from these rows too. One that is
        given after it also tells which of them are likely.

        Parameters
        ----------
        newdata : table or dict
            The population's rows. Those that lack a covariate are left out.
        weights : str or array, optional
            A column of `newdata`, or a number for each row.

        Returns
        -------
        Distribution

        Examples
        --------
        >>> from mctmstat import datasets, mctm
        >>> adults = datasets.nhanes().query("age >= 20")
        >>> fit = mctm("systolic ~ age + sex", adults)
        >>> print(fit.average(adults).sf({"systolic": 140}).round(1).item())
        0.2
        """
        if self._population is not None:
            raise MctmError(f"{self!r} is an average already.")
        new = self._read(newdata, with_targets=False)
        row_weights = row_weights_of(Table(newdata, "newdata"), weights)[new.usable]
        population = once(new, row_weights.tobytes, partial(self._population_of, new.rows, row_weights))
        return Distribution(self._design, self._working, self._targets, (), _population=population)

    @in_parts
    def logpdf(self, newdata: Any) -> pd.Series:
        """The log of the joint density at each row of `newdata`, as a Series.

        It reads every value as exact, and warns if `newdata` marks some as censored. See `Fit.loglik`.
        """
        values = self._series("logpdf", newdata, methodcaller("log_density"))
        warn_of_censoring(self._design, self._targets, newdata)
        return values

    @in_parts
    def pdf(self, newdata: Any) -> pd.Series:
        """The joint density at each row of `newdata`, as a Series.

        A point mass, an ordinal level or a count contributes its probability.
        """
        densities = np.exp(self._series("pdf", newdata, methodcaller("log_density")))
        note_probabilities(lambda: densities.to_numpy()[self._are_atoms(newdata)])
        return densities

    @in_parts
    def logcdf(self, newdata: Any) -> pd.Series:
        """The log of `cdf`, accurate where that underflows."""
        return self._log_probability("logcdf", newdata, above=False)

    def cdf(self, newdata: Any) -> pd.Series:
        """The probability that every response is at most its value in each row of `newdata`, as a Series."""
        return _exponential(self.logcdf(newdata), "cdf")

    @in_parts
    def logsf(self, newdata: Any) -> pd.Series:
        """The log of `sf`, accurate where that underflows."""
        return self._log_probability("logsf", newdata, above=True)

    def sf(self, newdata: Any) -> pd.Series:
        """The probability that every response exceeds its value in each row of `newdata`, as a Series.

        With more than one response this is not `1 - cdf`.
        """
        return _exponential(self.logsf(newdata), "sf")

    @in_parts
    def hazard(self, newdata: Any) -> pd.Series:
        """The hazard of a single response at each row of `newdata`, as a Series: `pdf / sf`.

        For a point mass, an ordinal level or a count it is the value's probability, given at least that.
        """
        self._check_single("hazard")
        return self._series("hazard", newdata, methodcaller("hazard"))

    def predict(self, newdata: Any, type: str = "density") -> pd.Series:
        """`pdf`, `logpdf`, `cdf` or `sf`, in R's spelling.

        Parameters
        ----------
        newdata : table or dict
            The responses and the covariates.
        type : {"density", "logdensity", "distribution", "survivor"}
            Which of those four to give, in that order.

        Returns
        -------
        pandas.Series
        """
        methods = {
            "density": self.pdf,
            "logdensity": self.logpdf,
            "distribution": self.cdf,
            "survivor": self.sf,
        }
        check_choice("type", type, methods)
        return methods[type](newdata)

    @in_parts
    def quantile(self, q: Any, newdata: Any = None) -> pd.DataFrame:
        """Quantiles of a single response.

        Parameters
        ----------
        q : float or sequence of float
            Probabilities from 0 to 1.
        newdata : table or dict, optional
            The covariates and given responses, if there are any.

        Returns
        -------
        pandas.DataFrame
            A row for each row of `newdata`, and a column for each `q`.
        """
        self._check_single("quantile")
        probabilities = checked_probabilities(q)
        scores = special.ndtri(probabilities.astype(float))
        new = self._read(newdata, with_targets=False)
        check_at_most("The number of quantiles", len(scores) * len(new.usable), MOST_NUMBERS, IN_PARTS)
        size = min(rows_at_a_time(len(scores)), CHUNK_ROWS)
        values = self._by_chunk(new, lambda conditional: conditional.quantiles(scores).T, scores.shape, size)
        response = self._design.responses[self._targets[0]]
        warn_of_far_quantiles(self._design, self.responses[0], probabilities, values)
        if not response.levels:
            return pd.DataFrame(response.labelled(values.T), new.index, probabilities)
        # The columns are numbered at first, because a probability may occur twice.
        columns = {place: response.labelled(column) for place, column in enumerate(values)}
        return pd.DataFrame(columns, new.index).set_axis(probabilities, axis=1)

    @in_parts
    def mean(self, newdata: Any = None, *, clip: Any = None) -> Any:
        """The mean of each response.

        It warns if that comes mostly from beyond the data, and is NaN where a fitted tail is too heavy to
        have one. The mean of a boolean response is its probability.

        Parameters
        ----------
        newdata : table or dict, optional
            The covariates and given responses, if there are any.
        clip : (low, high), optional
            Take the mean of the response clipped to these limits, either of which may be None:
            `(None, 5)` for a survival time restricted to 5, or `(0, None)` for rainfall with its zeros.

        Returns
        -------
        pandas.Series, or for several responses a DataFrame with a column for each
        """
        if len(self._targets) > 1:
            columns = [self._with_targets((j,)).mean(newdata, clip=clip) for j in self._targets]
            return pd.DataFrame({column.name: column.to_numpy() for column in columns}, columns[0].index)
        limits = checked_clip(clip)
        numbers = self._level_numbers("mean")
        new = self._read(newdata, with_targets=False)
        mean = partial(means.mean, limits, self._design.profiles[self.responses[0]])
        if numbers is not None:
            mean = partial(means.level_mean, numbers, limits)
        function = mean if self._population is None else methodcaller("average", partial(_in_chunks, mean))
        return pd.Series(
            self._by_chunk(new, function, size=MEAN_CHUNK_ROWS), new.index, name=self.responses[0]
        )

    @in_parts
    def shortfall(self, q: float, newdata: Any = None) -> pd.Series:
        """The mean of a single response beyond its `q` quantile: below it for `q < 0.5`, and else above it.

        Parameters
        ----------
        q : float
            A probability, such as 0.01 for the worst 1% of returns. Of a point mass at that quantile, just
            so much counts that the share is right.
        newdata : table or dict, optional
            The covariates and given responses, if there are any.

        Returns
        -------
        pandas.Series
        """
        function = partial(integrals.shortfall, check_level(q, "q", 0.01), self._level_numbers("shortfall"))
        new = self._read(newdata, with_targets=False)
        return pd.Series(
            self._by_chunk(new, function, size=MEAN_CHUNK_ROWS), new.index, name=self.responses[0]
        )

    @in_parts
    def crps(self, newdata: Any) -> pd.Series:
        """The continuous ranked probability score of a single response in each row of `newdata`.

        It is in the response's units, and lower is better. For a forecast without spread it would be the
        absolute error. Levels that are labels count as one apart. It reads every value as exact.

        Returns
        -------
        pandas.Series
        """
        self._check_single("crps")
        function = partial(integrals.crps, numbers_of(self._design.responses[self._targets[0]]))
        new = self._read(newdata, with_targets=True)
        warn_of_censoring(self._design, self._targets, newdata, "crps")
        return pd.Series(self._by_chunk(new, function, size=4 * MEAN_CHUNK_ROWS), new.index, name="crps")

    def sample(self, n: int = 1, newdata: Any = None, *, seed: Seed = None) -> pd.DataFrame:
        """Random draws of the responses.

        Parameters
        ----------
        n : int
            The number of draws, for each row of `newdata` if that is given.
        newdata : table or dict, optional
            The covariates and given responses, if there are any.
        seed : int or numpy.random.Generator, optional
            Makes the random draws repeatable.

        Returns
        -------
        pandas.DataFrame
            A column for each response. With `newdata` the index is (row, draw).
        """
        n = check_count("n", n, 0)
        rng = generator(seed)
        new = self._read(newdata, with_targets=False)
        size = len(self._targets) * n * max(len(new.usable), 1)
        check_at_most("The number of values to draw", size, MOST_NUMBERS, IN_PARTS)
        columns = {}
        for j, draws in zip(self._targets, self._draws(new, n, rng), strict=True):
            response = self._design.responses[j]
            columns[response.name] = response.labelled(draws.ravel())
        index = None if newdata is None else new.index_with(pd.RangeIndex(n), "draw")
        return pd.DataFrame(columns, index, copy=False)

    def _draws(self, new: NewRows, n: int, rng: np.random.Generator) -> Array:
        """Draws `(targets, table's rows, n)`, with no second copy of what may be very many."""
        if 0 < len(new.rows) == len(new.usable) <= CHUNK_ROWS:
            return self._conditional(new.rows).draws(n, rng)
        values = np.full((len(self._targets), len(new.usable), n), np.nan)
        places = np.flatnonzero(new.usable)
        for span in steps(list(spans(len(places), CHUNK_ROWS)), "Drawing", "parts"):
            values[:, places[span]] = self._conditional(new.rows[span]).draws(n, rng)
        return values

    @in_parts
    def normal_scores(self, newdata: Any, kind: str = "sequential") -> pd.DataFrame:
        """Scores that are independent and standard normal if the model is right.

        They are the model's residuals, and its map as a normalizing flow. Each is the normal score of its
        response given the responses before it. A point mass or an ordinal level has the score of the
        middle of its probability, so those scores are only roughly normal.

        Parameters
        ----------
        newdata : table or dict
            The responses and the covariates.
        kind : {"sequential", "marginal"}
            "marginal" gives each response's own z score, as on a growth chart. Those are correlated.

        Returns
        -------
        pandas.DataFrame
            A column for each response.
        """
        check_choice("kind", kind, ("sequential", "marginal"))
        if kind == "marginal":
            columns = [self._with_targets((j,)).normal_scores(newdata) for j in self._targets]
            return pd.DataFrame(np.hstack(columns), columns[0].index, self.responses)
        new = self._read(newdata, with_targets=True)
        with np.errstate(invalid="ignore"):  # scores after an infinite one are undefined
            scores = self._by_chunk(new, methodcaller("scores_in_turn"), (len(self._targets),))
        return pd.DataFrame(scores.T, new.index, self.responses)

    def region(self, level: float, newdata: Any = None) -> pd.DataFrame:
        """The boundary of the smallest region of two responses that has a given probability.

        Parameters
        ----------
        level : float
            The probability, such as 0.95.
        newdata : table or dict, optional
            The covariates and given responses, if there are any.

        Returns
        -------
        pandas.DataFrame
            Points, with a column for each response and the index (row, ring, point). Each ring ends where it
            starts. A region in several pieces has a ring for each, the largest first. They run anticlockwise,
            and the ring around a hole clockwise. A stretch along a point mass is a ring without area.
        """
        self._check_no_average("region")
        check_has_regions(self._design.model, self._targets)
        level = check_level(level)
        new = self._read(newdata, with_targets=False)
        return region_table(self._conditional, self.responses, level, new)

    def region_level(self, newdata: Any) -> pd.Series:
        """The joint percentile of each row of `newdata`: the probability of a higher density than its own.

        A row lies in the 95% `region` if this is below 0.95. It takes any number of responses, reads every
        value as exact, and draws no random numbers.

        Returns
        -------
        pandas.Series
        """
        self._check_no_average("region_level")
        new = self._read(newdata, with_targets=True)
        levels = self._by_chunk(new, region_levels, size=LEVEL_CHUNK_ROWS)
        warn_of_censoring(self._design, self._targets, newdata, "region_level")
        note_probabilities(levels.copy)
        return pd.Series(levels, new.index, name="region_level")

    def _with_targets(self, targets: tuple[int, ...]) -> "Distribution":
        return Distribution(self._design, self._working, targets, self._given, _population=self._population)

    def _with_outcome(self, outcome: Outcome) -> "Distribution":
        targets = tuple(j for j in self._targets if j in outcome.places)
        if not targets:
            raise MctmError(f"The outcome {outcome.text!r} names only responses that are given.")
        if outcome.is_plain and outcome.text in self.responses:
            return self._with_targets(targets)
        others = tuple(j for j in self._targets if j not in targets)
        return self._for_outcomes(
            self._design, self._working, targets, self._given, outcome, others, _population=self._population
        )

    def _population_of(self, rows: Rows, weights: Array) -> Population:
        places = np.flatnonzero(weights > 0)
        if not len(places):
            raise MctmError("newdata has no complete row of positive weight to average over.")
        return Population(rows.reweighted(weights)[places], self._given, centre_of(self._working))

    def _level_numbers(self, method: str) -> Array | None:
        """The numbers that a single response's levels are, if it has levels."""
        self._check_single(method)
        response = self._design.responses[self._targets[0]]
        numbers = numbers_of(response)
        if response.levels and numbers is None:
            raise MctmError(
                f"The levels of {response.name!r} are labels, which have no {method}. Use pdf or quantile."
            )
        return numbers

    def _are_atoms(self, newdata: Any) -> Array:
        """A mask of the rows whose values are all point masses, levels or counts."""
        new = self._read(newdata, with_targets=True)
        margins = self._design.model.margins
        masks = [margins[j].is_discrete | margins[j].is_mass(new.rows.responses[j]) for j in self._targets]
        return np.asarray(new.spread(np.all(masks, axis=0).astype(float)) == 1)

    def _conditional(self, rows: Rows) -> Any:
        """A `Conditional`, or its like for a population."""
        model = self._design.model
        if self._population is not None:
            return PopulationLaw(model, self._working, self._targets, rows, self._population, self._given)
        return Conditional.of(model, self._working, self._targets, self._given, rows)

    def _places(self, responses: tuple[Any, ...]) -> tuple[int, ...]:
        """The places in the model of responses that are named one by one, or in a single list."""
        names = list(responses)
        if len(names) == 1 and pd.api.types.is_list_like(names[0]):
            names = list(names[0])
        names = [response_called(name, self.responses) for name in names]
        for name in names:
            if name not in self.responses:
                raise MctmError(f"{name!r} is not a response of {self!r}. {suggestion(name, self.responses)}")
        if not names or len(set(names)) < len(names):
            raise MctmError(f"Name one or more of {listing(self.responses)}, each once.")
        return tuple(self._targets[self.responses.index(name)] for name in names)

    def _check_no_average(self, method: str) -> None:
        if self._population is not None:
            raise MctmError(f"An average has no {method}. Fit the responses without covariates for that.")

    def _check_single(self, method: str) -> None:
        if len(self._targets) > 1:
            raise MctmError(
                f"{method} is for one response. Use .marginal({self.responses[0]!r}).{method}(...)."
            )

    def _read(self, newdata: Any, with_targets: bool) -> NewRows:
        """The encoded covariates, given responses and perhaps targets. An interval's repeats share them."""
        key = (self._design, self._targets, self._given, self._population is None, with_targets)
        contents = partial(used_part, self._design, newdata)
        return once(key, contents, partial(self._encoded, newdata, with_targets))

    def _encoded(self, newdata: Any, with_targets: bool) -> NewRows:
        model = self._design.model
        involved = self._targets + self._given
        responses = involved if with_targets else self._given
        table = Table({} if newdata is None else newdata, "newdata")
        censored = [j for j in self._given if says_how_observed(table, self._design.responses[j])]
        exact = [j for j in responses if j not in censored]
        blocks = model.blocks_for(involved) if self._population is None else set()
        new = NewRows.read(self._design, None if newdata is None else table, exact, blocks)
        if censored:
            new = with_censoring(new, self._design, table, censored)
        return new.only(can_occur(model, new.rows, self._given))  # an impossible condition gives NaN

    def _by_chunk(
        self,
        new: NewRows,
        function: Callable[[Conditional], Array],
        shape: tuple[int, ...] = (),
        size: int = CHUNK_ROWS,
    ) -> Array:
        """A function's values `(*shape, rows)` for all the table's rows, from chunks of `size` rows."""
        values = np.empty((*shape, len(new.rows)))
        for span in steps(list(spans(len(new.rows), size)), "Predicting", "parts"):
            values[..., span] = function(self._conditional(new.rows[span]))
        return new.spread(values)

    def _series(self, name: str, newdata: Any, function: Callable[[Conditional], Array]) -> pd.Series:
        """One number for each row of `newdata`, which must also hold the targets."""
        new = self._read(newdata, with_targets=True)
        return pd.Series(self._by_chunk(new, function), new.index, name=name)

    def _log_probability(self, name: str, newdata: Any, above: bool) -> pd.Series:
        """`logcdf` or `logsf`. When an interval repeats it on a few rows, the repeats are batched."""
        new = self._read(newdata, with_targets=True)
        if not 0 < len(new.rows) <= BATCHED_ROWS or new.rows.bounds is not None or self._population:
            values = self._by_chunk(new, methodcaller("log_probability", above=above))
            return pd.Series(values, new.index, name=name)
        model = self._design.model

        def at_each(batch: Array) -> Array:
            laws = [Conditional.of(model, params, self._targets, self._given, new.rows) for params in batch]
            return log_probabilities(laws, above)

        return pd.Series(new.spread(in_batches((new, above), self._working, at_each)), new.index, name=name)


def _in_chunks(mean: Callable[[Conditional], Array], laws: Conditional) -> Array:
    """Means (rows,), a few rows at a time."""
    places = np.arange(len(laws.rows))
    return np.concatenate([mean(laws[places[span]]) for span in spans(len(places), 4 * MEAN_CHUNK_ROWS)])


def _exponential(logs: pd.Series, name: str) -> pd.Series:
    probabilities = np.exp(logs.to_numpy())
    note_probabilities(probabilities.copy)
    return pd.Series(probabilities, logs.index, name=name, copy=False)
