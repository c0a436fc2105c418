"""The likelihood of a fast case, but for the rows with a point mass, a censored value or a gap."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import CHUNK_ROWS, AnyRows, Rows, View, add_up
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.general import GeneralLikelihood
from mctmstat.estimation.likelihood.interface import Expansion
from mctmstat.model.model import Model

LEAST_ROWS = 2_000  # with fewer, two likelihoods cost more than one
PROBED_ROWS = 2_000
LEAST_SHARE = 0.75  # of exact rows
LEAST_SHARE_BESIDE_MASSES = 0.25  # whose rows are alike, so that a few stand for all in a sketch
MANY_RESPONSES = 4
MOST_COPIED_ROWS = 1_000_000
ROWS_PER_MASS = 150  # in a sketch, and more for each shift
ROWS_PER_SHIFT = 20
EXTREME_ROWS = 15  # in each tail of each response, that a sketch keeps for certain
MOST_SOURCE_ROWS = 500_000  # at masses, that are read into memory


@dataclass(frozen=True, eq=False)
class SplitLikelihood(GeneralLikelihood):
    """The sum of a fast likelihood of the exact rows, and a general one of the others."""

    @staticmethod
    def pays(model: Model, rows: AnyRows) -> bool:
        """Whether many rows are exact, and the others fit in memory."""
        if len(rows) < LEAST_ROWS:
            return False
        share = rows.thinned(PROBED_ROWS).exact.all(axis=0).mean()
        least = LEAST_SHARE_BESIDE_MASSES if model.massed else LEAST_SHARE
        return bool(share > least and (isinstance(rows, Rows) or (1 - share) * len(rows) < MOST_SOURCE_ROWS))

    @cached_property
    def parts(self) -> tuple[FastLikelihood] | tuple[FastLikelihood, GeneralLikelihood]:
        (chunks,) = self.rows.total(
            lambda chunk: ([chunk[np.flatnonzero(~chunk.exact.all(axis=0))]],), 16 * CHUNK_ROWS
        )
        others = Rows.joined(chunks).by_pattern()
        exact: AnyRows = View(
            self.rows, _exact, len(self.rows) - len(others), self.rows.weight - others.weight
        )
        if isinstance(self.rows, Rows) and len(self.rows) < MOST_COPIED_ROWS:
            exact = _exact(self.rows)
        fast = FastLikelihood(replace(self.model, inexact=False), exact)
        return (fast, GeneralLikelihood(self.model, others)) if len(others) else (fast,)

    def with_model(self, model: Model) -> "SplitLikelihood":
        other = replace(self, model=model)
        fast, *general = self.parts
        vars(other)["parts"] = (
            fast.with_model(replace(model, inexact=False)),
            *(part.with_model(model) for part in general),
        )
        return other

    def sketch(self) -> "SplitLikelihood | None":
        """The exact rows' bins, and a sample of the others in which every mass has many rows."""
        fast, *general = self.parts
        parts: list[FastLikelihood | GeneralLikelihood] = [fast]
        if fast.totals.rules:
            parts = [fast.sketch() or fast]
        for part in general:
            assert isinstance(part.rows, Rows)
            sample = _sample(self.model, part.rows)
            parts.append(GeneralLikelihood(self.model, sample) if 2 * len(sample) < len(part.rows) else part)
        if tuple(parts) == self.parts:
            return None
        other = replace(self)
        vars(other)["parts"] = tuple(parts)
        return other

    def steered_by(self, sketch: Any, params: Array) -> "SketchedHessian | None":
        """The likelihood with part of its `sketch`'s Hessian at these parameters, if that saves time."""
        fast, *general = self.parts
        if not general or sketch.parts[-1] is general[0] or len(self.model.margins) < MANY_RESPONSES:
            return None
        return SketchedHessian(fast, general[0], sketch.parts[-1].hessian(params))

    def loss(self, params: Array) -> float:
        return sum(part.loss(params) for part in self.parts)

    def slope(self, params: Array) -> tuple[float, Array]:
        fast, *general = self.parts
        loss, gradient, _ = fast.expand(params)
        for part in general:
            part_loss, part_gradient = part.slope(params)
            loss += part_loss
            gradient += part_gradient
        return loss, gradient

    def expand(self, params: Array) -> Expansion:
        return Expansion(*add_up(part.expand(params) for part in self.parts))


def _sample(model: Model, rows: Rows) -> Rows:
    """Some of these inexact rows, weighted up to all. Those at rare masses or in far tails are all kept."""
    assert rows.bounds is not None
    wanted = ROWS_PER_MASS + ROWS_PER_SHIFT * max(len(margin.shift or ()) for margin in model.margins)
    chances = np.zeros(len(rows))
    for j, is_exact in enumerate(rows.exact):
        masses = model.margins[j].mass_values
        kinds = np.where(is_exact, 0, 1 + np.searchsorted(masses, rows.responses[j]))
        chances = np.maximum(chances, ~is_exact * wanted / np.bincount(kinds)[kinds])
        ranks = np.argsort(np.argsort(rows.responses[j], kind="stable")) + 1
        chances = np.maximum(chances, is_exact * EXTREME_ROWS / np.minimum(ranks, len(rows) + 1 - ranks))
    places = np.flatnonzero(np.random.default_rng(0).random(len(rows)) < chances)
    weights = rows.weights[places] / chances[places].clip(max=1)
    return rows[places].reweighted(weights * (rows.weight / weights.sum()))


class SketchedHessian(NamedTuple):
    """A `Likelihood` with the exact loss and gradient, whose rows at masses take their Hessian from a sample.

    Theirs costs as much as a gradient for every response and every pair of responses.
    """

    fast: FastLikelihood
    general: GeneralLikelihood
    sampled_hessian: Array  # of the latter, near the optimum

    @property
    def weight(self) -> float:
        return self.fast.weight + self.general.weight

    def loss(self, params: Array) -> float:
        return self.fast.loss(params) + self.general.loss(params)

    def expand(self, params: Array) -> Expansion:
        of_others = (*self.general.slope(params), self.sampled_hessian)
        return Expansion(*add_up([self.fast.expand(params), of_others]))


def _exact(rows: Rows) -> Rows:
    """Those that are exact. If none is, one row without weight, whose sums are zero."""
    exact = replace(rows, bounds=None)[np.flatnonzero(rows.exact.all(axis=0))]
    return exact if len(exact) else replace(rows[:1], bounds=None, weights=np.zeros(1))
