"""`Distribution`: the densities, probabilities, quantiles and draws of a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array, Seed, generator, spans
from mctmstat.core.errors import MctmError, check_choice, check_count, check_level, listing, suggestion
from mctmstat.core.repeats import in_batches, once
from mctmstat.core.rows import CHUNK_ROWS, Rows
from mctmstat.core.sizes import MOST_NUMBERS, check_at_most, rows_at_a_time
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.parsing import response_called
from mctmstat.inputs.tables.table import Table
from mctmstat.prediction import means
from mctmstat.prediction.cautions import (
    checked_clip,
    checked_probabilities,
    warn_of_censoring,
    warn_of_far_quantiles,
)
from mctmstat.prediction.conditional import Conditional, log_probabilities
from mctmstat.prediction.density_levels import region_levels
from mctmstat.prediction.new_rows import NewRows, used_part
from mctmstat.prediction.observed import can_occur, says_how_observed, with_censoring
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

    def __repr__(self) -> str:
        names = self._design.model.responses
        text = ", ".join(self.responses)
        if self._given:
            text += " given " + ", ".join(names[j] for j in self._given)
        return f"<Distribution of {text}>"

    @property
    def responses(self) -> list[str]:
        """The names of the responses that it describes."""
        return [self._design.model.responses[j] for j in self._targets]

    @property
    def params(self) -> pd.Series:
        """The whole model's parameters, such as `theta[y1,0]`, `beta[y1,x]` and `lambda[y2,y1,Intercept]`."""
        model = self._design.model
        return pd.Series(model.report(self._working), model.parameters.names, name="estimate")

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
        return Distribution(self._design, self._working, self._places(responses), self._given)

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
        return Distribution(self._design, self._working, targets, all_given)

    def logpdf(self, newdata: Any) -> pd.Series:
        """The log of the joint density at each row of `newdata`, as a Series.

        It reads every value as exact, and warns if `newdata` marks some as censored. See `Fit.loglik`.
        """
        values = self._series("logpdf", newdata, Conditional.log_density)
        warn_of_censoring(self._design, self._targets, newdata)
        return values

    def pdf(self, newdata: Any) -> pd.Series:
        """The joint density at each row of `newdata`, as a Series.

        A point mass, an ordinal level or a count contributes its probability.
        """
        densities = np.exp(self._series("pdf", newdata, Conditional.log_density))
        note_probabilities(lambda: densities.to_numpy()[self._are_atoms(newdata)])
        return densities

    def logcdf(self, newdata: Any) -> pd.Series:
        """The log of `cdf`, accurate where that underflows."""
        return self._log_probability("logcdf", newdata, above=False)

    def cdf(self, newdata: Any) -> pd.Series:
        """The probability that every response is at most its value in each row of `newdata`, as a Series."""
        return _exponential(self.logcdf(newdata), "cdf")

    def logsf(self, newdata: Any) -> pd.Series:
        """The log of `sf`, accurate where that underflows."""
        return self._log_probability("logsf", newdata, above=True)

    def sf(self, newdata: Any) -> pd.Series:
        """The probability that every response exceeds its value in each row of `newdata`, as a Series.

        With more than one response this is not `1 - cdf`.
        """
        return _exponential(self.logsf(newdata), "sf")

    def hazard(self, newdata: Any) -> pd.Series:
        """The hazard of a single response at each row of `newdata`, as a Series: `pdf / sf`.

        For a point mass, an ordinal level or a count it is the value's probability, given at least that.
        """
        self._check_single("hazard")
        return self._series("hazard", newdata, Conditional.hazard)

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

    def mean(self, newdata: Any = None, *, clip: Any = None) -> pd.Series:
        """The mean of a single response.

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
        pandas.Series
        """
        self._check_single("mean")
        limits = checked_clip(clip)
        new = self._read(newdata, with_targets=False)
        levels = self._design.responses[self._targets[0]].levels
        if levels is None:
            profile = self._design.profiles[self.responses[0]]
            values = self._by_chunk(new, partial(means.mean, limits, profile), size=MEAN_CHUNK_ROWS)
        elif all(isinstance(level, int | float) for level in levels):
            values = self._by_chunk(new, partial(means.level_mean, np.array(levels, float), limits))
        else:
            raise MctmError(
                f"The levels of {self.responses[0]!r} are labels, which have no mean. Use pdf or quantile."
            )
        return pd.Series(values, new.index, name=self.responses[0])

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
        shape = (len(self._targets), n)
        size = len(self._targets) * n * max(len(new.usable), 1)
        check_at_most("The number of values to draw", size, MOST_NUMBERS, IN_PARTS)
        values = self._by_chunk(new, lambda conditional: conditional.draws(n, rng).swapaxes(1, 2), shape)
        columns = {}
        for j, draws in zip(self._targets, values, strict=True):  # draws are (n, rows)
            response = self._design.responses[j]
            columns[response.name] = response.labelled(draws.T.ravel())
        if newdata is None:
            return pd.DataFrame(columns)
        return pd.DataFrame(columns, new.index_with(pd.RangeIndex(n), "draw"))

    def normal_scores(self, newdata: Any) -> pd.DataFrame:
        """Scores that are independent and standard normal if the model is right.

        They are the model's residuals, and its map as a normalizing flow. Each is the normal score of its
        response given the responses before it. A point mass or an ordinal level has the score of the
        middle of its probability, so those scores are only roughly normal.

        Parameters
        ----------
        newdata : table or dict
            The responses and the covariates.

        Returns
        -------
        pandas.DataFrame
            A column for each response.
        """
        new = self._read(newdata, with_targets=True)
        with np.errstate(invalid="ignore"):  # scores after an infinite one are undefined
            scores = self._by_chunk(new, Conditional.scores_in_turn, (len(self._targets),))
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
        new = self._read(newdata, with_targets=True)
        levels = self._by_chunk(new, region_levels, size=LEVEL_CHUNK_ROWS)
        warn_of_censoring(self._design, self._targets, newdata, "region_level")
        note_probabilities(levels.copy)
        return pd.Series(levels, new.index, name="region_level")

    def _are_atoms(self, newdata: Any) -> Array:
        """A mask of the rows whose values are all point masses, levels or counts."""
        new = self._read(newdata, with_targets=True)
        margins = self._design.model.margins
        masks = [margins[j].is_discrete | margins[j].is_mass(new.rows.responses[j]) for j in self._targets]
        return np.asarray(new.spread(np.all(masks, axis=0).astype(float)) == 1)

    def _conditional(self, rows: Rows) -> Conditional:
        return Conditional.of(self._design.model, self._working, self._targets, self._given, rows)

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

    def _check_single(self, method: str) -> None:
        if len(self._targets) > 1:
            raise MctmError(
                f"{method} is for one response. Use .marginal({self.responses[0]!r}).{method}(...)."
            )

    def _read(self, newdata: Any, with_targets: bool) -> NewRows:
        """The encoded covariates, given responses and perhaps targets. An interval's repeats share them."""
        key = (self._design, self._targets, self._given, with_targets)
        contents = partial(used_part, self._design, newdata)
        return once(key, contents, partial(self._encoded, newdata, with_targets))

    def _encoded(self, newdata: Any, with_targets: bool) -> NewRows:
        model = self._design.model
        involved = self._targets + self._given
        responses = involved if with_targets else self._given
        table = Table({} if newdata is None else newdata, "newdata")
        censored = [j for j in self._given if says_how_observed(table, self._design.responses[j])]
        exact = [j for j in responses if j not in censored]
        new = NewRows.read(
            self._design, None if newdata is None else table, exact, model.blocks_for(involved)
        )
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
        if len(new.rows) == 1:  # this saves a copy of what may be very many draws
            return new.spread(function(self._conditional(new.rows)))
        values = np.empty((*shape, len(new.rows)))
        for span in spans(len(new.rows), size):
            values[..., span] = function(self._conditional(new.rows[span]))
        return new.spread(values)

    def _series(self, name: str, newdata: Any, function: Callable[[Conditional], Array]) -> pd.Series:
        """One number for each row of `newdata`, which must also hold the targets."""
        new = self._read(newdata, with_targets=True)
        return pd.Series(self._by_chunk(new, function), new.index, name=name)

    def _log_probability(self, name: str, newdata: Any, above: bool) -> pd.Series:
        """`logcdf` or `logsf`. When an interval repeats it on a few rows, the repeats are batched."""
        new = self._read(newdata, with_targets=True)
        if not 0 < len(new.rows) <= BATCHED_ROWS or new.rows.bounds is not None:
            values = self._by_chunk(new, partial(Conditional.log_probability, above=above))
            return pd.Series(values, new.index, name=name)
        model = self._design.model

        def at_each(batch: Array) -> Array:
            laws = [Conditional.of(model, params, self._targets, self._given, new.rows) for params in batch]
            return log_probabilities(laws, above)

        return pd.Series(new.spread(in_batches((new, above), self._working, at_each)), new.index, name=name)


def _exponential(logs: pd.Series, name: str) -> pd.Series:
    probabilities = np.exp(logs.to_numpy())
    note_probabilities(probabilities.copy)
    return pd.Series(probabilities, logs.index, name=name, copy=False)
