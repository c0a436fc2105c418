"""A row's loss under the t copula: of exact or inexact scores at a given df, and df's part in any loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.core.arrays import Array, spans, weighted_gram
from mctmstat.core.normal.matrices import diagonal
from mctmstat.core.normal.mixed_mass import Observed
from mctmstat.core.sizes import CACHE_BUDGET, rows_at_a_time
from mctmstat.core.student.mixed_mass import Conditioned, log_kernel
from mctmstat.core.student.variables import Variables, log_unit_of
from mctmstat.model.copulas.gaussian.exact_mass import GaussianMass
from mctmstat.model.copulas.mass import Mass, SecondOrder

# The step of differences in eta. The loss bends fastest near zero, so there it is least.
LEAST_STEP = 2e-5
RELATIVE_STEP = 1e-4


class StudentMass:
    """The t copula's `Mass` of exact scores at a fixed df, with derivatives in Lambda alone.

    Its first derivatives in Lambda are the Gaussian's, at the t variables times the root of a row weight.
    `gaussian` is the Gaussian mass of the scores, and `eta` is a scalar array or `(replicates, 1)`.
    """

    def __init__(self, gaussian: GaussianMass, eta: Array) -> None:
        self.eta = eta
        self.size = len(gaussian.z)
        self._variables = Variables(gaussian.z, eta)
        self._log_unit = log_unit_of(self._variables.growth)
        self._plain = replace(gaussian, z=self._variables.values(self._log_unit))
        self._form = (self._plain.z * self._plain.by_scores).sum(axis=0)

    @cached_property
    def _root_weight(self) -> Array:
        return np.sqrt((1 + self.size * self.eta) / (1 + self.eta * self._form))

    @cached_property
    def _weighted(self) -> GaussianMass:
        return replace(self._plain, z=self._plain.z * self._root_weight)

    @cached_property
    def _slopes(self) -> Array:
        """The derivatives of the weighted variables in the scores, at a fixed weight."""
        return self._root_weight * self._variables.slopes(self._log_unit)

    @cached_property
    def _scores_through_form(self) -> Array:
        """The part of `by_scores` that passes through the quadratic form."""
        return self._plain.by_scores * self._root_weight * self._slopes

    @cached_property
    def loss(self) -> Array:
        log_density = log_kernel(self._form, self._log_unit, self.eta, self.size) + self._plain.log_constant
        return -log_density - self._variables.log_slope.sum(axis=0)

    @cached_property
    def by_scores(self) -> Array:
        return self._scores_through_form - self._variables.log_slope_rise

    def row_gradients(self) -> Array:
        return self._weighted.row_gradients()

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        return self.by_scores, self._weighted.gradients(weights)[1]

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        stretched = [jacobian * self._slopes[j] for j, jacobian in enumerate(weighted_jacobians)]
        at_fixed_weight = self._weighted.second_order(weights, stretched)

        # The row weight falls as the form grows. That takes from each block a product of first derivatives.
        fall = 2 * self.eta / (1 + self.size * self.eta)
        at_zero = replace(self._plain, z=np.zeros_like(self._plain.z))
        params_through_form = self.row_gradients() - at_zero.row_gradients()
        hessian = at_fixed_weight.family - fall * weighted_gram(params_through_form, weights)
        mixed = []
        for j, jacobian in enumerate(weighted_jacobians):
            correction = params_through_form @ (jacobian * (fall * self._scores_through_form[j])).T
            mixed.append(at_fixed_weight.mixed[j] - correction)

        precision = at_fixed_weight.scores.reshape(self.size, self.size, -1)
        scores = precision * self._slopes * self._slopes[:, None]
        scores -= fall * self._scores_through_form * self._scores_through_form[:, None]
        variables = self._variables
        diagonal(scores)[...] += (
            self._scores_through_form * variables.log_slope_rise - variables.log_slope_curvature
        )
        return SecondOrder(scores, mixed, hessian)


@dataclass(frozen=True, eq=False)
class StudentPatterns:
    """The t copula's `PatternLikelihood`. It takes a few cases at a time, since each needs many arrays."""

    eta: Array  # a scalar, or (cases, 1)
    least_df: float  # which the rule for the t's scale must suit

    def __call__(
        self,
        low: Array,
        high: Array,
        covariance: Array,
        exact: int,
        weights: Array | None,
        lattice: str,
        tightness: Array,
    ) -> Observed:
        size, n_cases, n_rows = low.shape
        parts = []
        for cases in spans(n_cases, rows_at_a_time(size * n_rows, CACHE_BUDGET)):
            eta = self.eta[cases] if self.eta.ndim else self.eta
            case_weights = weights[cases] if weights is not None and weights.ndim == 2 else weights
            split = Conditioned(low[:, cases], high[:, cases], covariance[:, :, cases], exact, eta)
            parts.append(split.observed(split.rectangle(self.least_df, lattice, tightness), case_weights))
        return Observed(*(np.concatenate(arrays, axis=-2) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class WithEta:
    """A `Mass` with eta as its last parameter, from masses at fixed eta.

    Its derivatives in eta are forward differences at three points, since eta may be on its floor.
    """

    at: Callable[[Array], Mass]
    eta: Array  # a scalar, or (replicates, 1)

    @property
    def _step(self) -> Array:
        return LEAST_STEP + RELATIVE_STEP * self.eta

    @cached_property
    def _here(self) -> Mass:
        return self.at(self.eta)

    @cached_property
    def _masses(self) -> list[Mass]:
        return [self._here, self.at(self.eta + self._step), self.at(self.eta + 2 * self._step)]

    def _slope(self, values: Sequence[Array]) -> Array:
        """The derivative in eta of something that has these values at the three points."""
        here, near, far = values
        return (4 * (near - here) - (far - here)) / (2 * self._step)

    @cached_property
    def _by_eta(self) -> Array:
        return self._slope([mass.loss for mass in self._masses])

    @property
    def loss(self) -> Array:
        return self._here.loss

    @property
    def by_scores(self) -> Array:
        return self._here.by_scores

    def row_gradients(self) -> Array:
        return np.vstack([self._here.row_gradients(), self._by_eta])

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        by_directions, of_others = self._here.gradients(weights)
        of_eta = (self._by_eta * weights).sum(axis=-1, keepdims=True)
        return by_directions, np.concatenate([of_others, of_eta], axis=-1)

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        others = self._here.second_order(weights, weighted_jacobians)
        by_directions, gradients = zip(*(mass.gradients(weights) for mass in self._masses), strict=True)
        changes = self._slope(by_directions)
        mixed = []
        for block, change, jacobian in zip(others.mixed, changes, weighted_jacobians, strict=True):
            mixed.append(np.vstack([block, jacobian @ change]))

        here, near, far = (mass.loss for mass in self._masses)
        hessian = np.pad(others.family, (0, 1))
        hessian[-1, :-1] = hessian[:-1, -1] = self._slope(gradients)
        hessian[-1, -1] = (here - 2 * near + far) @ weights / self._step**2
        return SecondOrder(others.scores, mixed, hessian)
