"""A margin's part of each row's loss, and the chain rule from its normal score to its parameters.

At a position t on the support, with basis a(t), scale covariates s and shift covariates x,

    factor = exp(s'gamma / 2),   curve = factor * a(t)'theta,   h = curve - x'beta,   z = link score of h.

Under `scale_shift` the shift is part of the curve, which is then h. An offset is added to x'beta.

A row's loss is the copula's loss in z, less `log dz/dt = log dz/dh + log factor + log slope` if the response
is exact, where `slope` is the derivative of a(t)'theta. `by_z` is the copula's d loss / dz.
"""

from functools import cached_property
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.factored import Matrix, row_sums
from mctmstat.estimation.likelihood.features import MarginFeatures
from mctmstat.model.margins.links import LINKS
from mctmstat.model.margins.links.probit import Probit
from mctmstat.model.margins.margin import Margin


class MarginState:
    """One margin on one chunk, at parameters of shape `(size,)` or `(replicates, size)`.

    Values for each row, among them `z`, `by_z` and `weights`, are `(rows,)` or `(replicates, rows)` to match.
    The Jacobians, `row_gradients` and `direct_hessian` do not take replicates.
    """

    def __init__(self, margin: Margin, features: MarginFeatures, params: Array) -> None:
        self.margin = margin
        self.features = features
        theta = params[..., margin.theta]

        self.slope = theta @ features.slopes
        if features.exact is not None:  # the other rows have no density, and get a harmless slope
            self.slope = np.where(features.exact, self.slope, 1)

        self.curve = theta @ features.values
        shift: Array | None = features.offset
        if margin.shift:
            estimated = params[..., margin.beta] @ features.shift
            shift = estimated if shift is None else estimated + shift
        if margin.scale_shift and shift is not None:
            self.curve -= shift
            shift = None

        self.log_factor: Array | float = 0.0
        self.factor: Array | float = 1.0
        self.is_scaled = bool(margin.scale) or features.scale_offset is not None
        if self.is_scaled:
            self.log_factor = params[..., margin.gamma] @ features.scale / 2
            if features.scale_offset is not None:
                self.log_factor = self.log_factor + features.scale_offset / 2
            self.factor = np.exp(self.log_factor)
            self.curve *= self.factor

        self.h = self.curve if shift is None else self.curve - shift

        self.is_probit = isinstance(LINKS[margin.link], Probit)
        self.z: Array = self.h
        self.log_link_slope: Array | float = 0.0  # log dz/dh
        if not self.is_probit:
            self.z, self.log_link_slope = LINKS[margin.link].score(self.h)

    def _where_exact(self, values: Any) -> Any:
        """The values, zeroed in inexact rows: only an exact response has a density, and so a log dz/dt."""
        if self.features.exact is None:
            return values
        return values * self.features.exact

    def _times_factor(self, values: Array) -> Array:
        """The values times the scale factor, at no cost where there is none."""
        if self.is_scaled:
            return values * self.factor
        return values

    def _times_shift_factor(self, values: Array) -> Array:
        """The values times the scale factor, if that multiplies the shift."""
        return values * self.factor if self.margin.scale_shift else values

    @property
    def log_slope(self) -> Array:
        """log dz/dt."""
        return self._where_exact(self.log_link_slope + self.log_factor + np.log(self.slope))

    @cached_property
    def link_slope(self) -> Array:
        """dz/dh."""
        return np.exp(self.log_link_slope)

    @cached_property
    def _link_derivatives(self) -> tuple[Array, Array]:
        """The first two derivatives in h of log dz/dh, which is log F'(h) - log phi(z) for the link's F."""
        density_first, density_second = LINKS[self.margin.link].log_density_derivatives(self.h)
        first = density_first + self.z * self.link_slope
        second = density_second + self.link_slope * (self.link_slope + self.z * first)
        return first, second

    def by_h(self, by_z: Array) -> Array:
        """d loss / dh, from the copula's d loss / dz."""
        if self.is_probit:
            return by_z
        first, _ = self._link_derivatives
        return by_z * self.link_slope - self._where_exact(first)

    @cached_property
    def jacobian(self) -> Array:
        """dh / d parameters, `(size, rows)`."""
        features = self.features
        if not (self.margin.shift or self.is_scaled):
            return features.values
        by_theta = self._times_factor(features.values)
        by_beta = -self._times_shift_factor(features.shift)
        by_gamma = features.scale * (self.curve / 2)
        return np.concatenate([by_theta, by_beta, by_gamma])

    @property
    def score_jacobian(self) -> Array:
        """dz / d parameters, `(size, rows)`."""
        if self.is_probit:
            return self.jacobian
        return self.jacobian * self.link_slope

    def row_gradients(self, by_z: Array, out: Array | None = None) -> Array:
        """The gradient of each row's loss, `(size, rows)`."""
        gradients = np.multiply(self.jacobian, self.by_h(by_z), out=out)
        # The terms -log slope and -log factor do not pass through h.
        gradients[self.margin.theta] -= self.features.slopes * self._where_exact(1 / self.slope)
        if self.margin.scale:
            gradients[self.margin.gamma] -= self._where_exact(self.features.scale / 2)
        return gradients

    def factored_gradients(self, by_z: Array) -> list[Matrix]:
        """The blocks of `row_gradients`, in the form that the features have."""
        features = self.features
        by_h = self.by_h(by_z)
        return [
            features.values * self._times_factor(by_h) - features.slopes * self._where_exact(1 / self.slope),
            features.shift * -self._times_shift_factor(by_h),
            features.scale * ((by_h * self.curve - self._where_exact(1)) / 2),
        ]

    def gradient(self, by_z: Array, weights: Array) -> Array:
        """The weighted sum of the rows' gradients, in the shape of the parameters."""
        features = self.features
        by_h = weights * self.by_h(by_z)
        through_curve = row_sums(features.values, self._times_factor(by_h))
        through_slope = row_sums(features.slopes, self._where_exact(weights / self.slope))
        by_theta = through_curve - through_slope
        by_beta = -row_sums(features.shift, self._times_shift_factor(by_h))
        if not self.margin.scale:
            return np.concatenate([by_theta, by_beta], axis=-1)
        by_log_factor = by_h * self.curve - self._where_exact(weights)
        by_gamma = row_sums(features.scale, by_log_factor) / 2
        return np.concatenate([by_theta, by_beta, by_gamma], axis=-1)

    def direct_hessian(self, by_z: Array, weights: Array) -> Array:
        """The second derivatives `(size, size)` that do not pass through the copula's curvature."""
        features = self.features
        theta = self.margin.theta
        gamma = self.margin.gamma
        hessian = np.zeros((self.margin.size, self.margin.size))

        # A link other than the probit makes both z and log dz/dh nonlinear in h.
        if not self.is_probit:
            first, second = self._link_derivatives
            curvature = weights * (by_z * self.link_slope * first - self._where_exact(second))
            hessian += (self.jacobian * curvature) @ self.jacobian.T

        # The curvature of -log slope.
        if not self.margin.is_discrete:
            slope_weights = self._where_exact(weights / self.slope**2)
            hessian[theta, theta] += (features.slopes * slope_weights) @ features.slopes.T

        # With a scale, h is not linear: its derivatives in gamma and what it scales grow with the factor.
        if self.margin.scale:
            weighted_scale = features.scale * (weights * self.by_h(by_z) / 2)
            with_gamma = self.jacobian @ weighted_scale.T
            scaled = self.margin.scaled
            hessian[scaled, gamma] += with_gamma[scaled]
            hessian[gamma, scaled] += with_gamma[scaled].T
            hessian[gamma, gamma] += with_gamma[gamma]
        return hessian
