"""The fast case: probit links, no scale terms and a constant Lambda.

The squared part of the loss sees the data only through the Gram matrix of the stacked features.
The log part is a sum of separate terms, one for each margin's slope.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from mctmstat.arrays import Array, weighted_gram
from mctmstat.likelihood.features import Features, chunk_rows, fits_in_cache, stack_places
from mctmstat.likelihood.interface import Expansion
from mctmstat.model.model import Model
from mctmstat.model.rows import Rows, Sums

# For each margin: slopes of the basis at some positions, and the weight at each position.
SlopeTables: TypeAlias = Iterable[tuple[Array, Array]]

BINS = 2048


@dataclass(frozen=True, eq=False)
class FastLikelihood:
    model: Model
    weight: float
    gram: Array  # a row and a column for each theta and beta
    log_jacobian: float
    slopes: Rows | SlopeTables  # rows, when the tables are too large to keep
    binned: SlopeTables | None = None

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "FastLikelihood":
        if fits_in_cache(model, rows):
            return cls.of_features(Features.of(model, rows), rows.weights)
        sums = rows.total(partial(_summarize, model), chunk_rows(model.lambdas.start))
        weight, gram, log_jacobian, bin_weights, bin_totals = sums
        binned = None if any(m.strata for m in model.margins) else _bin_tables(model, bin_weights, bin_totals)
        return cls(model, weight, _by_parameter(model, gram), log_jacobian, rows, binned)

    @classmethod
    def of_features(cls, features: Features, weights: Array) -> "FastLikelihood":
        gram = _by_parameter(features.model, weighted_gram(features.stack, weights))
        tables = [(part.slopes, weights) for part in features.margins]
        return cls(features.model, weights.sum(), gram, features.log_jacobian @ weights, tables)

    def sketch(self) -> "FastLikelihood | None":
        return None if self.binned is None else replace(self, slopes=self.binned, binned=None)

    @cached_property
    def _owners(self) -> Array:
        return np.repeat(np.arange(len(self.model.margins)), [m.size for m in self.model.margins])

    def _moments(self, params: Array) -> tuple[Array, Array]:
        """The weighted sums of features times scores, and of scores times scores."""
        coefficients = np.zeros((len(self.gram), len(self.model.margins)))
        coefficients[np.arange(len(self.gram)), self._owners] = params[: len(self.gram)]
        cross = self.gram @ coefficients
        return cross, coefficients.T @ cross

    def _over_slopes(self, function: Callable[[SlopeTables], Sums]) -> Sums:
        if isinstance(self.slopes, Rows):
            return self.slopes.total(lambda chunk: function(_exact_tables(self.model, chunk)))
        return function(self.slopes)

    def loss(self, params: Array) -> float:
        copula, (_, moments) = self.model.copula(params), self._moments(params)
        (log_part,) = self._over_slopes(partial(_log_part, self.model, params))
        squared_part = np.vdot(copula.precision, moments) / 2 - self.weight * copula.log_constant
        return float(squared_part + log_part - self.log_jacobian)

    def expand(self, params: Array) -> Expansion:
        model, owners, margins = self.model, self._owners, slice(len(self.gram))
        copula, (cross, moments) = model.copula(params), self._moments(params)
        log_part, log_gradient, log_hessian = self._over_slopes(partial(_expand_log_part, model, params))

        gradient, hessian = np.empty(model.size), np.empty((model.size, model.size))
        gradient[margins] = (cross * copula.precision[owners]).sum(axis=1) + log_gradient
        hessian[margins, margins] = self.gram * copula.precision[owners][:, owners] + log_hessian
        if model.dependence_terms:
            lambdas = model.lambdas
            gradient[lambdas] = copula.gradient(moments, self.weight)
            hessian[lambdas, lambdas] = copula.hessian(moments, self.weight)
            for j, place in enumerate(model.slices):
                hessian[lambdas, place] = copula.mixed_derivatives(j, cross[place].T)
            hessian[margins, lambdas] = hessian[lambdas, margins].T
        squared_part = np.vdot(copula.precision, moments) / 2 - self.weight * copula.log_constant
        return Expansion(float(squared_part + log_part - self.log_jacobian), gradient, hessian)


def _by_parameter(model: Model, gram: Array) -> Array:
    places = stack_places(model)
    return gram[places][:, places]


def _summarize(model: Model, rows: Rows) -> Sums:
    """The one pass that the squared part needs. It also bins each margin, for the sketch."""
    features, weights = Features.of(model, rows), rows.weights
    bin_weights, bin_totals = np.empty((2, len(model.margins), BINS + 2))
    for j, part in enumerate(features.margins):
        t = part.position.clip(0, 1)
        bins = np.ceil(t * BINS).astype(np.intp) + (t == 1)  # each tail has a bin of its own
        bin_weights[j] = np.bincount(bins, weights, BINS + 2)
        bin_totals[j] = np.bincount(bins, weights * t, BINS + 2)
    gram = weighted_gram(features.stack, weights)
    return weights.sum(), gram, features.log_jacobian @ weights, bin_weights, bin_totals


def _bin_tables(model: Model, bin_weights: Array, bin_totals: Array) -> SlopeTables:
    return [
        (margin.basis.slopes(totals[weights > 0] / weights[weights > 0]), weights[weights > 0])
        for margin, weights, totals in zip(model.margins, bin_weights, bin_totals, strict=True)
    ]


def _exact_tables(model: Model, rows: Rows) -> SlopeTables:
    for margin, y in zip(model.margins, rows.responses, strict=True):
        yield margin.stratified(margin.basis.slopes(margin.position(y)), rows), rows.weights


def _log_part(model: Model, params: Array, tables: SlopeTables) -> Sums:
    parts = zip(model.margins, model.slices, tables, strict=True)
    return (-sum(np.log(params[place][m.theta] @ slopes) @ weights for m, place, (slopes, weights) in parts),)


def _expand_log_part(model: Model, params: Array, tables: SlopeTables) -> Sums:
    size = model.lambdas.start
    loss, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
    for margin, place, (slopes, weights) in zip(model.margins, model.slices, tables, strict=True):
        theta = slice(place.start, place.start + margin.theta.stop)
        slope = params[theta] @ slopes
        ratio = weights / slope
        loss -= np.log(slope) @ weights
        gradient[theta] = -(slopes @ ratio)
        hessian[theta, theta] = (slopes * (ratio / slope)) @ slopes.T
    return loss, gradient, hessian
