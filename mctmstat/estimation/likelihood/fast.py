"""The fast case: probit links, no scale terms and a constant Lambda.

The squared part of the loss sees the data only through the Gram matrix of the stacked features.
The log part is a sum of separate terms, one for each margin's slope.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.factored import Gram
from mctmstat.core.rows import AnyRows, Rows, Sums
from mctmstat.estimation.likelihood.binning import bin_moments, gauss_rule, rule_error
from mctmstat.estimation.likelihood.features import (
    Features,
    can_keep_features,
    factored_stack_at,
    gram_chunk_rows,
    pays_to_factor,
    stack_at,
    stack_places,
)
from mctmstat.estimation.likelihood.general import LEAST_SKETCH_SAVING, SKETCH_ROWS_PER_PARAMETER
from mctmstat.estimation.likelihood.interface import Expansion
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.gaussian.lambda_matrix import Lambda
from mctmstat.model.model import Model

# For each margin: slopes of the basis at some positions, (thetas, positions), and weights, (positions,).
SlopeTables: TypeAlias = Iterable[tuple[Array, Array]]

BINNED_ROWS = 20_000  # from here on, bins are much fewer than rows
BINNING_TOLERANCE = 1e-11  # in log-likelihood for each unit of weight


class Totals(NamedTuple):
    """What the likelihood keeps of the rows. With neither `slopes` nor `rules`, it must read them again."""

    weight: float
    gram: Array  # of `Features.stack`
    log_jacobian: float
    slopes: SlopeTables | None = None  # at every row
    rules: list[tuple[Array, Array]] | None = None  # each margin's `gauss_rule`: positions and weights


@dataclass(frozen=True, eq=False)
class FastLikelihood:
    """The loss and its derivatives at parameters `(size,)`, mostly from one pass over the rows."""

    model: Model
    rows: AnyRows
    features: Features | None = None  # of these rows, if they are at hand
    trusts_bins: bool = False  # use the bins whatever their error, as a sketch does

    @cached_property
    def totals(self) -> Totals:
        """The sums from the one pass over the rows."""
        if isinstance(self.rows, Rows):
            if self.features:
                return _totals_with_slopes(self.features, self.rows.weights)
            if len(self.rows) < BINNED_ROWS and can_keep_features(self.model, self.rows):
                return _totals_with_slopes(Features.of(self.model, self.rows), self.rows.weights)
        return _totals_with_bins(self.model, self.rows)

    @property
    def weight(self) -> float:
        return self.totals.weight

    @cached_property
    def gram(self) -> Array:
        """The Gram matrix, with a row and a column for each theta and beta."""
        places = stack_places(self.model)
        if np.array_equal(places, np.arange(len(self.totals.gram))):
            return self.totals.gram
        return self.totals.gram[places][:, places]

    def with_model(self, model: Model) -> "FastLikelihood":
        """The likelihood of a model that differs only in its penalty or start, without another pass."""
        other = replace(self, model=model)
        vars(other)["totals"] = self.totals
        return other

    def binned(self) -> "FastLikelihood":
        """The likelihood that takes any bins for the rows, whatever their error."""
        binned = replace(self, trusts_bins=True)
        vars(binned)["totals"] = self.totals  # fills the cache, which saves a second pass
        return binned

    def sketch(self) -> "FastLikelihood | None":
        """On large data, a cheap likelihood with nearly this optimum: the bins, or else a subsample."""
        if self.totals.rules:
            return self.binned()
        size = max(BINNED_ROWS // 2, SKETCH_ROWS_PER_PARAMETER * self.model.size)
        if len(self.rows) > LEAST_SKETCH_SAVING * size:
            return FastLikelihood(self.model, self.rows.thinned(size))
        return None

    @cached_property
    def _binned_tables(self) -> list[tuple[Array, Array]]:
        """The `SlopeTables` at the points that stand for the bins. Empty if there are no bins."""
        if not self.totals.rules:
            return []
        tables = []
        for margin, (positions, weights) in zip(self.model.margins, self.totals.rules, strict=True):
            tables.append((margin.basis.slopes(positions.ravel()), weights.ravel()))
        return tables

    @cached_property
    def _distinct_tables(self) -> list[tuple[Array, Array]]:
        """The `SlopeTables` at the distinct values of rounded data with masses. Empty if those are many."""
        if not (isinstance(self.rows, Rows) and self.totals.rules and self.model.massed):
            return []
        tables = []
        for margin, y in zip(self.model.margins, self.rows.responses, strict=True):
            places, values = pd.factorize(y)
            if len(values) > BINNED_ROWS:
                return []
            tables.append(
                (margin.basis.slopes(margin.position(values)), np.bincount(places, self.rows.weights))
            )
        return tables

    def _bins_suffice(self, params: Array) -> bool:
        """Whether there are bins, and they may stand for the rows at these parameters."""
        if not self._binned_tables:
            return False
        if self.trusts_bins:
            return True
        model = self.model
        errors = []
        for margin, place, table in zip(model.margins, model.slices, self._binned_tables, strict=True):
            slopes, weights = table
            slope = params[place][margin.theta] @ slopes
            errors.append(rule_error(slope.reshape(2, -1), weights.reshape(2, -1)))
        too_rough = sum(errors) > BINNING_TOLERANCE * self.weight  # false for NaN, which no pass would mend
        return not too_rough

    def _over_slopes(self, function: Callable[[Model, Array, SlopeTables], Sums], params: Array) -> Sums:
        """Apply a function to the slopes: kept, binned where that is as good, or else row by row."""
        model = self.model  # a pass's function must not hold `self`, and with it the rows
        on_tables = partial(function, model, params)
        if self.totals.slopes is not None:
            return on_tables(self.totals.slopes)
        if self._bins_suffice(params):
            return on_tables(self._binned_tables)
        if self._distinct_tables:
            return on_tables(self._distinct_tables)
        return self.rows.total(lambda chunk: on_tables(_exact_tables(model, chunk)))

    @cached_property
    def owners(self) -> Array:
        """The margin that each theta and beta belongs to, `(margins_size,)`."""
        sizes = [margin.size for margin in self.model.margins]
        return np.repeat(np.arange(len(sizes)), sizes)

    def moments(self, params: Array) -> tuple[Array, Array]:
        """The weighted sums of features times scores, and of scores times scores.

        They are `(margins_size, responses)` and `(responses, responses)`.
        """
        size = len(self.gram)
        coefficients = np.zeros((size, len(self.model.margins)))  # a column gives one margin's score
        coefficients[np.arange(size), self.owners] = params[:size]
        cross = self.gram @ coefficients
        return cross, coefficients.T @ cross

    def log_part(self, params: Array) -> float:
        return float(self._over_slopes(_log_part, params)[0])

    def expand_log_part(self, params: Array) -> Expansion:
        """The log part, with its derivatives in the margins' parameters."""
        return Expansion(*self._over_slopes(_expand_log_part, params))

    def _lambda(self, params: Array) -> Lambda:
        assert isinstance(self.model.family, Gaussian)
        return self.model.family.at(params[self.model.family_slice])

    def _whole_loss(self, copula: Lambda, moments: Array, log_part: float) -> float:
        """The squared part, from the scores' second moments, plus the log part and the constants."""
        squared_part = np.vdot(copula.precision, moments) / 2 - self.weight * copula.log_constant
        return float(squared_part + log_part - self.totals.log_jacobian)

    def loss(self, params: Array) -> float:
        copula = self._lambda(params)
        _, moments = self.moments(params)
        loss = self._whole_loss(copula, moments, self.log_part(params))
        penalty = self.model.penalty(params)
        return loss if penalty is None else loss + self.weight * float(penalty.value)

    def expand(self, params: Array) -> Expansion:
        model = self.model
        copula = self._lambda(params)
        cross, moments = self.moments(params)
        log_part, log_gradient, log_hessian = self.expand_log_part(params)
        gradient = np.empty(model.size)
        hessian = np.empty((model.size, model.size))

        margins = slice(len(self.gram))
        owners = self.owners
        gradient[margins] = (cross * copula.precision[owners]).sum(axis=1) + log_gradient
        hessian[margins, margins] = log_hessian
        for j, place in enumerate(model.slices):
            hessian[place, margins] += self.gram[place] * copula.precision[j, owners]

        if model.family.n_parameters:
            lambdas = model.family_slice
            gradient[lambdas] = copula.gradient(moments, self.weight)
            hessian[lambdas, lambdas] = copula.hessian(moments, self.weight)
            for j, place in enumerate(model.slices):
                hessian[lambdas, place] = copula.mixed_derivatives(j, cross[place].T)
            hessian[margins, lambdas] = hessian[lambdas, margins].T
        loss = self._whole_loss(copula, moments, log_part)
        penalty = model.penalty(params)
        if penalty is not None:
            loss += self.weight * float(penalty.value)
            gradient += self.weight * penalty.gradient()
            hessian += self.weight * penalty.hessian()
        return Expansion(loss, gradient, hessian)


def _totals_with_slopes(features: Features, weights: Array) -> Totals:
    """The totals of rows that are few enough to keep all their slopes."""
    gram = weighted_gram(features.stack, weights)
    log_jacobian = float(features.log_jacobian @ weights)
    slopes = [(part.slopes, weights) for part in features.margins]
    return Totals(weights.sum(), gram, log_jacobian, slopes=slopes)


def _totals_with_bins(model: Model, rows: AnyRows) -> Totals:
    """The totals of any rows, chunk by chunk, with bins in place of their slopes."""
    size = gram_chunk_rows(model, model.margins_size, len(rows))
    weight, products, log_jacobian, moments = rows.total(partial(_summarize, model), size)
    gram = products.matrix()
    if any(margin.strata for margin in model.margins):  # a slope then depends on more than the position
        return Totals(weight, gram, log_jacobian)
    rules = [gauss_rule(margin_moments) for margin_moments in moments]
    return Totals(weight, gram, log_jacobian, rules=rules)


def _summarize(model: Model, rows: Rows) -> Sums:
    """One chunk's weight, `Gram`, log Jacobian, and `bin_moments` for each margin."""
    weights = rows.weights
    positions = []
    log_jacobian = 0.0
    for margin, y in zip(model.margins, rows.responses, strict=True):
        positions.append(margin.position(y))
        log_jacobian += margin.total_log_position_slope(y, weights)
    moments = np.array([bin_moments(t, weights) for t in positions])
    stack = (factored_stack_at if pays_to_factor(model) else stack_at)(model, rows, positions)
    return weights.sum(), Gram.of(stack, weights), log_jacobian, moments


def _exact_tables(model: Model, rows: Rows) -> SlopeTables:
    """The slopes at every row, computed for one margin at a time."""
    for margin, y in zip(model.margins, rows.responses, strict=True):
        yield margin.stratified(margin.basis.slopes(margin.position(y)), rows), rows.weights


def _log_part(model: Model, params: Array, tables: SlopeTables) -> Sums:
    """Minus the weighted sum of all margins' log slopes."""
    total = 0.0
    for margin, place, (slopes, weights) in zip(model.margins, model.slices, tables, strict=True):
        theta = params[place][margin.theta]
        total += np.log(theta @ slopes) @ weights
    return (-total,)


def _expand_log_part(model: Model, params: Array, tables: SlopeTables) -> Sums:
    """The log part, with its gradient `(margins_size,)` and Hessian `(margins_size, margins_size)`."""
    size = model.margins_size
    loss = 0.0
    gradient = np.zeros(size)
    hessian = np.zeros((size, size))
    for margin, place, (slopes, weights) in zip(model.margins, model.slices, tables, strict=True):
        theta = slice(place.start, place.start + margin.theta.stop)
        slope = params[theta] @ slopes
        ratio = weights / slope
        loss -= np.log(slope) @ weights
        gradient[theta] = -(slopes @ ratio)
        hessian[theta, theta] = (slopes * (ratio / slope)) @ slopes.T
    return loss, gradient, hessian
