"""A margin's part of each row's loss, and the chain rule from its normal score to its parameters."""

from functools import cached_property
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.likelihood.features import MarginFeatures
from mctmstat.margins.links import LINKS
from mctmstat.margins.margin import Margin


class MarginState:
    """One margin on one chunk, at parameters of shape (size,) or (replicates, size)."""

    def __init__(self, margin: Margin, features: MarginFeatures, params: Array) -> None:
        self.margin, self.features = margin, features
        theta = params[..., margin.theta]
        self.slope, self.curve = theta @ features.slopes, theta @ features.values
        if features.exact is not None:
            self.slope = np.where(features.exact, self.slope, 1)
        self.log_factor = params[..., margin.gamma] @ features.scale / 2 if margin.scale else 0.0
        self.factor = np.exp(self.log_factor)
        if margin.scale:
            self.curve *= self.factor
        self.h = self.curve - params[..., margin.beta] @ features.shift if margin.shift else self.curve
        self.is_probit = margin.link == "probit"
        scored: tuple[Array, Any] = (self.h, 0.0) if self.is_probit else LINKS[margin.link].score(self.h)
        self.z, self.log_link_slope = scored

    def _where_exact(self, values: Any) -> Any:
        """Only an exact response has a density, and with it the term log dz/dt."""
        return values if self.features.exact is None else values * self.features.exact

    @property
    def log_slope(self) -> Array:
        """log dz/dt."""
        return self._where_exact(self.log_link_slope + self.log_factor + np.log(self.slope))

    @cached_property
    def link_slope(self) -> Array:
        return np.exp(self.log_link_slope)

    @cached_property
    def _link_bends(self) -> tuple[Array, Array]:
        """The first two derivatives of log dz/dh."""
        first, second = LINKS[self.margin.link].log_density_derivatives(self.h)
        first = first + self.z * self.link_slope
        return first, second + self.link_slope * (self.link_slope + self.z * first)

    def by_h(self, pull: Array) -> Array:
        """d loss / dh, from the copula's d loss / dz."""
        return pull if self.is_probit else pull * self.link_slope - self._where_exact(self._link_bends[0])

    @cached_property
    def jacobian(self) -> Array:
        """dh / d parameters."""
        part = self.features
        values = part.values * self.factor if self.margin.scale else part.values
        return np.concatenate([values, -part.shift, part.scale * (self.curve / 2)])

    @property
    def score_jacobian(self) -> Array:
        """dz / d parameters."""
        return self.jacobian if self.is_probit else self.jacobian * self.link_slope

    def row_gradients(self, pull: Array) -> Array:
        gradients = self.jacobian * self.by_h(pull)
        gradients[self.margin.theta] -= self.features.slopes * self._where_exact(1 / self.slope)
        gradients[self.margin.gamma] -= self._where_exact(self.features.scale / 2)
        return gradients

    def gradient(self, pull: Array, weights: Array) -> Array:
        part, by_h = self.features, weights * self.by_h(pull)
        by_curve = by_h * self.factor if self.margin.scale else by_h
        blocks = [
            by_curve @ part.values.T - self._where_exact(weights / self.slope) @ part.slopes.T,
            -(by_h @ part.shift.T),
        ]
        if self.margin.scale:
            blocks.append((by_h * self.curve - self._where_exact(weights)) @ part.scale.T / 2)
        return np.concatenate(blocks, axis=-1)

    def own_hessian(self, pull: Array, weights: Array) -> Array:
        """The second derivatives that do not pass through the copula's curvature."""
        margin, part = self.margin, self.features
        theta, gamma = margin.theta, margin.gamma
        hessian = np.zeros((margin.size, margin.size))
        if not self.is_probit:
            first, second = self._link_bends
            bend = weights * (pull * self.link_slope * first - self._where_exact(second))
            hessian += (self.jacobian * bend) @ self.jacobian.T
        hessian[theta, theta] += (part.slopes * self._where_exact(weights / self.slope**2)) @ part.slopes.T
        if margin.scale:
            by_gamma = self.jacobian @ (part.scale * (weights * self.by_h(pull) / 2)).T
            hessian[theta, gamma] += by_gamma[theta]
            hessian[gamma, theta] += by_gamma[theta].T
            hessian[gamma, gamma] += by_gamma[gamma]
        return hessian
