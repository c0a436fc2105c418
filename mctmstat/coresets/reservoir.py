"""A stream's weighted sample of raw rows, and the step that keeps it small."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, weighted_gram, whitener
from mctmstat.coresets.leverage import squared_lengths
from mctmstat.inputs.design.plan import Plan
from mctmstat.inputs.design.selection import Selection
from mctmstat.inputs.design.variables import Variables
from mctmstat.inputs.formulas.expressions import as_matrix
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.sources.kept_rows import joined
from mctmstat.inputs.sources.sketch import Sketch
from mctmstat.inputs.sources.survey import Survey
from mctmstat.inputs.tables.table import Table
from mctmstat.model.margins.bases.bernstein import Bernstein
from mctmstat.selection.margins.plain import default_support

PROVISIONAL_ORDER = 6


@dataclass(frozen=True, eq=False)
class Reservoir:
    """The rows that a stream still holds."""

    table: pd.DataFrame  # indexed by position in the stream
    chances: Array  # of each row's having survived every reduction so far, (rows,)
    seen: int  # the number of rows that have come, usable or not

    @classmethod
    def of(cls, table: Table, kept: Array, columns: list[str]) -> "Reservoir":
        """All of a table's rows that the mask `kept` marks."""
        places = np.flatnonzero(kept)
        rows = table.take(places, columns).set_axis(pd.Index(places))
        return cls(rows, np.ones(len(places)), len(table))

    def __add__(self, later: "Reservoir") -> "Reservoir":
        renumbered = later.table.set_axis(later.table.index + self.seen)
        chances = np.r_[self.chances, later.chances]
        return Reservoir(joined([self.table, renumbered]), chances, self.seen + later.seen)

    def reduced(self, plan: Plan, survey: Survey, size: int, rng: np.random.Generator) -> "Reservoir":
        """`size` of the rows, by priority sampling (Duffield, Lund and Thorup, 2007), which is unbiased.

        A row that stands for many already is kept for certain, so errors do not pile up with the reductions.
        """
        variables = Variables.of(plan, Selection.of(Table(self.table), plan))
        importance = _importance(variables, survey, 1 / self.chances)
        priorities = importance / (1 - rng.random(len(importance)))
        threshold = np.partition(priorities, -size - 1)[-size - 1]
        kept = priorities > threshold
        chances = self.chances * np.minimum(importance / threshold, 1)
        return Reservoir(self.table[kept], chances[kept], self.seen)


def _importance(variables: Variables[Plan], survey: Survey, boosts: Array) -> Array:
    """Equal parts by leverage under a provisional basis, by weight, and by the rarity of a row's levels."""
    weights = variables.selection.weights
    shares = weights * boosts / (weights @ boosts)
    columns = [np.ones((1, len(shares)))]
    cells = list(variables.cell_codes(variables.binaries))
    for response, bounds in zip(variables.formulas.responses, variables.bounds, strict=True):
        y = response.typical(bounds)
        sketch = survey.sketches.get(response.name)
        if response.levels:
            cells.append(np.nan_to_num(y + 1).astype(int))
        elif sketch is not None and len(sketch.values) > 1:
            columns.append(_provisional_basis(sketch, y))
    for values in variables.values.values():
        if not isinstance(values, FactorCall):
            x = as_matrix(values)
            columns.append(x - (x @ shares)[:, None])

    stack = np.vstack(columns)
    leverage = squared_lengths(whitener(weighted_gram(stack, shares), 1e-9), stack)
    measures = [leverage, np.ones(len(shares))]
    if cells:
        measures.append(np.sum([1 / np.bincount(codes, shares)[codes] for codes in cells], axis=0))
    return shares * sum(measure / (measure @ shares) for measure in measures)


def _provisional_basis(sketch: Sketch, y: Array) -> Array:
    """Polynomials, and the unwarped response, whose extremes matter to a model without a warp."""
    profile = Profile(sketch.sorted_values.quantiles())
    warp = profile.warp("asinh")
    y = np.where(np.isnan(y), warp.centre, y)
    low, high = warp(np.array(default_support(profile)))
    values, _ = Bernstein(PROVISIONAL_ORDER)((warp(y) - low) / (high - low))
    return np.vstack([values[1:], (y - warp.centre) / warp.spread])
