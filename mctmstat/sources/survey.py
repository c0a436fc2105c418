"""The first pass over a source: everything that a design must know of all its rows."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.design.checks import MAX_PARAMETERS, check_informative
from mctmstat.design.design import Design
from mctmstat.design.plan import Plan
from mctmstat.design.profile import Profile
from mctmstat.design.selection import Selection, Tally
from mctmstat.design.settle import build_design
from mctmstat.design.sketch import Sketch
from mctmstat.formulas.python_code import stateful_calls
from mctmstat.rows.rows import Rows
from mctmstat.sources.kept_rows import UNIFORM, Witnesses, joined, least
from mctmstat.sources.part_survey import Findings, Levels, Limits
from mctmstat.tables.table import Table, is_boolean, plain_label


@dataclass(frozen=True, eq=False)
class Survey:
    tally: Tally
    lengths: dict[int, int]  # of the parts, by number
    numeric: dict[str, str]  # columns, each with a part in which it holds numbers
    textual: dict[str, tuple[str, str]]  # and those with text, with a part and a value
    declared: dict[str, bool]  # categorical columns, and whether they are ordered
    levels: dict[str, Levels]
    sketches: dict[Any, Sketch]  # of responses by name, and of stateful calls' inputs by (text, place)
    kinds: dict[str, Array]  # as `Response.kinds` gives them
    witnesses: Witnesses

    def __add__(self, other: "Survey") -> "Survey":
        numeric, textual = other.numeric | self.numeric, other.textual | self.textual
        for name in numeric.keys() & textual.keys():
            raise MctmError(
                f"Column {name!r} holds numbers in {numeric[name]}, but text such as {textual[name][1]!r} in "
                f"{textual[name][0]}. Give pd.read_csv na_values= or decimal=, or for a factor dtype=str."
            )
        levels = _summed(self.levels, other.levels)
        for text, own in levels.items():
            if len(own.weights) > MAX_PARAMETERS:
                raise MctmError(
                    f"The factor {text} has over {MAX_PARAMETERS:,} levels, the limit of parameters. Is it "
                    "an ID?"
                )
        return Survey(
            self.tally + other.tally,
            self.lengths | other.lengths,
            numeric,
            textual,
            {
                name: self.declared.get(name, False) or other.declared.get(name, False)
                for name in self.declared | other.declared
            },
            levels,
            _summed(self.sketches, other.sketches),
            _summed(self.kinds, other.kinds),
            self.witnesses + other.witnesses,
        )

    @classmethod
    def of(cls, plan: Plan | Design, limits: Limits, number: int, label: str, table: Table) -> "Survey":
        plan = deepcopy(plan)  # what its expressions learn from one part must not stick
        selection = Selection.of(table, plan)
        numeric, textual, declared = {}, {}, dict[str, bool]()
        for name, column in selection.columns.items():
            if isinstance(column, pd.Categorical) and not is_boolean(column) and not pd.isna(column).all():
                labels = column.remove_unused_categories().categories.astype(str)
                least_numeric = np.argmax(pd.to_numeric(labels, errors="coerce").isna())
                textual[name] = label, labels[least_numeric]
                declared |= {name: column.ordered} if name in table.declared_factors else {}
            elif not pd.isna(column).all():
                numeric[name] = label
        found = Findings(selection, limits, np.random.default_rng(number))
        if len(selection):
            found.look_at(plan)
        places, reasons, scores = (np.concatenate(part) for part in zip(*found.nominated, strict=True))
        kept = least(reasons, scores, limits.uniform_rows)
        rows = table.take(np.flatnonzero(selection.kept)[places[kept]], plan.columns).reset_index(drop=True)
        witnesses = Witnesses(rows, reasons[kept], scores[kept], limits.uniform_rows)
        return cls(
            selection.tally,
            {number: len(table)},
            numeric,
            textual,
            declared,
            found.levels,
            found.sketches,
            found.kinds,
            witnesses,
        )

    def settle(self, plan: Plan, table: pd.DataFrame, boosts: Array) -> tuple[Design, Rows]:
        """The design of the whole source, and the encoded rows of a weighted sample of it."""
        for text, levels in self.levels.items():
            expression, plan.level_weights[text] = plan.expressions[text], levels.weights
            expression.levels = levels.in_order(text, expression.may_be_ordinal)
        for text, expression in plan.expressions.items():
            for place, call in enumerate(stateful_calls(expression.code)):
                inputs = self.sketches[text, place].stand_in(
                    call.function in ("scale", "center", "standardize")
                )
                expression.run(call.code, {}, _input=inputs)
        for response in plan.responses:
            name = response.name
            check_informative(name, self.kinds[name])
            if response.levels:
                weights = np.array([self.levels[name].weights[level] for level in response.levels])
                plan.profiles[name] = Profile.of(
                    name, np.arange(len(weights)), weights, response.levels, True
                )
            else:
                sketch, tied = self.sketches[name], bool(response.censoring)
                plan.profiles[name] = Profile.of(
                    name, sketch.values, sketch.weights, None, tied, int(self.tally.numbers[0])
                ).with_censoring(self.kinds[name])

        # The other witnesses weigh next to nothing. They show the design each extreme and each level.
        extras = self.witnesses.table[self.witnesses.reasons != UNIFORM]
        extras = extras if len(table) < self.tally.numbers[0] else extras[:0]
        whole = Table(self.with_factors(plan, joined([table, extras])))
        design, sample = build_design(plan, whole, np.r_[boosts, np.full(len(extras), 1e-3)])
        assert isinstance(sample.rows, Rows)
        return design, sample.rows[: len(table)]

    def with_factors(self, plan: Plan | Design, table: pd.DataFrame) -> pd.DataFrame:
        """Joining parts turns categorical columns into text, when their categories differ.

        This restores them.
        """
        restored = {}
        for name, ordered in self.declared.items():
            levels = plan.expressions[name].levels if name in plan.expressions else None
            if levels or not isinstance(table[name].dtype, pd.CategoricalDtype):
                labels = table[name].astype(object).map(plain_label, na_action="ignore")
                restored[name] = pd.Categorical(labels, levels, ordered)
        return table.assign(**restored)


def _summed(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
    return left | {key: left[key] + value if key in left else value for key, value in right.items()}
