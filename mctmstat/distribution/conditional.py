"""New data under a fitted model: its usable rows, and the law of their normal scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.common.arrays import Array, spans
from mctmstat.common.errors import MctmError, listing, warn
from mctmstat.design.design import Design, columns_of
from mctmstat.model.model import Model
from mctmstat.normal.law import ScoreLaw
from mctmstat.normal.truncated import TruncatedLaw
from mctmstat.rows.rows import CHUNK_ROWS, Rows
from mctmstat.tables.table import Table

MEAN_SCORES = np.linspace(-12, 12, 33)
MEAN_POSITIONS = np.linspace(0, 1, 25)


@dataclass(frozen=True, eq=False)
class NewRows:
    rows: Rows
    usable: Array  # a mask of the table's rows
    index: pd.Index

    @classmethod
    def read(cls, design: Design, newdata: Any, responses: list[int], blocks: set[int]) -> "NewRows":
        if newdata is None:
            texts = [design.model.responses[j] for j in responses]
            texts += [text for block in sorted(blocks) for text in design.blocks[block].factors]
            if needed := columns_of(design.expressions[text] for text in texts):
                raise MctmError(f"The answer depends on {listing(needed)}. Give newdata with those columns.")
        table = Table({} if newdata is None else newdata, "newdata")
        return cls(*design.encode(table, responses, blocks), table.index)

    def spread(self, values: Array) -> Array:
        """Values on the last axis for all the table's rows, NaN for the unusable ones."""
        spread = np.full((*values.shape[:-1], len(self.usable)), np.nan)
        spread[..., self.usable] = values
        return spread

    def index_with(self, labels: Any, name: str | None) -> pd.MultiIndex:
        """The index (row, label). A table's own MultiIndex becomes one level of tuples."""
        codes, rows = pd.factorize(self.index.to_flat_index(), use_na_sentinel=False)
        return pd.MultiIndex(
            [pd.Index(rows, tupleize_cols=False), pd.Index(labels)],
            [np.repeat(codes, len(labels)), np.tile(np.arange(len(labels)), len(codes))],
            names=[self.index.name or "row", name],
        )


@dataclass(frozen=True, eq=False)
class Setting:
    """The target responses on some rows, given the rows' covariates and other responses."""

    model: Model
    params: Array
    targets: tuple[int, ...]
    rows: Rows
    deviations: Array  # of every response's score, which the conditional parametrization leaves above 1
    law: ScoreLaw | TruncatedLaw

    @classmethod
    def of(
        cls, model: Model, params: Array, targets: tuple[int, ...], given: tuple[int, ...], rows: Rows
    ) -> "Setting":
        size = len(model.margins)
        factor, deviations = np.eye(size)[..., None], np.ones((size, 1))
        if needs_copula(model, targets + given):
            copula = model.copula(params, rows)
            factor, deviations = copula.factor.reshape(size, size, -1), copula.deviations.reshape(size, -1)

        def scores(responses: tuple[int, ...], offset: int = 0) -> Array:
            return _scores(
                model, params, responses, rows.responses[list(responses)] + offset, rows, deviations
            )[0]

        ordinal = tuple(j for j in given if model.margins[j].is_ordinal)
        exact = tuple(j for j in given if j not in ordinal)
        law = ScoreLaw.of(factor, ordinal + targets, exact, scores(exact))
        truncated = TruncatedLaw(law, scores(ordinal, -1), scores(ordinal)) if ordinal else law
        return cls(model, params, targets, rows, deviations, truncated)

    def __getitem__(self, rows: Array) -> "Setting":
        deviations = self.deviations if self.deviations.shape[-1] == 1 else self.deviations[:, rows]
        return replace(self, rows=self.rows[rows], deviations=deviations, law=self.law[rows])

    def scores(self, responses: Array | None = None) -> tuple[Array, Array]:
        """The targets' standard normal scores, and the log Jacobian of the map to them."""
        responses = self.rows.responses[list(self.targets)] if responses is None else responses
        return _scores(self.model, self.params, self.targets, responses, self.rows, self.deviations)

    def log_density(self, responses: Array | None = None) -> Array:
        """An ordinal response contributes its level's probability."""
        responses = self.rows.responses[list(self.targets)] if responses is None else responses
        exact = np.array([not self.model.margins[j].is_ordinal for j in self.targets])
        z, log_jacobian = self.scores(responses)
        log_mass = self.law.log_mass(z if exact.all() else self.scores(responses - 1)[0], z, exact)
        return log_mass + np.where(np.isinf(log_mass), 0, log_jacobian)

    def normal_score(self) -> Array:
        """Of the single target, given the others.

        An ordinal level has that of the middle of its probability.
        """
        offsets = (0, 1) if self.model.margins[self.targets[0]].is_ordinal else (0,)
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

    def _repeated(self, repeats: int, scores_of: Callable[[ScoreLaw | TruncatedLaw, Array], Array]) -> Array:
        values = np.empty((len(self.targets), len(self.rows) * repeats))
        for span in spans(values.shape[1], 4 * CHUNK_ROWS):
            places = np.arange(span.start, span.stop)
            part = self[places // repeats]
            for place, (j, z) in enumerate(zip(self.targets, scores_of(part.law, places), strict=True)):
                own = self.params[self.model.slices[j]]
                values[place, span] = self.model.margins[j].response(own, z * part.deviations[j], part.rows)
        return values.reshape(len(self.targets), len(self.rows), repeats)

    def level_probabilities(self) -> Array:
        """Of the single, ordinal target, indexed [level, row]."""
        levels = range(self.model.margins[self.targets[0]].basis.order + 2)
        return np.exp([self.log_density(np.full((1, len(self.rows)), float(level))) for level in levels])

    def mean(self) -> Array:
        """The single target's mean, by Gauss-Legendre panels that follow both its law and its basis."""
        margin, count = self.model.margins[self.targets[0]], len(self.rows)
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
    model: Model, params: Array, which: tuple[int, ...], responses: Array, rows: Rows, deviations: Array
) -> tuple[Array, Array]:
    z, log_jacobian = np.empty_like(responses), np.zeros(len(rows))
    for place, j in enumerate(which):
        margin = model.margins[j]
        score, log_slope = margin.normal_score(params[model.slices[j]], responses[place], rows)
        z[place] = score / deviations[j]
        if not margin.is_ordinal:
            log_jacobian += log_slope - np.log(deviations[j])
    return z, log_jacobian


def needs_copula(model: Model, involved: tuple[int, ...]) -> bool:
    """One margin alone does not depend on Lambda, if it is the first or the parametrization is marginal."""
    return len(involved) > 1 or not (model.marginal or involved == (0,))
