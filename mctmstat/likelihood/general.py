"""The general case: any link, scale terms, Lambda(x), and responses that are not exact."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from mctmstat.common.arrays import Array
from mctmstat.likelihood.exact import ExactState
from mctmstat.likelihood.features import Features, chunk_rows, fits_in_cache
from mctmstat.likelihood.inexact import InexactState
from mctmstat.likelihood.interface import Expansion
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows, Rows, Sums, add_up

SKETCH_ROWS = 10_000

State = ExactState | InexactState


def state(features: Features, params: Array) -> State:
    """The model on one chunk. Only `gradient` also takes a batch of parameters and weights."""
    return InexactState(features, params) if features.model.inexact else ExactState(features, params)


@dataclass(frozen=True, eq=False)
class GeneralLikelihood:
    model: Model
    rows: AnyRows

    @property
    def weight(self) -> float:
        return self.rows.weight

    @cached_property
    def _kept(self) -> list[Features] | None:
        if isinstance(self.rows, Rows) and fits_in_cache(self.model, self.rows):
            return [
                Features.of(self.model, chunk) for chunk in self.rows.chunks(hessian_chunk_rows(self.model))
            ]
        return None

    def sketch(self) -> "GeneralLikelihood | None":
        """On large data, a cheap likelihood whose optimum lies near this one's."""
        size = max(SKETCH_ROWS, 50 * self.model.size)
        return GeneralLikelihood(self.model, self.rows.thinned(size)) if len(self.rows) > 4 * size else None

    def _total(self, function: Callable[[Array, Features], Sums], params: Array) -> Sums:
        model = self.model
        if self._kept is None:
            return self.rows.total(
                lambda chunk: function(params, Features.of(model, chunk)), hessian_chunk_rows(model)
            )
        return add_up(map(partial(function, params), self._kept))

    def loss(self, params: Array) -> float:
        return float(self._total(_loss, params)[0])

    def expand(self, params: Array) -> Expansion:
        return Expansion(*self._total(_expansion, params))


def _loss(params: Array, features: Features) -> Sums:
    return (state(features, params).row_losses() @ features.rows.weights,)


def _expansion(params: Array, features: Features) -> Sums:
    here, weights = state(features, params), features.rows.weights
    return here.row_losses() @ weights, here.gradient(weights), here.hessian(weights)


def hessian_chunk_rows(model: Model) -> int:
    size, entries = len(model.margins), model.family.n_pairs
    if model.inexact:  # a gradient for each direction
        return chunk_rows(
            model.size + (2 * size + entries) * (3 * size**2 if model.family.covariates else size)
        )
    return chunk_rows(model.margins_size + (4 * entries**2 + model.size if model.family.covariates else 0))
