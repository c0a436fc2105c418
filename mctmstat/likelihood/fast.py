"""The fast case: probit links, no scale terms and a constant Lambda.

The squared part of the loss sees the data only through the Gram matrix of the stacked features.
The log part is a sum of separate terms, one for each margin's slope.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.dependence.gaussian import Gaussian
from mctmstat.dependence.lambda_matrix import Lambda
from mctmstat.likelihood.binning import bin_moments, gauss_rule, rule_error
from mctmstat.likelihood.features import Features, chunk_rows, fits_in_cache, stack_places
from mctmstat.likelihood.interface import Expansion
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows, Rows, Sums

# For each margin: slopes of the basis at some positions, and the weight at each position.
SlopeTables: TypeAlias = Iterable[tuple[Array, Array]]

BINNED_ROWS = 20_000  # from here on, bins are much fewer than rows
BINNING_TOLERANCE = 1e-11  # in log-likelihood for each unit of weight


class Totals(NamedTuple):
    weight: float
    gram: Array  # of `Features.stack`
    log_jacobian: float
    slopes: SlopeTables | None = None  # exact
    rules: list[tuple[Array, Array]] | None = None  # binned: positions and weights


@dataclass(frozen=True, eq=False)
class FastLikelihood:
    model: Model
    rows: AnyRows
    features: Features | None = None  # of these rows, if they are at hand
    trusts_bins: bool = False

    @cached_property
    def totals(self) -> Totals:
        """The one pass over the rows."""
        model, rows = self.model, self.rows
        if isinstance(rows, Rows) and (
            self.features or (len(rows) < BINNED_ROWS and fits_in_cache(model, rows))
        ):
            features, weights = self.features or Features.of(model, rows), rows.weights
            slopes = [(part.slopes, weights) for part in features.margins]
            return Totals(
                weights.sum(),
                weighted_gram(features.stack, weights),
                float(features.log_jacobian @ weights),
                slopes,
            )
        weight, gram, log_jacobian, moments = rows.total(
            partial(_summarize, model), chunk_rows(model.margins_size)
        )
        stratified = any(margin.strata for margin in model.margins)
        return Totals(
            weight, gram, log_jacobian, None, None if stratified else [gauss_rule(own) for own in moments]
        )

    @property
    def weight(self) -> float:
        return self.totals.weight

    @cached_property
    def gram(self) -> Array:
        """With a row and a column for each theta and beta."""
        places = stack_places(self.model)
        return self.totals.gram[places][:, places]

    def sketch(self) -> "FastLikelihood | None":
        """On large data, a cheap likelihood with nearly this optimum: the bins, or else a subsample."""
        if self.totals.rules:
            binned = replace(self, trusts_bins=True)
            vars(binned)["totals"] = self.totals
            return binned
        size = max(BINNED_ROWS // 2, 50 * self.model.size)
        return FastLikelihood(self.model, self.rows.thinned(size)) if len(self.rows) > 4 * size else None

    @cached_property
    def _binned(self) -> list[tuple[Array, Array]]:
        rules = zip(self.model.margins, self.totals.rules or (), strict=False)
        return [
            (margin.basis.slopes(positions.ravel()), weights.ravel())
            for margin, (positions, weights) in rules
        ]

    def _over_slopes(self, function: Callable[[Model, Array, SlopeTables], Sums], params: Array) -> Sums:
        """Apply a function to the slopes: kept, binned where that is as good, or else row by row."""
        model, exact = self.model, partial(function, self.model, params)
        if self.totals.slopes is not None:
            return exact(self.totals.slopes)
        errors = (
            rule_error((params[place][margin.theta] @ slopes).reshape(2, -1), weights.reshape(2, -1))
            for margin, place, (slopes, weights) in zip(
                model.margins, model.slices, self._binned, strict=False
            )
        )
        if self._binned and (self.trusts_bins or not sum(errors) > BINNING_TOLERANCE * self.weight):
            return exact(self._binned)
        return self.rows.total(lambda chunk: exact(_exact_tables(model, chunk)))

    @cached_property
    def _owners(self) -> Array:
        return np.repeat(np.arange(len(self.model.margins)), [m.size for m in self.model.margins])

    def _moments(self, params: Array) -> tuple[Array, Array]:
        """The weighted sums of features times scores, and of scores times scores."""
        coefficients = np.zeros((len(self.gram), len(self.model.margins)))
        coefficients[np.arange(len(self.gram)), self._owners] = params[: len(self.gram)]
        cross = self.gram @ coefficients
        return cross, coefficients.T @ cross

    def _lambda(self, params: Array) -> Lambda:
        assert isinstance(self.model.family, Gaussian)
        return self.model.family.at(params[self.model.family_slice])

    def loss(self, params: Array) -> float:
        copula, (_, moments) = self._lambda(params), self._moments(params)
        (log_part,) = self._over_slopes(_log_part, params)
        squared_part = np.vdot(copula.precision, moments) / 2 - self.weight * copula.log_constant
        return float(squared_part + log_part - self.totals.log_jacobian)

    def expand(self, params: Array) -> Expansion:
        model, owners, margins = self.model, self._owners, slice(len(self.gram))
        copula, (cross, moments) = self._lambda(params), self._moments(params)
        log_part, log_gradient, log_hessian = self._over_slopes(_expand_log_part, params)

        gradient, hessian = np.empty(model.size), np.empty((model.size, model.size))
        gradient[margins] = (cross * copula.precision[owners]).sum(axis=1) + log_gradient
        hessian[margins, margins] = self.gram * copula.precision[owners][:, owners] + log_hessian
        if model.family.n_parameters:
            lambdas = model.family_slice
            gradient[lambdas] = copula.gradient(moments, self.weight)
            hessian[lambdas, lambdas] = copula.hessian(moments, self.weight)
            for j, place in enumerate(model.slices):
                hessian[lambdas, place] = copula.mixed_derivatives(j, cross[place].T)
            hessian[margins, lambdas] = hessian[lambdas, margins].T
        squared_part = np.vdot(copula.precision, moments) / 2 - self.weight * copula.log_constant
        return Expansion(float(squared_part + log_part - self.totals.log_jacobian), gradient, hessian)


def _summarize(model: Model, rows: Rows) -> Sums:
    features, weights = Features.of(model, rows), rows.weights
    moments = np.array([bin_moments(part.position, weights) for part in features.margins])
    return weights.sum(), weighted_gram(features.stack, weights), features.log_jacobian @ weights, moments


def _exact_tables(model: Model, rows: Rows) -> SlopeTables:
    for margin, y in zip(model.margins, rows.responses, strict=True):
        yield margin.stratified(margin.basis.slopes(margin.position(y)), rows), rows.weights


def _log_part(model: Model, params: Array, tables: SlopeTables) -> Sums:
    parts = zip(model.margins, model.slices, tables, strict=True)
    return (-sum(np.log(params[place][m.theta] @ slopes) @ weights for m, place, (slopes, weights) in parts),)


def _expand_log_part(model: Model, params: Array, tables: SlopeTables) -> Sums:
    size = model.margins_size
    loss, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
    for margin, place, (slopes, weights) in zip(model.margins, model.slices, tables, strict=True):
        theta = slice(place.start, place.start + margin.theta.stop)
        slope = params[theta] @ slopes
        ratio = weights / slope
        loss -= np.log(slope) @ weights
        gradient[theta] = -(slopes @ ratio)
        hessian[theta, theta] = (slopes * (ratio / slope)) @ slopes.T
    return loss, gradient, hessian
