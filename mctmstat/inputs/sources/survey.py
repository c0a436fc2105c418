"""The first pass over a source or a stream: everything that a design must know of all its rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.sizes import MAX_PARAMETERS
from mctmstat.inputs.design.counts import Tally
from mctmstat.inputs.design.formulas import Formulas
from mctmstat.inputs.design.overview import Overview, ResponseOverview, check_informative, level_weights
from mctmstat.inputs.design.plan import Plan
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.design.variables import Variables
from mctmstat.inputs.formulas.factors import as_labels, like_labels
from mctmstat.inputs.formulas.stateful_calls import stateful_calls
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.sources.kept_rows import KeptRows, joined
from mctmstat.inputs.sources.levels import Levels, TwoValues
from mctmstat.inputs.sources.part_survey import Limits, PartSurveyor
from mctmstat.inputs.sources.parts import Part
from mctmstat.inputs.sources.sketch import Sketch
from mctmstat.inputs.sources.states import with_states
from mctmstat.inputs.tables.columns import is_boolean
from mctmstat.inputs.tables.suspects import ColumnSums
from mctmstat.inputs.tables.table import Table

NEGLIGIBLE_WEIGHT = 1e-3


class ColumnKinds(NamedTuple):
    """What the parts hold in each column, so that a column that changes its kind is noticed."""

    numeric: dict[str, str]  # with a part in which it holds numbers
    textual: dict[str, tuple[str, str]]  # with a part in which it holds text, and an example
    declared: dict[str, bool]  # the categorical ones, and whether they are ordered

    @classmethod
    def of(cls, part: Part, selection: Selection) -> "ColumnKinds":
        kinds = cls({}, {}, {})
        for name, column in selection.columns.items():
            if pd.isna(column).all():
                continue
            is_declared = name in part.table.declared_factors
            is_whole = isinstance(column, pd.Categorical) and column.categories.inferred_type == "integer"
            if not isinstance(column, pd.Categorical) or is_boolean(column) or (is_whole and not is_declared):
                kinds.numeric[name] = part.label
                continue
            labels = column.remove_unused_categories().categories.astype(str)
            first_unreadable = np.argmax(pd.to_numeric(labels, errors="coerce").isna())
            kinds.textual[name] = part.label, labels[first_unreadable]
            if is_declared:
                kinds.declared[name] = column.ordered
        return kinds

    def merged(self, later: "ColumnKinds") -> "ColumnKinds":
        numeric = later.numeric | self.numeric
        textual = later.textual | self.textual
        mixed = [name for name in numeric if name in textual]
        if mixed:
            label, example = textual[mixed[0]]
            raise MctmError(
                f"Column {mixed[0]!r} holds numbers in {numeric[mixed[0]]}, but text such as {example!r} in "
                f"{label}. Give pd.read_csv na_values= or decimal=, or for a factor dtype=str."
            )
        declared = dict(self.declared)
        for name, ordered in later.declared.items():
            declared[name] = ordered or declared.get(name, False)
        return ColumnKinds(numeric, textual, declared)


@dataclass(frozen=True, eq=False)
class Survey:
    """A summary of some parts. Surveys add up, and nothing changes one."""

    tally: Tally
    lengths: dict[int, int]  # of the parts, by number
    kinds: ColumnKinds
    levels: dict[str, Levels]  # of factors and ordinal responses, by text
    two_values: dict[str, TwoValues]  # of numeric covariates, by text
    sketches: dict[Any, Sketch]  # of responses by name, and of stateful calls' inputs by (text, place)
    totals: dict[str, Array]  # of responses, as `Bounds.totals`
    kept: KeptRows
    orders: dict[str, Levels]  # of the ordered factors that code reads, by column
    sums: ColumnSums

    @classmethod
    def of(cls, formulas: Formulas, limits: Limits, part: Part) -> "Survey":
        selection = Selection.of(part.table, formulas)
        kinds = ColumnKinds.of(part, selection)
        surveyor = PartSurveyor(formulas, selection, limits, seed=part.number)
        return cls(
            tally=selection.tally,
            lengths={part.number: len(part.table)},
            kinds=kinds,
            levels=surveyor.levels,
            two_values=surveyor.two_values,
            sketches=surveyor.sketches,
            totals=surveyor.totals,
            kept=surveyor.kept_rows(part.table),
            orders=surveyor.orders,
            sums=selection.column_sums(part.table),
        )

    def __add__(self, other: "Survey") -> "Survey":
        kinds = self.kinds.merged(other.kinds)
        levels = _summed(self.levels, other.levels)
        for text, of_factor in levels.items():
            if len(of_factor.weights) > MAX_PARAMETERS:
                raise MctmError(
                    f"The factor {text} has over {MAX_PARAMETERS:,} levels, the limit of parameters. Is it "
                    "an ID?"
                )
        return Survey(
            tally=self.tally + other.tally,
            lengths=self.lengths | other.lengths,
            kinds=kinds,
            levels=levels,
            two_values=_summed(self.two_values, other.two_values),
            sketches=_summed(self.sketches, other.sketches),
            totals=_summed(self.totals, other.totals),
            kept=self.kept + other.kept,
            orders=_summed(self.orders, other.orders),
            sums=self.sums + other.sums,
        )

    def first_pass(self, plan: Plan, sample: pd.DataFrame, boosts: Array) -> tuple[Variables[Plan], Overview]:
        """The variables and the overview, from a sample in which each stands for `boosts` of them.

        The variables are of that sample, and then of rows that weigh next to nothing and show the design
        each extreme and each level.
        """
        counts = self.tally.counts(plan.options)
        self.sums.warn_of_totals()
        plan = self._taught(plan)
        is_whole = len(sample) == counts.used
        others = self.kept.others[:0] if is_whole else self.kept.others
        table = Table(self.with_factors(plan, joined([sample, others])))
        variables = Variables.read(plan, table, np.r_[boosts, np.full(len(others), NEGLIGIBLE_WEIGHT)])

        responses = {
            response.name: self._response_overview(response) for response in variables.formulas.responses
        }
        at_hand = level_weights(variables)
        return variables, Overview(counts, responses, at_hand if is_whole else self._level_weights(at_hand))

    def _taught(self, plan: Plan) -> Plan:
        """The plan with the levels, and the states of transforms, that all the rows give."""
        learnt = {}
        for text, expression in plan.expressions.items():
            if text in self.levels:
                levels = self.levels[text].in_order(text, expression.may_be_ordinal)
                expression = replace(expression, levels=levels)
            if expression.states:
                sketches = [
                    self.sketches[text, place] for place in range(len(stateful_calls(expression.code)))
                ]
                expression = with_states(expression, sketches)
            learnt[text] = expression
        return plan.with_expressions(learnt)

    def _response_overview(self, response: Response) -> ResponseOverview:
        name = response.name
        if response.levels:
            weights = [self.levels[name].weights[level] for level in response.levels]
            return ResponseOverview.of_levels(response, np.array(weights))
        check_informative(name, self.totals[name])
        closed = self.sketches.get((name, "closed") if response.censoring else name)
        variable = self.sketches[name].sorted_values
        return ResponseOverview.of_values(
            response, variable, None if closed is None else closed.sorted_values, self.totals[name]
        )

    def _level_weights(self, sampled: dict[str, dict[Any, float]]) -> dict[str, dict[Any, float]]:
        """The weights in all the rows, of the levels that a sample shows."""
        exact: dict[str, dict[Any, float]] = {}
        for text, in_sample in sampled.items():
            if text in self.levels:
                exact[text] = {level: self.levels[text].weights[level] for level in in_sample}
                continue
            weights = self.two_values[text].weights if text in self.two_values else None
            if weights and len(weights) == len(in_sample):
                # A transform changes the two values, but not which is the rarer.
                rarest_first = sorted(in_sample, key=in_sample.__getitem__)
                exact[text] = dict(zip(rarest_first, sorted(weights.values()), strict=True))
        return exact

    def with_factors(self, formulas: Formulas, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its categorical columns restored. Joining parts turns them into text."""
        restored = {}
        for name, ordered in self.kinds.declared.items():
            levels = formulas.expressions[name].levels if name in formulas.expressions else None
            if not levels and name in self.orders:
                levels = self.orders[name].in_order(name, is_response=True)
            if levels or not isinstance(table[name].dtype, pd.CategoricalDtype):
                labels = as_labels(formulas.read(Table({name: table[name].astype("category")}), [name])[name])
                if levels:  # which another part may have spelt
                    labels = labels.map(
                        dict(zip(labels.categories, like_labels(levels, labels.categories), strict=True)),
                        "ignore",
                    )
                restored[name] = pd.Categorical(labels.astype(object), levels, ordered)
        return table.assign(**restored)


def _summed(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
    """The values of both dicts, added where they share a key."""
    sums = dict(left)
    for key, value in right.items():
        sums[key] = left[key] + value if key in left else value
    return sums
