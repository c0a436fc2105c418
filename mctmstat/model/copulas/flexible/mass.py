"""The estimating equations of both stages, in the shape of a `Mass`.

A margin's equation is its own score, as if there were no copula. The copula's is the gradient of its loss at
the margins' scores. No single loss has both as its gradient, and their slope is block triangular.

The second stage takes a small point mass at its middle, as it takes a rounded value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.intervals import log_interval, scaled_density
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.family import Family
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


def second_stage_parts(scores: Array | Boxes) -> list[Part]:
    return parts_of(scores.at_midpoints() if isinstance(scores, Boxes) else scores)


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
            return _independent_derivatives(self.scores)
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
        widened = self.scores.widened if isinstance(self.scores, Boxes) else []
        size = len(weighted_jacobians) - len(widened)
        of_middles = list(weighted_jacobians)
        if isinstance(self.scores, Boxes) and self.scores.slight is not None:
            for width, j in enumerate(widened, start=size):
                of_middles[j] = of_middles[j] + of_middles[width] * (self.scores.slight[j] / 2)
        for part, mass in self._parts:
            moving = of_middles[: len(mass.by_scores)]  # exact scores have no widths
            found = mass.second_order(weights[part.places], [jacobian[:, part.places] for jacobian in moving])
            hessian += found.family
            for total, block in zip(mixed, found.mixed, strict=False):
                total += block
        return SecondOrder(self._alone[1], mixed, hessian)


def _independent_derivatives(boxes: Boxes) -> tuple[Array, Array]:
    """Those of standard normal losses: (directions, rows), and (directions, directions, rows)."""
    low = boxes.low[:, 0]
    high = boxes.high[:, 0]
    is_exact = (low == high) & ~boxes.two_ended
    log_probabilities = np.where(is_exact, 0, log_interval(low, high))
    at_low = scaled_density(low, -log_probabilities)
    at_high = scaled_density(high, -log_probabilities)
    low_term = np.where(np.isinf(low), 0, low) * at_low
    high_term = np.where(np.isinf(high), 0, high) * at_high

    size = len(low)
    first = [*np.where(is_exact, low, at_low - at_high)]
    second = np.zeros((size + len(boxes.widened), size + len(boxes.widened), low.shape[1]))
    second[range(size), range(size)] = np.where(is_exact, 1, (at_low - at_high) ** 2 - low_term + high_term)
    for width, j in enumerate(boxes.widened, start=size):
        has_width = boxes.two_ended[j]
        first.append(-at_high[j] * has_width)
        second[width, width] = (at_high[j] ** 2 + high_term[j]) * has_width
        second[width, j] = second[j, width] = second[width, width] - at_low[j] * at_high[j] * has_width
    return np.array(first), second
