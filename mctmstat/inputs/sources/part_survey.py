"""The look at one part of a source: its factors' levels, its quantiles, and the rows worth keeping."""

import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.design.variables import with_learnt_responses
from mctmstat.inputs.formulas.expressions import Expression, as_matrix, check_finite, columns_of
from mctmstat.inputs.formulas.factors import FactorCall, as_labels
from mctmstat.inputs.formulas.stateful_calls import stateful_calls
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.sources.kept_rows import ROWS_PER_REASON, UNIFORM, KeptRows, places_that_stay
from mctmstat.inputs.sources.levels import Levels, TwoValues
from mctmstat.inputs.sources.sketch import Sketch
from mctmstat.inputs.sources.states import EXACT_INPUTS, MOMENT_TRANSFORMS
from mctmstat.inputs.tables.columns import is_ranked
from mctmstat.inputs.tables.fingerprints import HASH, ODD
from mctmstat.inputs.tables.table import Table


class Limits(NamedTuple):
    """How much a survey holds."""

    exact_values: int  # in a quantile summary, before it groups them
    uniform_rows: int


class Nomination(NamedTuple):
    """Rows that may be kept, as in `KeptRows`. All (rows nominated,)."""

    places: Array  # among the selected rows
    reasons: Array
    ranks: Array


class PartSurveyor:
    """Looks at one part's selected rows. Its attributes are those of a `Survey`."""

    def __init__(self, formulas: Formulas, selection: Selection, limits: Limits, seed: int) -> None:
        self.levels: dict[str, Levels] = {}
        self.two_values: dict[str, TwoValues] = {}
        self.totals: dict[str, Array] = {}
        self.sketches: dict[Any, Sketch] = {}
        self.orders: dict[str, Levels] = {}
        self._formulas = formulas
        self._selection = selection
        self._limits = limits
        self._lots = np.random.default_rng(seed).random(len(selection))
        self._nominations = [self._uniform_sample()]
        if len(selection):
            self._look_at_orders()
            self._look_at_covariates()
            self._look_at_responses()

    def kept_rows(self, table: Table) -> KeptRows:
        """The nominated rows that stay, taken from the part's table."""
        places, reasons, ranks = (np.concatenate(arrays) for arrays in zip(*self._nominations, strict=True))
        stay = places_that_stay(reasons, ranks, self._limits.uniform_rows)
        in_table = np.flatnonzero(self._selection.kept)[places[stay]]
        rows = table.take(in_table, self._formulas.columns).reset_index(drop=True)
        return KeptRows(rows, reasons[stay], ranks[stay], self._limits.uniform_rows)

    def _look_at_orders(self) -> None:
        for name in columns_of(
            expression for expression in self._formulas.expressions.values() if expression.reads_order
        ):
            column = self._selection.columns[name]
            if is_ranked(column):  # an unused level counts too, since code may compare with it
                levels = as_labels(column).categories
                everything = FactorCall(pd.Categorical(levels, levels, ordered=True))
                self.orders[name] = Levels.of(everything, np.ones(len(levels)))

    def _look_at_covariates(self) -> None:
        selection = self._selection
        selection.check_covariates_finite(self._formulas)
        codes = {}
        for text, expression in self._formulas.covariates.items():
            if expression.states:
                self._look_at_inputs(expression)
                continue
            values = expression.evaluate(selection.columns)
            if isinstance(values, FactorCall):
                codes[text] = HASH.codes(values.values)
                self.levels[text] = Levels.of(values, selection.weights)
            else:
                matrix = as_matrix(values)
                check_finite(text, matrix, is_column=False)
                self.two_values[text] = TwoValues.of(matrix[0], selection.weights)
                self._nominate_extremes(text, matrix[0])
        for texts in self._formulas.factor_sets(set(codes)):
            self._nominate_cells(str(texts), *(codes[text] for text in texts))

    def _look_at_inputs(self, expression: Expression) -> None:
        """Of the calls, such as scale(x), whose state can be learnt only when all parts have been seen."""
        text = expression.text
        for place, call in enumerate(stateful_calls(expression.code)):
            if "_states" in call.input or text.startswith(("C(", "factor(")):
                raise MctmError(f"A large source cannot learn {text} in one pass. Drop the inner transform.")
            x = expression.run(f"np.asarray(1.0 * ({call.input}), dtype=float)", self._selection.columns)
            if x.shape != (len(self._selection),):
                raise MctmError(f"The input of {text} must be one number for each row.")
            check_finite(text, x[None], is_column=False)
            capacity = self._limits.exact_values if call.function in MOMENT_TRANSFORMS else EXACT_INPUTS
            self.sketches[text, place] = Sketch.of(x, np.ones(len(x)), capacity)
            self._nominate_extremes(f"{text} {place}", x)
            if len(expression.columns) == len(expression.states) == 1:  # then its values follow the input's
                self.two_values[text] = TwoValues.of(x, self._selection.weights)

    def _look_at_responses(self) -> None:
        for response in self._formulas.responses:
            if response.value.states:
                raise MctmError(
                    f"A large source cannot have the response {response.name}. A margin needs no scaling: "
                    "use the column."
                )
        for response in with_learnt_responses(self._formulas, self._selection).responses:
            if response.levels:
                self._look_at_levels(response)
            else:
                self._look_at_values(response)

    def _look_at_levels(self, response: Response) -> None:
        selection = self._selection
        known = response.present(selection.columns, len(selection))
        if not known.any():
            return
        factor = response.value.evaluate({name: selection.columns[name][known] for name in response.columns})
        self.levels[response.name] = Levels.of(factor, selection.weights[known])
        cells = np.zeros(len(selection), np.uint64)  # the missing rows are a cell too
        cells[known] = HASH.codes(factor.values) + np.uint64(1)
        self._nominate_cells(response.name, cells)

    def _look_at_values(self, response: Response) -> None:
        selection = self._selection
        bounds = selection.bounds(response)
        self.totals[response.name] = bounds.totals(selection.weights)
        y = response.typical(bounds)
        known = slice(None) if bounds.is_exact else ~np.isnan(y)
        if len(y[known]):
            capacity = self._limits.exact_values
            self.sketches[response.name] = Sketch.of(y[known], selection.weights[known], capacity)
            self._nominate_extremes(response.name, y)
        if response.censoring and bounds.is_closed.any():
            closed = y[bounds.is_closed], selection.weights[bounds.is_closed]
            self.sketches[response.name, "closed"] = Sketch.of(*closed, self._limits.exact_values)
        if bounds.entries is not None:
            self._nominate_extremes(f"{response.name} entry", bounds.entries)
        if not bounds.is_exact:
            self._nominate_extremes(f"{response.name} low", bounds.low)
            self._nominate_extremes(f"{response.name} high", bounds.high)
            open_ends = np.isinf(bounds.low) + 2 * np.isinf(bounds.high)
            self._nominate_cells(response.name, open_ends.astype(np.uint64))

    def _uniform_sample(self) -> Nomination:
        count = min(self._limits.uniform_rows, len(self._lots))
        places = np.argpartition(self._lots, count - 1)[:count] if count else np.empty(0, dtype=int)
        return Nomination(places, np.full(count, UNIFORM), self._lots[places])

    def _nominate_extremes(self, text: str, values: Array) -> None:
        places = np.array([np.nanargmin(values), np.nanargmax(values)])
        code = 2 * zlib.crc32(text.encode())
        reasons = np.array([code + 1, code + 2], np.uint64)
        self._nominations.append(Nomination(places, reasons, values[places] * [1, -1]))

    def _nominate_cells(self, text: str, *codes: Array) -> None:
        """Nominate the first few rows with each combination of these codes."""
        reasons = np.full(len(self._lots), zlib.crc32(text.encode()) + 1, np.uint64)
        for of_factor in codes:
            reasons = (reasons + pd.util.hash_array(of_factor)) * ODD
        earlier_in_cell = pd.Series(reasons).groupby(reasons, sort=False).cumcount().to_numpy()
        places = np.flatnonzero(earlier_in_cell < ROWS_PER_REASON)
        self._nominations.append(Nomination(places, reasons[places], self._lots[places]))
