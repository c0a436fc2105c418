"""The first pass of a contrast: its arms and groups, and a sample of the rows.

An *arm* is a value that the variable is set to. The rows that have that value are its own.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing
from mctmstat.core.rows import Rows, Sums
from mctmstat.inference.contrasts.question import Evidence, Question
from mctmstat.inputs.design.dataset import TableRows
from mctmstat.inputs.formulas.coding import reference_level
from mctmstat.inputs.formulas.factors import FactorCall, as_labels, like_labels
from mctmstat.inputs.sources.levels import Levels, TwoValues
from mctmstat.inputs.tables.columns import plain_label
from mctmstat.inputs.tables.names import refuse_unknown_column
from mctmstat.inputs.tables.table import Table

SAMPLED_ROWS = 8192
MOST_GROUPS = 200


@dataclass(frozen=True, eq=False)
class Layout:
    question: Question
    arms: list[Any]  # the reference first
    has_own_rows: bool  # whether residuals correct the model
    groups: list[Any]  # of `by`; without it, one None
    n_rows: int
    table: pd.DataFrame  # of the sample
    sample: Rows  # weighted as all the rows
    new_groupings: list[int]  # as in `Evidence`

    @classmethod
    def of(cls, question: Question, evidence: Evidence) -> "Layout":
        rows = evidence.rows
        if not isinstance(rows, TableRows) and question.by not in (None, *rows.source.names):
            refuse_unknown_column(str(question.by), rows.source.names)
        n_rows = len(rows.rows if isinstance(rows, TableRows) else rows)
        look = partial(_look, question, min(SAMPLED_ROWS / n_rows, 1))
        tables, samples, variable, groups = rows.total_with_tables(look, question.columns)
        table = pd.concat(tables, ignore_index=True)
        arms, has_own_rows = _arms(question, variable, table)
        names = [None] if question.by is None else groups.in_order(question.by, is_response=False)
        _check_few(question.by, names)
        has_own_rows = has_own_rows and not question.design.model.truncated  # whose rows are a selection
        sample = Rows.joined(samples)
        if question.design.model.groups and sample.clusters is None:  # then no residuals are independent
            has_own_rows = False
        return cls(question, arms, has_own_rows, names, n_rows, table, sample, list(evidence.new_groupings))

    def slots(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """The place of each row's group and arm, each (rows,). One past the last stands for none."""
        question = self.question
        groups = np.zeros(len(table), dtype=int)
        if question.by is not None:
            groups = _places(question.labels(table, question.by), self.groups)
        if not self.has_own_rows:
            return groups, np.full(len(table), len(self.arms))
        return groups, _places(question.labels(table, question.variable), self.arms)

    def own_slots(self, table: pd.DataFrame) -> Array:
        """A number (rows,) for each row's group and arm together, or -1 if it lacks either."""
        groups, arms = self.slots(table)
        is_own = (groups < len(self.groups)) & (arms < len(self.arms))
        return np.where(is_own, groups * len(self.arms) + arms, -1)

    def under(self, table: pd.DataFrame, arm: int) -> Rows:
        """The rows' covariates, with the variable set to an arm."""
        question = self.question
        design = question.design
        changed = table.assign(**{question.variable: self.arms[arm]})
        rows, usable = design.encode(
            Table(changed, f"The table at {question.variable} = {self.arms[arm]}"),
            [],
            range(len(design.blocks)),
        )
        if not usable.all():
            raise MctmError(
                f"A term of the model is undefined where {question.variable} is {self.arms[arm]!r}."
            )
        if design.model.groups:
            rows.covariates[design.model.groups.block][self.new_groupings] = -1
        return rows


def _places(labels: pd.Categorical, levels: list[Any]) -> Array:
    places = {level: place for place, level in enumerate(levels)}
    known = like_labels(levels, labels.categories.tolist())
    return np.array([*(places.get(label, len(levels)) for label in known), len(levels)])[labels.codes]


def _check_few(name: Any, levels: Any) -> None:
    if len(levels) > MOST_GROUPS:
        raise MctmError(
            f"by={name!r} has over {MOST_GROUPS} groups. Cut it into ranges first, as with pd.cut."
        )


def _look(question: Question, share: float, table: pd.DataFrame, rows: Rows) -> Sums:
    """A chunk's part of the sample, the variable's levels or values, and the groups."""
    design = question.design
    column = design.read(Table(table), [question.variable])[question.variable]
    variable: Levels | TwoValues
    if isinstance(column, np.ndarray) and question.variable not in design.labelled_columns:
        variable = TwoValues.of(column, rows.weights)
    else:
        variable = Levels.of(FactorCall(as_labels(column)), rows.weights)

    codes = list(rows.levels)
    groups: Any = 0
    if question.by is not None:
        labels = question.labels(table, question.by)
        groups = Levels.of(FactorCall(labels), rows.weights)
        _check_few(question.by, groups.weights)
        codes.append(labels.codes)
    random = rows.thinned_places(int(np.ceil(share * len(rows))))
    firsts = [np.unique(own, return_index=True)[1] for own in codes]  # so that a rare level has a row
    places = np.unique(np.concatenate([random, *firsts]))
    weights = rows.weights[places] / np.where(np.isin(places, random), share, 1)
    return [table.iloc[places]], [rows[places].reweighted(weights)], variable, groups


def _arms(question: Question, found: Levels | TwoValues, table: pd.DataFrame) -> tuple[list[Any], bool]:
    """The arms, and whether they have rows of their own."""
    name = question.variable
    if isinstance(found, TwoValues):
        seen = sorted(map(plain_label, found.weights or ()))
        if question.values is None and len(seen) != 2:
            raise MctmError(f"{name!r} is a number. Say which two values to compare, as in values=(40, 60).")
        arms = like_labels([0], question.values or seen)
        if not all(isinstance(arm, int | float | np.number) and np.isfinite(arm) for arm in arms):
            raise MctmError(f"values must be two numbers, as {name!r} is one.")
        return arms, set(arms) == set(seen)

    levels = found.in_order(name, is_response=False)
    for text, expression in question.design.covariates.items():
        if expression.levels and name == (text if expression.is_plain else expression.labelled_column):
            factor = expression(question.design.read(Table(table), expression.columns))
            known = like_labels(levels, [reference_level(text, factor), *expression.levels])
            if set(levels) <= set(known):  # as it is unless the formula gave them other labels
                levels = list(dict.fromkeys(known))
            break
    if question.values is None:
        return levels, True
    arms = like_labels(levels, question.values)
    for arm in arms:
        if arm not in levels:
            raise MctmError(f"No row of the fit has {name} = {arm!r}. Its levels are {listing(levels)}.")
    return [levels[levels.index(arm)] for arm in arms], True
