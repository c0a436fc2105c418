"""The estimating equations of both stages, in the shape of a `Mass`.

A margin's equation is its own score, as if there were no copula. The copula's is the gradient of its loss at
the margins' scores. No single loss has both as its gradient, and their slope is block triangular.

The second stage takes a small point mass at its mean score, as it takes a rounded value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.family import Family
from mctmstat.model.copulas.flexible.free_mixture import FreeMixture
from mctmstat.model.copulas.mass import Boxes, Mass, SecondOrder


class Part(NamedTuple):
    """Rows whose scores are all exact, or else the others, which cost far more."""

    places: Array | slice
    scores: Array | Boxes  # exact ones are (responses, rows)

    def mass(self, family: Family, params: Array, rows: Rows) -> Mass:
        """Its loss under a family without covariates. A batch of parameters shares the scores."""
        if isinstance(self.scores, Boxes):
            return family.box_mass(params, self.scores.repeated(len(np.atleast_2d(params))), rows)
        if params.ndim == 1:
            return family.exact_mass(params, self.scores, rows)
        return family.exact_mass(params, np.repeat(self.scores[:, None], len(params), axis=1), rows)

    def row_losses(self, family: Family, params: Array, rows: Rows) -> Array:
        """The loss of its `mass` alone, (..., rows)."""
        if isinstance(family, FreeMixture):
            return family.row_losses(params, self.scores)
        return self.mass(family, params, rows).loss


def second_stage_parts(scores: Array | Boxes) -> list[Part]:
    return parts_of(scores.at_means() if isinstance(scores, Boxes) else scores)


def parts_of(scores: Array | Boxes) -> list[Part]:
    if not isinstance(scores, Boxes):
        return [Part(slice(None), scores)]
    is_exact = np.zeros(scores.z.shape[-1], dtype=bool)
    for pattern in scores.patterns:
        is_exact[pattern.rows] = pattern.exact == len(scores.z)
    exact = np.flatnonzero(is_exact)
    others = np.flatnonzero(~is_exact)
    parts = [Part(exact, scores.z[:, 0, exact]), Part(others, scores.of_rows(others))]
    return [part for part, places in zip(parts, (exact, others), strict=True) if len(places)]


@dataclass(frozen=True, eq=False)
class StagedMass:
    """A `Mass` whose derivatives are those of the two stages. It takes no batch."""

    second_stage: Family
    params: Array
    scores: Array | Boxes
    rows: Rows
    loss_of: Callable[[Array, Part, Rows], Array]  # the model's own, which neither stage minimizes

    @cached_property
    def _parts(self) -> list[tuple[Part, Mass]]:
        return [
            (part, part.mass(self.second_stage, self.params, self.rows))
            for part in second_stage_parts(self.scores)
        ]

    @cached_property
    def loss(self) -> Array:
        loss = np.empty(len(self.rows))
        for part in parts_of(self.scores):
            loss[part.places] = self.loss_of(self.params, part, self.rows)
        return loss

    @cached_property
    def _alone(self) -> tuple[Array, Array]:
        """The first and second derivatives in the directions, if the scores were independent."""
        if isinstance(self.scores, Boxes):
            return self.scores.alone
        return self.scores, np.eye(len(self.scores))

    @property
    def by_scores(self) -> Array:
        return self._alone[0]

    def row_gradients(self) -> Array:
        gradients = np.empty((len(self.params), len(self.rows)))
        for part, mass in self._parts:
            gradients[:, part.places] = mass.row_gradients()
        return gradients

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        totals = [mass.gradients(weights[part.places])[1] for part, mass in self._parts]
        return self.by_scores, np.sum(totals, axis=0)

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        mixed = [np.zeros((len(self.params), len(jacobian))) for jacobian in weighted_jacobians]
        hessian = np.zeros((len(self.params), len(self.params)))
        of_points = self._at_means(weighted_jacobians)
        for part, mass in self._parts:
            moving = of_points[: len(mass.by_scores)]  # exact scores have no widths
            found = mass.second_order(weights[part.places], [jacobian[:, part.places] for jacobian in moving])
            hessian += found.family
            for total, block in zip(mixed, found.mixed, strict=False):
                total += block
        return SecondOrder(self._alone[1], mixed, hessian)

    def _at_means(self, jacobians: list[Array]) -> list[Array]:
        """The directions' Jacobians, with that of its mean in place of a slight interval's own."""
        boxes = self.scores
        if not isinstance(boxes, Boxes) or boxes.slight is None:
            return jacobians
        _, slopes = boxes.alone
        moved = list(jacobians)
        for j in np.flatnonzero(boxes.slight.any(axis=1)).tolist():
            moved[j] = moved[j] * np.where(boxes.slight[j], slopes[j, j], 1)
        for width, j in enumerate(boxes.widened, start=len(boxes.z)):
            moved[j] = moved[j] + jacobians[width] * (boxes.slight[j] * slopes[j, width])
        return moved


class WholeGradients:
    """Those of the model's own loss, in which the margins feel the copula. It stands in for a `StagedMass`.

    `of_part` gives a part's derivatives in the directions, and in the family's parameters.
    """

    def __init__(self, mass: StagedMass, of_part: Callable[[Array, Part, Rows], tuple[Array, Array]]) -> None:
        alone, slopes = mass._alone
        of_copula = np.zeros_like(alone)
        self._of_family = np.empty((len(mass.params), len(mass.rows)))
        for part in second_stage_parts(mass.scores):
            by_scores, self._of_family[:, part.places] = of_part(mass.params, part, mass.rows)
            own = part.scores.alone[0] if isinstance(part.scores, Boxes) else part.scores
            of_copula[: len(own), part.places] = by_scores - own
        boxes = mass.scores
        if isinstance(boxes, Boxes) and boxes.slight is not None:  # a slight interval acts through its mean
            for width, j in enumerate(boxes.widened, start=len(boxes.z)):
                of_copula[width] += boxes.slight[j] * slopes[j, width] * of_copula[j]
            for j, is_slight in enumerate(boxes.slight):
                of_copula[j] *= np.where(is_slight, slopes[j, j], 1)
        self.by_scores = alone + of_copula

    def row_gradients(self) -> Array:
        return self._of_family
