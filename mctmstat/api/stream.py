"""A coreset of data that can be read only once, or that lies at several sites."""

import re
import uuid
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from mctmstat.common.arrays import Seed, generator
from mctmstat.common.errors import MctmError, check_arguments, check_count
from mctmstat.common.threads import blas_for
from mctmstat.coresets.building import HULL_ALPHA, as_coreset, chosen_size
from mctmstat.coresets.reservoir import Reservoir
from mctmstat.coresets.sampling import Choice, sample_rows
from mctmstat.design.auto_basis import choose_bases
from mctmstat.design.options import MODEL_OPTIONS, Options
from mctmstat.design.plan import Plan, all_factors
from mctmstat.design.selection import Selection
from mctmstat.fitting.solve import callers_scope
from mctmstat.formulas.python_code import learns_from_data, snapshot
from mctmstat.likelihood import likelihood
from mctmstat.results.coreset import Coreset
from mctmstat.sources.part_survey import Limits
from mctmstat.sources.parts import check_same_columns
from mctmstat.sources.reading import check_weights_are_a_column
from mctmstat.sources.survey import Survey
from mctmstat.tables.table import Table

LIMITS = Limits(exact_values=4096, uniform_rows=0)
ROWS_PER_DRAW = 5  # kept for each row of the coreset, so that the reductions add little to its error
LEAST_KEPT = 2000


class CoresetStream:
    """Builds an "l2hull" coreset in one pass, by merging tables in and reducing them to a bounded sample.

    It keeps raw rows, quantile summaries and the levels seen, and settles the basis only in `coreset`.
    Each row remembers its chance of having survived, so a fit's intervals include the error of every
    reduction. Streams can be pickled, to be merged elsewhere.

    Parameters
    ----------
    formula : str or list of str
        As for `mctm`. Terms such as `scale(x)` and `bs(x)` must be given their state, as in
        `bs(x, knots=[1, 2], lower_bound=0, upper_bound=3)`.
    k : int
        The most rows in the coreset.
    seed : int or numpy.random.Generator, optional
    **model_options
        The arguments of `mctm` that define the model.

    Examples
    --------
    >>> from mctmstat import CoresetStream, datasets, mctm
    >>> stream = CoresetStream("y1 + y2 ~ 1", k=500, seed=1)
    >>> for day in range(5):
    ...     _ = stream.update(datasets.simulate("bivariate_normal", 10_000, seed=day))
    >>> mctm("y1 + y2 ~ 1", coreset=stream.coreset()).nobs
    50000
    """

    def __init__(
        self, formula: str | Sequence[str], k: int, *, seed: Seed = None, **model_options: Any
    ) -> None:
        check_arguments("CoresetStream", model_options, MODEL_OPTIONS)
        self._formula, self._options = deepcopy(formula), Options(**deepcopy(model_options))
        self._k, self._entropy = check_count("k", k), int(generator(seed).integers(2**63))
        check_weights_are_a_column(self._options)
        factors = all_factors(formula, self._options)
        for factor in factors:
            if factor.is_code and learns_from_data(factor.text):
                raise MctmError(
                    f"A stream cannot learn the state of {factor.text} from data that it has yet to see. "
                    "Give it, as in scale(x, center=40, scale=10), bs(x, knots=[1, 2], lower_bound=0, "
                    "upper_bound=3) or bernstein(x, 4, (0, 3))."
                )
        self._scope = _names_used(callers_scope(), [f.text for f in factors if f.is_code])
        self._names: list[str] = []
        self._updates = 0
        self._members = {uuid.uuid4()}  # of the streams whose rows it holds
        self._state: tuple[Plan, Survey, Reservoir] | None = None

    def __repr__(self) -> str:
        rows = int(self._state[1].tally.numbers[0]) if self._state else 0
        return f"<CoresetStream of {self._formula}: {rows:,} rows so far, k={self._k:,}>"

    def update(self, table: Any) -> "CoresetStream":
        """Take in a table's rows. A table that is refused leaves the stream as it was.

        Parameters
        ----------
        table : pandas, polars or Arrow table, or dict of arrays

        Returns
        -------
        CoresetStream
            The stream itself.
        """
        label = f"table {self._updates + 1}"
        read = Table(table, label)
        if len(read):
            check_same_columns(label, read.names, self._names or read.names)
            plan = (
                self._state[0] if self._state else Plan(self._formula, self._options, read.names, self._scope)
            )
            least = max(margin.options.order for margin in plan.margins) + len(plan.margins) + 1
            if self._k < least:  # better said now than after data that cannot be read again
                raise MctmError(f"k={self._k} is too small for this model. It needs at least {least}.")
            survey = Survey.of(plan, LIMITS, 0, label, read)
            if self._options.missing == "raise" and survey.tally.gaps:
                survey.tally.counts(self._options)
            self._absorb(plan, survey, Reservoir.of(read, Selection.of(read, plan).kept, plan.columns))
            self._names = read.names
        self._updates += 1
        return self

    def merge(self, other: "CoresetStream") -> "CoresetStream":
        """Take in the rows of another stream with the same formula, options and k, which is left as it was.

        Parameters
        ----------
        other : CoresetStream

        Returns
        -------
        CoresetStream
            The stream itself. The other's rows count as coming after its own.
        """
        if not isinstance(other, CoresetStream) or other is self:
            raise MctmError("merge takes another CoresetStream.")
        if self._members & other._members:
            raise MctmError(
                "That stream's rows are in this one already. To merge again, start from a new stream."
            )
        settings = [{"formula": s._formula, "k": s._k} | vars(s._options) for s in (self, other)]
        for name, value in settings[0].items():
            if repr(value) != repr(settings[1][name]):
                raise MctmError(f"The streams differ in {name}: {value!r} and {settings[1][name]!r}.")
        if other._state:
            check_same_columns(
                "the other stream", other._state[0].columns, (self._state or other._state)[0].columns
            )
            self._absorb(*other._state)
            self._members |= other._members
            self._names, self._updates = self._names or other._names, self._updates + other._updates
        return self

    def _absorb(self, plan: Plan, survey: Survey, reservoir: Reservoir) -> None:
        if self._state:
            plan, earlier, kept = self._state
            survey, reservoir = earlier + survey, kept + reservoir
        size = max(ROWS_PER_DRAW * self._k, LEAST_KEPT)
        if len(reservoir.table) > 2 * size:
            with blas_for(0):
                reservoir = reservoir.reduced(plan, survey, size, self._generator(survey))
        self._state = plan, survey, reservoir

    def _generator(self, survey: Survey, *more: int) -> np.random.Generator:
        # Streams with one seed must not draw alike, or their errors would not be independent.
        return np.random.default_rng([self._entropy, survey.tally.fingerprint.everything, *more])

    def coreset(self) -> Coreset:
        """The coreset of all the rows so far. The stream can go on afterwards.

        Returns
        -------
        Coreset
            Its `positions` count the rows in the order in which they came.
        """
        if self._state is None:
            raise MctmError("The stream has no rows yet.")
        plan, survey, reservoir = self._state
        counts = survey.tally.counts(self._options)
        with blas_for(0):
            design, rows = survey.settle(deepcopy(plan), reservoir.table, 1 / reservoir.chances)
            design = choose_bases(
                design, rows.reweighted(rows.weights * rows.weight / (rows.weights @ rows.weights))
            )
            with np.errstate(divide="ignore"):
                rows = replace(rows, draws=1 / (1 - reservoir.chances))
            choice = Choice.certain(np.arange(len(rows)), rows.weights)
            if chosen_size(design.model, "l2hull", self._k, counts.used) < counts.used:
                choice = sample_rows(
                    likelihood(design.model, rows), "l2hull", self._k, HULL_ALPHA, self._generator(survey, 1)
                )
        table = survey.with_factors(design, reservoir.table.iloc[choice.places])
        picked = choice.picked(rows, reservoir.table.index.to_numpy())._replace(table=table)
        return as_coreset(picked, design, counts, survey.tally.fingerprint, "l2hull", HULL_ALPHA, self._k)


def _names_used(scope: Mapping[str, Any], codes: list[str]) -> dict[str, Any]:
    """Only what the formula may borrow from the caller, so that the stream stays small and can be pickled."""
    words = {word for code in codes for word in re.findall(r"[^\W\d]\w*", code)} - {"np"}
    return {
        name: snapshot(scope[name])
        for name in (*words, "__name__")
        if name in scope and not hasattr(scope[name], "columns")
    }
