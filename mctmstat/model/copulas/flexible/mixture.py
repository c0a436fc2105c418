"""The flexible copula, where it is the copula of a mixture of Gaussians."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.family import Known, Law
from mctmstat.model.copulas.flexible.family import NO_ROWS, Flexible
from mctmstat.model.copulas.flexible.free_mixture import FreeMixture
from mctmstat.model.copulas.flexible.latent import LatentMap, LawOfScores, numbers_of, through_map
from mctmstat.model.copulas.flexible.mass import Part
from mctmstat.model.copulas.mass import Boxes
from mctmstat.model.copulas.mixture.components import entries_for

STEP = 1e-7


@dataclass(frozen=True, eq=False)
class FlexibleMixture(Flexible, FreeMixture):
    """The mixture is fitted to the scores. Its margins are then nearly normal, and a map makes them so."""

    hidden_words = ""

    def describe(self, formula: str, is_chosen: bool) -> str:
        return f"flexible ({self.count} Gaussians)" if self.count > 1 else "flexible (Gaussian)"

    @cached_property
    def second_stage(self) -> FreeMixture:
        return FreeMixture(self.size, count=self.count, imaginary=self.imaginary)

    @property
    def lambda_places(self) -> Array:
        """Those of the first component's own correlations."""
        _, columns, is_diagonal = entries_for(self.size)
        return np.flatnonzero((columns > 0) & ~is_diagonal)

    def _map(self, params: Array, rows: Rows, responses: tuple[int, ...] | None = None) -> LatentMap:
        everyone = tuple(range(self.size))
        return LatentMap.of(self._joint_law(params, rows), everyone if responses is None else responses)

    def part_loss(self, params: Array, part: Part, rows: Rows) -> Array:
        to_latent = self._map(params, rows)
        if not isinstance(part.scores, Boxes):
            x = to_latent.latent(part.scores)
            log_slopes = to_latent.log_slopes(part.scores, x)
            return self.row_losses(params, x) - log_slopes.sum(axis=0)
        boxes = to_latent.boxes(part.scores)
        is_exact = (part.scores.low == part.scores.high)[:, 0]
        log_slopes = to_latent.log_slopes(part.scores.z[:, 0], boxes.z[:, 0]) * is_exact
        return self.row_losses(params, boxes) - log_slopes.sum(axis=0)

    def part_gradients(self, params: Array, part: Part, rows: Rows) -> tuple[Array, Array]:
        """The mixture's own at the latent values, and what passes through the map to those."""
        to_latent = self._map(params, rows)
        scores = part.scores
        if isinstance(scores, Boxes):
            latent = to_latent.boxes(scores)
            z, x, widened = scores.z[:, 0], latent.z[:, 0], scores.widened
            is_exact = (scores.low == scores.high)[:, 0]
            mass = Part(part.places, latent).mass(self.second_stage, params, rows)
        else:
            z, x, widened = scores, to_latent.latent(scores), []
            is_exact = np.ones(z.shape, dtype=bool)
            mass = self.second_stage.exact_mass(params, x, rows)

        by_scores = np.array(mass.by_scores)
        by_family = mass.row_gradients()
        for j, (margin, jacobian) in enumerate(
            zip(to_latent.margins, _jacobians(self, params.tobytes()), strict=True)
        ):
            by_upper = by_margin = np.zeros(1)
            if isinstance(scores, Boxes) and j in widened:
                width = len(z) + widened.index(j)
                upper = (scores.high[j, 0], latent.high[j, 0])
                ends = [
                    np.where(scores.two_ended[j], own, first)
                    for own, first in zip(upper, (z[j], x[j]), strict=True)
                ]
                by_scores[j] -= by_scores[width]
                by_upper, by_margin = through_map(
                    margin, ends[0], ends[1], by_scores[width], np.zeros_like(is_exact[j])
                )
                by_scores[width] = by_upper
            by_first, of_first = through_map(margin, z[j], x[j], by_scores[j], is_exact[j])
            by_scores[j] = by_first + by_upper
            by_family += jacobian @ (by_margin + of_first)
        return by_scores, by_family

    def joint_law(self, params: Array, rows: Rows, targets: tuple[int, ...], known: Known) -> Law:
        of_exact = self._map(params, rows, known.exact)
        of_boxed = self._map(params, rows, known.boxed)
        latent = known._replace(
            values=of_exact.latent(known.values),
            low=of_boxed.latent(known.low),
            high=of_boxed.latent(known.high),
        )
        return LawOfScores(
            self.second_stage.law(params, rows, targets, latent), self._map(params, rows, targets)
        )

    def completed_scores(self, params: Array, boxes: Boxes, rows: Rows, rng: np.random.Generator) -> Array:
        to_latent = self._map(params, rows)
        scores = boxes.low[:, 0]
        places = np.concatenate([np.empty(0, dtype=int), *(members for members, *_ in boxes.incomplete())])
        if len(places):
            drawn = self.drawn_scores(params, to_latent.boxes(boxes.of_rows(places)), rows, rng)
            scores[:, places] = to_latent.scores(drawn)
        return scores


@lru_cache(maxsize=2)  # for all the chunks of a pass
def _jacobians(family: FlexibleMixture, params: bytes) -> Array:
    """The derivatives of each latent margin's `numbers_of`, (responses, parameters, numbers)."""

    def numbers(own: Array) -> Array:
        return np.array([numbers_of(margin) for margin in family._map(own, NO_ROWS).margins])

    here = np.frombuffer(params)
    at_here = numbers(here)
    return np.stack([(numbers(here + move) - at_here) / STEP for move in STEP * np.eye(len(here))], axis=1)
