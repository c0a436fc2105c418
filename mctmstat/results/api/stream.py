"""A coreset of data that can be read only once, or that lies at several sites."""

import ast
import uuid
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from mctmstat.core.arrays import Seed, generator_and_seed, is_same
from mctmstat.core.calls import callers_scope
from mctmstat.core.errors import MctmError, check_arguments, check_count
from mctmstat.core.rows import Rows
from mctmstat.core.threads import blas_for
from mctmstat.coresets.methods import METHODS
from mctmstat.coresets.methods.method import Request
from mctmstat.coresets.record import CoresetRecord
from mctmstat.coresets.sampling import Choice
from mctmstat.coresets.stream_contents import Contents
from mctmstat.estimation.likelihood import likelihood
from mctmstat.inputs.design.choices import PLAIN_ORDER
from mctmstat.inputs.design.dataset import Dataset
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.first_pass import FirstPass
from mctmstat.inputs.design.options import MODEL_OPTIONS, Options
from mctmstat.inputs.design.plan import Plan, all_factors
from mctmstat.inputs.formulas.python_code import snapshot
from mctmstat.inputs.formulas.stateful_calls import learns_from_data
from mctmstat.inputs.formulas.syntax import tree_of
from mctmstat.inputs.sources.parts import Part, check_same_columns
from mctmstat.inputs.sources.reading import check_weights_are_a_column
from mctmstat.inputs.sources.survey import Survey
from mctmstat.inputs.tables.table import Table
from mctmstat.results.coreset import Coreset
from mctmstat.selection.stage import choose_design

METHOD = "l2hull"
ROWS_PER_DRAW = 5  # kept for each row of the coreset, so that the reductions add little to its error
LEAST_KEPT = 2000
# The functions whose later arguments are constants, such as knots or levels, and never columns.
TAKE_CONSTANTS = {
    "_in",
    "isin",
    "cut",
    "digitize",
    "C",
    "factor",
    "ordered",
    "relevel",
    "bs",
    "ns",
    "bernstein",
}


class CoresetStream:
    """Builds an "l2hull" coreset in one pass, by merging tables in and reducing them to a bounded sample.

    It keeps raw rows, quantile summaries and the levels seen, and chooses the basis only in `coreset`.
    Each row remembers its chance of having survived, so a fit's intervals include the error of every
    reduction. Streams can be pickled, to be merged elsewhere. They keep only the model's columns, and
    digests in place of the clusters' ids.

    Parameters
    ----------
    formula : str or list of str
        As for `mctm`. Terms such as `scale(x)` and `bs(x)` must be given their state, as in
        `bs(x, knots=[1, 2], lower_bound=0, upper_bound=3)`.
    k : int
        The most rows in the coreset.
    seed : int or numpy.random.Generator, optional
        Makes the random draws repeatable.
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
        self._formula = deepcopy(formula)
        self._options = Options(**model_options)
        self._k = check_count("k", k)
        rng, self._seed = generator_and_seed(seed)
        self._entropy = int(rng.integers(2**63))
        check_weights_are_a_column(self._options)
        if self._options.block is not None:
            raise MctmError("A stream takes no block. Add a column of blocks, such as months, for cluster=.")
        scope = callers_scope()
        codes = [factor.text for factor in all_factors(formula, self._options) if factor.is_code]
        for code in codes:
            if learns_from_data(code, scope):
                raise MctmError(
                    f"A stream cannot learn the state of {code} from data that it has yet to see. "
                    "Give it, as in scale(x, center=40, scale=10), bs(x, knots=[1, 2], lower_bound=0, "
                    "upper_bound=3), cut(x, c(0, 1, 3)) or bernstein(x, 4, (0, 3))."
                )
        self._scope = _names_used(scope, codes)
        self._constants = _constant_names(codes)
        self._names: list[str] = []
        self._updates = 0
        self._members = {uuid.uuid4()}  # of the streams whose rows it holds
        self._contents: Contents | None = None

    def __repr__(self) -> str:
        rows = self._contents.survey.tally.used if self._contents else 0
        return f"<CoresetStream of {self._formula}: {rows:,} rows so far, k={self._k:,}>"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle goes to other sites, so it holds no more than the coreset needs."""
        if self._contents is None:  # which names are columns is not known yet
            is_kept = {
                name: name in self._constants or not is_list_like(value)
                for name, value in self._scope.items()
            }
            return vars(self) | {"_scope": {name: self._scope[name] for name in is_kept if is_kept[name]}}
        return vars(self) | {"_scope": {}, "_names": [], "_contents": self._contents.redacted()}

    def update(self, table: Any) -> "CoresetStream":
        """Take in a table's rows. A table that is refused leaves the stream as it was.

        Parameters
        ----------
        table : pandas, polars or Arrow table, or dict of arrays
            More rows, with the columns that the model needs.

        Returns
        -------
        CoresetStream
            The stream itself.
        """
        label = f"table {self._updates + 1}"
        part = Part(0, label, Table(table, label))
        if len(part.table):
            check_same_columns(label, part.table.names, self._names or part.table.names)
            self._absorb(self._contents_of(part))
            self._names = part.table.names
        self._updates += 1
        return self

    def _contents_of(self, part: Part) -> Contents:
        if self._contents:
            plan = self._contents.plan
        else:
            plan = Plan.of(self._formula, self._options, part.table.names, self._scope)
            plan.check_no_groups("A stream", "Fit all the rows with mctm.")
        least = max(margin.options.order or PLAIN_ORDER for margin in plan.margins) + len(plan.margins) + 1
        if self._k < least:  # better said now than after data that cannot be read again
            raise MctmError(f"k={self._k} is too small for this model. It needs at least {least}.")
        contents = Contents.of(plan, part)
        tally = contents.survey.tally
        if self._options.missing == "raise" and tally.gaps:
            tally.counts(self._options)  # which raises the error
        return contents

    def merge(self, other: "CoresetStream") -> "CoresetStream":
        """Take in the rows of another stream with the same formula, options and k, which is left as it was.

        Parameters
        ----------
        other : CoresetStream
            The stream to take in.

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
        for name, value in self._settings.items():
            if not is_same(value, other._settings[name]):
                raise MctmError(f"The streams differ in {name}: {value!r} and {other._settings[name]!r}.")
        if other._contents is None:
            return self
        if self._contents is None:
            other._contents.check_reads_alike(self._scope)
        else:
            check_same_columns("the other stream", other._contents.plan.columns, self._contents.plan.columns)
        self._absorb(other._contents)
        self._members |= other._members
        self._names = self._names or other._names
        self._updates += other._updates
        return self

    @property
    def _settings(self) -> dict[str, Any]:
        """What streams must share to be merged."""
        return {"formula": self._formula, "k": self._k} | vars(self._options)

    def _absorb(self, later: Contents) -> None:
        contents = later if self._contents is None else self._contents + later
        contents.survey.tally.weight_type(self._options)  # better refused now than when the rows are gone
        size = max(ROWS_PER_DRAW * self._k, LEAST_KEPT)
        if len(contents.reservoir.table) > 2 * size:
            rng = self._generator(contents.survey)
            with blas_for(0):
                reservoir = contents.reservoir.reduced(contents.plan, contents.survey, size, rng)
            contents = replace(contents, reservoir=reservoir)
        self._contents = contents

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
        if self._contents is None:
            raise MctmError("The stream has no rows yet.")
        plan = self._contents.plan
        survey = self._contents.survey
        reservoir = self._contents.reservoir

        with blas_for(0):
            variables, overview = survey.first_pass(plan, reservoir.table, 1 / reservoir.chances)

        def dataset_of(design: Design, at_hand: Rows) -> Dataset:
            with np.errstate(divide="ignore"):
                held = replace(at_hand[: len(reservoir.table)], draws=1 / (1 - reservoir.chances))
            return Dataset(held, overview.counts, survey.tally.fingerprint)

        design, everything = choose_design(
            FirstPass(variables, overview, dataset_of), METHODS[METHOD].room_for(self._k)
        )
        rows = everything.rows
        request = Request(self._k, self._generator(survey, 1), seed=self._seed)
        with blas_for(0):
            assert isinstance(rows, Rows)
            counts = overview.counts
            if METHODS[METHOD].chosen_size(design, self._k, counts.used) < counts.used:
                picked, _ = METHODS[METHOD].choose(likelihood(design.model, rows), request)
            else:
                picked = Choice.certain(np.arange(len(rows)), rows.weights).picked(rows)

        table = survey.with_factors(design, reservoir.table.iloc[picked.places])
        picked = picked._replace(places=table.index.to_numpy(), table=table)
        record = CoresetRecord.of(picked, METHOD, request, design, everything)
        return Coreset(replace(record, hides_ids=self._contents.hides_ids))


def _names_used(scope: Mapping[str, Any], codes: list[str]) -> dict[str, Any]:
    """Only what the formula may borrow from the caller, so that the stream stays small and can be pickled."""
    names = {node.id for code in codes for node in ast.walk(tree_of(code)) if isinstance(node, ast.Name)}
    used = {}
    for name in (*(names - {"np"}), "__name__"):
        if name in scope and not hasattr(scope[name], "columns"):  # never a table
            used[name] = snapshot(scope[name])
    return used


def _constant_names(codes: list[str]) -> set[str]:
    """The names that stand where no column can: in keywords, as knots or levels, or under a subscript."""
    places: list[ast.expr] = []
    for node in (node for code in codes for node in ast.walk(tree_of(code))):
        if isinstance(node, ast.Subscript):
            places.append(node.value)
        elif isinstance(node, ast.Call):
            places += [keyword.value for keyword in node.keywords]
            function = ast.unparse(node.func)
            if function.rpartition(".")[2] in TAKE_CONSTANTS:
                is_method = "." in function and not function.startswith("np.")
                places += node.args if is_method else node.args[1:]
    return {node.id for place in places for node in ast.walk(place) if isinstance(node, ast.Name)}
