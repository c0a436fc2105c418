"""The second stage's loss: that of a family, at scores that the margins have already given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import AnyRows, Rows, Sums, add_up
from mctmstat.estimation.likelihood.exact import ExactState
from mctmstat.estimation.likelihood.features import Features, chunk_rows
from mctmstat.estimation.likelihood.inexact import InexactState
from mctmstat.estimation.likelihood.interface import Expansion
from mctmstat.model.copulas.family import Family
from mctmstat.model.copulas.flexible.expectation import Expectation, expectation
from mctmstat.model.copulas.flexible.family import NO_ROWS, Flexible
from mctmstat.model.copulas.flexible.free_mixture import FreeMixture
from mctmstat.model.copulas.flexible.mass import Part, second_stage_parts
from mctmstat.model.copulas.flexible.student import FlexibleStudent
from mctmstat.model.copulas.mass import Boxes
from mctmstat.model.copulas.mixture.components import Components
from mctmstat.model.model import Model

LEAST_CURVATURE = 1e-6  # of a Hessian with a unit diagonal
BOXED_HESSIAN_ROWS = 512  # at a time, since each needs an evaluation for every direction and entry


class Chunk(NamedTuple):
    part: Part
    weights: Array  # of its rows


def scores_of(model: Model, of_margins: Array, features: Features) -> Array | Boxes:
    """The margins' scores, (responses, rows), or their boxes."""
    family = FlexibleStudent(len(model.margins))  # whose mass costs nothing until it is used
    features = replace(features, model=replace(model, family=family))
    params = np.r_[of_margins, np.zeros(family.n_parameters)]
    return InexactState(features, params).boxes if model.inexact else ExactState(features, params).z


def _chunks_of(model: Model, of_margins: Array, rows: Rows) -> list[Chunk]:
    parts = second_stage_parts(scores_of(model, of_margins, Features.of(model, rows, factored=True)))
    return [Chunk(part, rows.weights[part.places]) for part in parts]


@dataclass(frozen=True, eq=False)
class Scores:
    """Those of some rows. They are kept, unless the rows are in a source."""

    total: Callable[[Callable[[Chunk], Sums]], Sums]
    weight: float

    @classmethod
    def of(cls, model: Model, of_margins: Array, rows: AnyRows) -> "Scores":
        chunks_of = partial(_chunks_of, model, of_margins)
        size = chunk_rows(model.margins_size)
        if not isinstance(rows, Rows):
            return cls(
                lambda function: rows.total(partial(_sum_over, chunks_of, function), size), rows.weight
            )
        rows = rows.by_pattern(model.at_slight_masses(rows))
        if len(model.margins) == 2:  # a chunk's fixed cost would be much of the whole
            size *= 4
        return cls.kept([chunk for some in rows.chunks(size) for chunk in chunks_of(some)])

    @classmethod
    def kept(cls, chunks: list[Chunk]) -> "Scores":
        weight = sum(float(chunk.weights.sum()) for chunk in chunks)
        return cls(lambda function: add_up(map(function, chunks)), weight)

    def loss_under(self, family: Flexible, params: Array) -> float:
        """The loss under the copula itself, without a penalty."""
        (loss,) = self.total(lambda chunk: (family.part_loss(params, chunk.part, NO_ROWS) @ chunk.weights,))
        return float(loss)


def _sum_over(
    chunks_of: Callable[[Rows], list[Chunk]], function: Callable[[Chunk], Sums], rows: Rows
) -> Sums:
    return add_up(map(function, chunks_of(rows)))


@dataclass(frozen=True, eq=False)
class ScoreLikelihood:
    """A likelihood in the family's parameters alone, with its penalty."""

    family: Family
    scores: Scores
    sample: Scores | None = None  # of those scores, to take the Hessian from
    is_rough: bool = False  # whether seven digits of each row's loss will do

    @property
    def weight(self) -> float:
        return self.scores.weight

    def loss(self, params: Array) -> float:
        return self.slope(params)[0]

    def slope(self, params: Array) -> tuple[float, Array]:
        if isinstance(self.family, FreeMixture):
            components = self.family.components(params)
            found = Expectation(*self.scores.total(partial(_expectation, components, self.is_rough)))
            loss, gradient = self.family.slope(components, found, self.weight)
            return float(loss), gradient
        loss, gradient = self.scores.total(partial(_slope, self.family, params))
        penalty = self.family.penalty(np.empty(0), params)
        if penalty is None:
            return float(loss), gradient
        return float(loss + self.weight * penalty.value), gradient + self.weight * penalty.gradient()

    def expand(self, params: Array) -> Expansion:
        some = self.sample or self.scores
        (hessian,) = some.total(partial(_hessian, self.family, params))
        hessian = hessian * (self.weight / some.weight)
        penalty = self.family.penalty(np.empty(0), params)
        if penalty is not None:
            hessian += self.weight * penalty.hessian()
        return Expansion(*self.slope(params), _made_definite(hessian) if self.sample else hessian)


def _made_definite(hessian: Array) -> Array:
    """A sample's Hessian is concave by chance in some flat directions. There it gets the opposite sign."""
    if not np.isfinite(hessian).all():
        return hessian
    scale = np.sqrt(np.abs(np.diag(hessian)))
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), LEAST_CURVATURE)) @ vectors.T * np.outer(scale, scale)


def _expectation(components: Components, is_rough: bool, chunk: Chunk) -> Sums:
    return expectation(components, chunk.part.scores, chunk.weights, is_rough)


def _slope(family: Family, params: Array, chunk: Chunk) -> Sums:
    mass = chunk.part.mass(family, params, NO_ROWS)
    return mass.loss @ chunk.weights, mass.gradients(chunk.weights)[1]


def _hessian(family: Family, params: Array, chunk: Chunk) -> Sums:
    scores = chunk.part.scores
    if isinstance(family, FreeMixture) and not isinstance(scores, Boxes):
        return (family.exact_hessian(params, scores, chunk.weights),)
    pieces = [chunk]
    if isinstance(scores, Boxes) and len(scores.z) > 2:
        count = -(-len(chunk.weights) // BOXED_HESSIAN_ROWS)
        groups = np.array_split(np.arange(len(chunk.weights)), count)
        pieces = [Chunk(Part(places, scores.of_rows(places)), chunk.weights[places]) for places in groups]
    hessian = np.zeros((len(params), len(params)))
    for part, weights in pieces:
        mass = part.mass(family, params, NO_ROWS)
        no_margins = [np.empty((0, len(weights)))] * len(mass.by_scores)
        hessian += mass.second_order(weights, no_margins).family
    return (hessian,)
