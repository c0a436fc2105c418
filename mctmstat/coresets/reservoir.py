"""A stream's weighted sample of raw rows, and the step that keeps it small."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array, weighted_gram, whitener
from mctmstat.coresets.leverage import squared_lengths
from mctmstat.design.dataset import cell_codes, two_valued
from mctmstat.design.plan import Plan
from mctmstat.design.profile import Profile
from mctmstat.design.selection import Selection
from mctmstat.design.sketch import Sketch
from mctmstat.formulas.expressions import as_matrix
from mctmstat.formulas.functions import FactorCall
from mctmstat.margins.bases import Bernstein
from mctmstat.sources.kept_rows import joined
from mctmstat.sources.survey import Survey
from mctmstat.tables.table import Table


@dataclass(frozen=True, eq=False)
class Reservoir:
    table: pd.DataFrame  # indexed by position in the stream
    chances: Array  # of each row's having survived every reduction so far
    seen: int

    @classmethod
    def of(cls, table: Table, kept: Array, columns: list[str]) -> "Reservoir":
        places = np.flatnonzero(kept)
        return cls(table.take(places, columns).set_axis(pd.Index(places)), np.ones(len(places)), len(table))

    def __add__(self, later: "Reservoir") -> "Reservoir":
        table = joined([self.table, later.table.set_axis(later.table.index + self.seen)])
        return Reservoir(table, np.r_[self.chances, later.chances], self.seen + later.seen)

    def reduced(self, plan: Plan, survey: Survey, size: int, rng: np.random.Generator) -> "Reservoir":
        """Priority sampling (Duffield, Lund and Thorup, 2007): a fixed size, and unbiased weights.

        A row that stands for many already is kept for certain, so errors do not pile up with the reductions.
        """
        importance = _importance(deepcopy(plan), survey, Table(self.table), 1 / self.chances)
        priorities = importance / (1 - rng.random(len(importance)))
        threshold = np.partition(priorities, -size - 1)[-size - 1]
        kept = priorities > threshold
        return Reservoir(
            self.table[kept], (self.chances * np.minimum(importance / threshold, 1))[kept], self.seen
        )


def _importance(plan: Plan, survey: Survey, table: Table, boosts: Array) -> Array:
    """Leverage under a provisional basis, an equal share for each level, and a uniform share."""
    selection = Selection.of(table, plan)
    shares = selection.weights * boosts / (selection.weights @ boosts)
    values, columns = selection.covariates(plan), [np.ones((1, len(shares)))]
    cells = list(cell_codes(plan, values, two_valued(values)))
    for response, ends in zip(plan.responses, selection.bounds(plan), strict=True):
        y = response.typical(*ends)
        if response.levels:
            cells.append(np.nan_to_num(y + 1).astype(int))
        elif response.name in survey.sketches and len((sketch := survey.sketches[response.name]).values) > 1:
            columns.append(_provisional_basis(response.name, sketch, y))
    numbers = (as_matrix(own) for own in values.values() if not isinstance(own, FactorCall))
    stack = np.vstack([*columns, *(x - (x @ shares)[:, None] for x in numbers)])
    measures = [squared_lengths(whitener(weighted_gram(stack, shares), 1e-9), stack), np.ones(len(shares))]
    measures += [np.sum([1 / np.bincount(codes, shares)[codes] for codes in cells], axis=0)] if cells else []
    return shares * sum(measure / (measure @ shares) for measure in measures)


def _provisional_basis(name: str, sketch: Sketch, y: Array) -> Array:
    """The default basis, and the unwarped response, whose extremes matter to a model without a warp."""
    profile = Profile.of(name, sketch.values, sketch.weights, None, ties_expected=True)
    warp = profile.warp("asinh")
    y = np.where(np.isnan(y), warp.centre, y)
    low, high = warp(np.array(profile.default_support))
    return np.vstack([Bernstein(6)((warp(y) - low) / (high - low))[0][1:], (y - warp.centre) / warp.spread])
