"""The fitted law of some responses on some rows, given the rows' covariates and other responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array, spans
from mctmstat.common.errors import warn
from mctmstat.dependence.family import Known, Law
from mctmstat.margins.continuous import ContinuousMargin
from mctmstat.model.model import Model
from mctmstat.rows.rows import CHUNK_ROWS, Rows

MEAN_SCORES = np.linspace(-12, 12, 33)
MEAN_POSITIONS = np.linspace(0, 1, 25)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The targets' margins, and the family's law of their scores. Values and scores are (targets, rows)."""

    model: Model
    params: Array
    targets: tuple[int, ...]
    rows: Rows
    law: Law

    @classmethod
    def of(
        cls, model: Model, params: Array, targets: tuple[int, ...], given: tuple[int, ...], rows: Rows
    ) -> "Conditional":
        def scores(responses: tuple[int, ...], offset: int = 0) -> Array:
            values = rows.responses[list(responses)] + offset
            return _scores(model, params, responses, values, rows)[0]

        discrete = tuple(j for j in given if model.margins[j].is_discrete)
        exact = tuple(j for j in given if j not in discrete)
        known = Known(exact, scores(exact), discrete, scores(discrete, offset=-1), scores(discrete))
        law = model.family.law(params[model.family_slice], rows, targets, known)
        return cls(model, params, targets, rows, law)

    def __getitem__(self, rows: Array) -> "Conditional":
        return replace(self, rows=self.rows[rows], law=self.law[rows])

    def scores(self, responses: Array | None = None) -> tuple[Array, Array]:
        """The scores of these values, or of the rows' own, and the log Jacobian of the map to them."""
        responses = self.rows.responses[list(self.targets)] if responses is None else responses
        return _scores(self.model, self.params, self.targets, responses, self.rows)

    def log_density(self, responses: Array | None = None) -> Array:
        """An ordinal response contributes its level's probability."""
        responses = self.rows.responses[list(self.targets)] if responses is None else responses
        exact = np.array([not self.model.margins[j].is_discrete for j in self.targets])
        z, log_jacobian = self.scores(responses)
        log_mass = self.law.log_mass(z if exact.all() else self.scores(responses - 1)[0], z, exact)
        return log_mass + np.where(np.isinf(log_mass), 0, log_jacobian)

    def normal_score(self) -> Array:
        """Of the single target, given the others.

        An ordinal level has that of the middle of its probability.
        """
        offsets = (0, 1) if self.model.margins[self.targets[0]].is_discrete else (0,)
        ends = [self.scores(self.rows.responses[list(self.targets)] - offset)[0] for offset in offsets]
        below, above = (
            np.logaddexp.reduce([self.law.log_probability(z, side) for z in ends]) - np.log(len(ends))
            for side in (False, True)
        )
        return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))

    def quantiles(self, scores: Array) -> Array:
        """The single target's quantiles at these standard normal scores, indexed [row, score]."""
        return self._repeated(
            len(scores), lambda law, places: law.colour(scores[places % len(scores)][None])
        )[0]

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Indexed [target, row, draw]."""
        return self._repeated(count, lambda law, places: law.draw(len(places), rng))

    def _repeated(self, repeats: int, scores_of: Callable[[Law, Array], Array]) -> Array:
        values = np.empty((len(self.targets), len(self.rows) * repeats))
        for span in spans(values.shape[1], 4 * CHUNK_ROWS):
            places = np.arange(span.start, span.stop)
            part = self[places // repeats]
            for place, (j, z) in enumerate(zip(self.targets, scores_of(part.law, places), strict=True)):
                own = self.params[self.model.slices[j]]
                values[place, span] = self.model.margins[j].response(own, z, part.rows)
        return values.reshape(len(self.targets), len(self.rows), repeats)

    def level_probabilities(self) -> Array:
        """Of the single, ordinal target, indexed [level, row]."""
        levels = range(self.model.margins[self.targets[0]].basis.order + 2)
        return np.exp([self.log_density(np.full((1, len(self.rows)), float(level))) for level in levels])

    def mean(self) -> Array:
        """The single target's mean, by Gauss-Legendre panels that follow both its law and its basis."""
        margin, count = self.model.margins[self.targets[0]], len(self.rows)
        assert isinstance(margin, ContinuousMargin)
        quantiles = self.quantiles(MEAN_SCORES)
        median = quantiles[:, len(MEAN_SCORES) // 2]
        # A warp's inverse saturates: at the largest float, or for shares at 0 and 1.
        inner = (1e-300, 1 - 1e-16) if margin.warp.kind == "logit" else (1e-300, 1e300)
        edges = margin.position(
            quantiles.clip(inner[0] if margin.warp.kind in ("log", "logit") else -1e300, inner[1])
        )
        edges = np.sort(np.hstack([edges, MEAN_POSITIONS.clip(edges[:, :1], edges[:, -1:])]))
        nodes, node_weights = np.polynomial.legendre.leggauss(6)
        halves = np.diff(edges)[..., None] / 2
        t = (edges[:, :-1, None] + halves * (1 + nodes)).ravel()
        y = margin.response_at(t)
        repeated = self[np.repeat(np.arange(count), len(t) // count)]
        density = np.exp(repeated.log_density(y[None]) - margin.log_position_slope(t))
        masses = density.reshape(count, -1, len(nodes)) * halves * node_weights
        panels = (masses * (y.reshape(masses.shape) - median[:, None, None])).sum(axis=2)
        outer = np.abs(panels[:, [0, -1]]).max(axis=1)
        diverges = (outer > 1e-6 * np.abs(panels).sum(axis=1)) | np.isinf(quantiles).any(axis=1)
        if diverges.any():
            warn(f"A fitted tail of {margin.name!r} is too heavy to have a mean. Use quantile(0.5).")
        return np.where(diverges, np.nan, median + panels.sum(axis=1))


def _scores(
    model: Model, params: Array, which: tuple[int, ...], responses: Array, rows: Rows
) -> tuple[Array, Array]:
    """The scores of some responses' values, (those responses, rows), and the log Jacobian, (rows,)."""
    z = np.empty_like(responses)
    log_jacobian = np.zeros(len(rows))
    for place, j in enumerate(which):
        z[place], log_slope = model.margins[j].normal_score(params[model.slices[j]], responses[place], rows)
        log_jacobian += log_slope
    return z, log_jacobian
