"""The general case: any link, scale terms, Lambda(x), and responses that are not exact."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.factored import Factored, Matrix, Piece
from mctmstat.core.rows import CHUNK_ROWS, AnyRows, Rows, Sums, add_up
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.estimation.likelihood.exact import ExactState
from mctmstat.estimation.likelihood.features import Features, can_keep_features, chunk_rows, pays_to_factor
from mctmstat.estimation.likelihood.imputed import ImputedState
from mctmstat.estimation.likelihood.inexact import InexactState
from mctmstat.estimation.likelihood.interface import Expansion
from mctmstat.estimation.likelihood.truncated import TruncatedState
from mctmstat.model.copulas.mass import Penalty
from mctmstat.model.model import Model

# A sketch is a subsample of an eighth of the rows within these limits, or of more for a wide model.
LEAST_SKETCH_ROWS = 4_000
SKETCH_ROWS = 10_000
SKETCH_ROWS_PER_PARAMETER = 50
LEAST_SKETCH_SAVING = 4  # it pays only if the data has more than so many times its rows

PlainState = ExactState | InexactState


@dataclass(frozen=True, eq=False)
class PenalizedState:
    """A state in which every row bears its share of a penalty, so that no sum over rows can forget it."""

    plain: PlainState
    penalty: Penalty

    def row_losses(self) -> Array:
        return self.plain.row_losses() + self.penalty.value[..., None]

    def row_gradients(self) -> Array:
        gradients = self.plain.row_gradients()
        gradients += self.penalty.gradient()[:, None]
        return gradients

    def gradient(self, weights: Array) -> Array:
        return self.plain.gradient(weights) + weights.sum(axis=-1, keepdims=True) * self.penalty.gradient()

    def hessian(self, weights: Array) -> Array:
        return self.plain.hessian(weights) + weights.sum() * self.penalty.hessian()


def plain_state(features: Features, params: Array) -> PlainState:
    """As `state`, without any penalty."""
    if features.at_entry:
        return TruncatedState(features, params)
    if features.model.cuts:
        return ImputedState(features, params)
    if features.model.inexact:
        return InexactState(features, params)
    return ExactState(features, params)


def state(features: Features, params: Array) -> PlainState | PenalizedState:
    """The model on one chunk. `row_losses` and `gradient` also take a batch of parameters and weights."""
    return with_penalty(plain_state(features, params), params)


def with_penalty(plain: PlainState, params: Array) -> PlainState | PenalizedState:
    penalty = plain.model.penalty(params)
    return plain if penalty is None else PenalizedState(plain, penalty)


def state_and_gradients(model: Model, params: Array, rows: Rows) -> tuple[PlainState, Matrix]:
    """The state without any penalty, and the rows' gradients with it, (size, rows) and perhaps `Factored`."""
    factored = pays_to_factor(model) and not model.inexact
    plain = plain_state(Features.of(model, rows, factored), params)
    if not (factored and isinstance(plain, ExactState)):
        return plain, with_penalty(plain, params).row_gradients()
    gradients = Factored.of(plain.factored_gradients())
    if (penalty := model.penalty(params)) is not None:
        gradients = Factored((*gradients.pieces, Piece(np.ones((1, len(rows))), penalty.gradient()[:, None])))
    return plain, gradients


@dataclass(frozen=True, eq=False)
class GeneralLikelihood:
    """The loss and its derivatives at parameters `(size,)`, each from a pass over the rows."""

    model: Model
    rows: AnyRows

    @property
    def weight(self) -> float:
        return self.rows.weight

    @cached_property
    def _kept_features(self) -> list[Features] | None:
        """Each chunk's features. None if the rows are in a source, or too many."""
        if isinstance(self.rows, Rows) and can_keep_features(self.model, self.rows):
            chunks = self.rows.chunks(hessian_chunk_rows(self.model))
            return [Features.of(self.model, chunk) for chunk in chunks]
        return None

    def with_model(self, model: Model) -> "GeneralLikelihood":
        """The likelihood of a model that differs only in its penalty or start, with the same features."""
        other = replace(self, model=model)
        if self._kept_features is not None:
            vars(other)["_kept_features"] = [replace(part, model=model) for part in self._kept_features]
        return other

    def sketch(self) -> "GeneralLikelihood | None":
        """On large data, a cheap likelihood whose optimum lies near this one's."""
        size = int(np.clip(len(self.rows) // 8, LEAST_SKETCH_ROWS, SKETCH_ROWS))
        size = max(size, SKETCH_ROWS_PER_PARAMETER * self.model.size)
        if len(self.rows) > LEAST_SKETCH_SAVING * size:
            return GeneralLikelihood(self.model, self.rows.thinned(size))
        return None

    def _total(
        self, function: Callable[[Array, Features], Sums], params: Array, factored: bool = False
    ) -> Sums:
        """Add up a function of the parameters and each chunk's features."""
        on_features = partial(function, params)
        if self._kept_features is not None:
            return add_up(map(on_features, self._kept_features))
        model = self.model  # a pass's function must not hold `self`, and with it the rows
        size = _slope_chunk_rows(model) if factored else hessian_chunk_rows(model)
        return self.rows.total(lambda chunk: on_features(Features.of(model, chunk, factored)), size)

    def loss(self, params: Array) -> float:
        return float(self._total(_loss, params, factored=True)[0])

    def slope(self, params: Array) -> tuple[float, Array]:
        """The loss and its gradient."""
        loss, gradient = self._total(_slope, params, factored=True)
        return float(loss), gradient

    def expand(self, params: Array) -> Expansion:
        return Expansion(*self._total(_expansion, params))

    def hessian(self, params: Array) -> Array:
        return self._total(_hessian, params)[0]


def _loss(params: Array, features: Features) -> Sums:
    return (state(features, params).row_losses() @ features.rows.weights,)


def _slope(params: Array, features: Features) -> Sums:
    here = state(features, params)
    weights = features.rows.weights
    return here.row_losses() @ weights, here.gradient(weights)


def _hessian(params: Array, features: Features) -> Sums:
    return (state(features, params).hessian(features.rows.weights),)


def _expansion(params: Array, features: Features) -> Sums:
    here = state(features, params)
    weights = features.rows.weights
    return here.row_losses() @ weights, here.gradient(weights), here.hessian(weights)


def _slope_chunk_rows(model: Model) -> int:
    """Inexact rows cost time for each pattern in each chunk, so without a Hessian theirs are longer."""
    if model.inexact and not model.family.covariates and not model.cuts:
        return max(min(rows_at_a_time(model.margins_size), 4 * CHUNK_ROWS), hessian_chunk_rows(model))
    return hessian_chunk_rows(model)


def hessian_chunk_rows(model: Model) -> int:
    """A chunk size that bounds the memory of the Hessian, from a rough count of its numbers for each row."""
    n_responses = len(model.margins)
    n_pairs = model.family.n_pairs
    if model.inexact:  # a gradient for each direction of differencing: the scores, the widths and Lambda
        directions = 2 * n_responses + n_pairs
        per_direction = 3 * n_responses**2 if model.family.covariates else n_responses
        return chunk_rows(model.size + directions * per_direction)
    numbers = model.margins_size
    if model.family.covariates:  # each row has different second derivatives in Lambda
        numbers += 4 * n_pairs**2 + model.size
    return chunk_rows(numbers)
