"""A row's loss under the t copula: of exact or inexact scores at a given df, and df's part in any loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array, spans
from mctmstat.dependence.gaussian_mass import GaussianMass
from mctmstat.dependence.mass import Mass, SecondOrder
from mctmstat.normal.matrices import diagonal
from mctmstat.normal.mixed_mass import Observed
from mctmstat.student.mixed_mass import Conditioned, log_kernel
from mctmstat.student.variables import Variables, log_unit_of

# The step of differences in eta. The loss bends fastest near zero, so there it is least.
LEAST_STEP = 2e-5
RELATIVE_STEP = 1e-4
WORK_NUMBERS = 2**16  # scores times cases times rows in one piece of work


class StudentMass:
    """A `Mass` of exact scores in Lambda's parameters alone.

    Its first derivatives in Lambda are the Gaussian's, at the t variables times the root of a row weight.
    `gaussian` is the Gaussian mass of the scores, and `eta` is a scalar array or `(replicates, 1)`.
    """

    def __init__(self, gaussian: GaussianMass, eta: Array) -> None:
        self.eta = eta
        self.size = len(gaussian.z)
        self._variables = Variables(gaussian.z, eta)
        self._log_unit = log_unit_of(self._variables.growth)
        self._plain = replace(gaussian, z=self._variables.values(self._log_unit))
        self._form = (self._plain.z * self._plain.pull).sum(axis=0)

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
    def _form_pull(self) -> Array:
        """The part of `pull` that passes through the quadratic form."""
        return self._plain.pull * self._root_weight * self._slopes

    @cached_property
    def loss(self) -> Array:
        log_density = log_kernel(self._form, self._log_unit, self.eta, self.size) + self._plain.log_constant
        return -log_density - self._variables.log_slope.sum(axis=0)

    @cached_property
    def pull(self) -> Array:
        return self._form_pull - self._variables.log_slope_rise

    def row_gradients(self) -> Array:
        return self._weighted.row_gradients()

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        return self.pull, self._weighted.gradients(weights)[1]

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        stretched = [
            jacobian * slope for jacobian, slope in zip(weighted_jacobians, self._slopes, strict=True)
        ]
        at_fixed_weight = self._weighted.second_order(weights, stretched)

        # The row weight falls as the form grows. That takes from each block a product of first derivatives.
        fall = 2 * self.eta / (1 + self.size * self.eta)
        at_zero = replace(self._plain, z=np.zeros_like(self._plain.z))
        through_form = self.row_gradients() - at_zero.row_gradients()
        own = at_fixed_weight.own - fall * (through_form * weights) @ through_form.T
        mixed = []
        for block, pull, jacobian in zip(
            at_fixed_weight.mixed, self._form_pull, weighted_jacobians, strict=True
        ):
            mixed.append(block - fall * through_form @ (jacobian * pull).T)

        precision = at_fixed_weight.scores.reshape(self.size, self.size, -1)
        scores = precision * self._slopes * self._slopes[:, None]
        scores -= fall * self._form_pull * self._form_pull[:, None]
        variables = self._variables
        diagonal(scores)[...] += self._form_pull * variables.log_slope_rise - variables.log_slope_curvature
        return SecondOrder(scores, mixed, own)


@dataclass(frozen=True, eq=False)
class StudentPatterns:
    """A `PatternLikelihood`. It takes a few cases at a time, since it needs many arrays for each."""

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
        for cases in spans(n_cases, max(1, WORK_NUMBERS // max(size * n_rows, 1))):
            eta = self.eta[cases] if self.eta.ndim else self.eta
            own_weights = weights[cases] if weights is not None and weights.ndim == 2 else weights
            split = Conditioned(low[:, cases], high[:, cases], covariance[:, :, cases], exact, eta)
            parts.append(split.observed(split.rectangle(self.least_df, lattice, tightness), own_weights))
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

    def _slope(self, values: list[Array]) -> Array:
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
    def pull(self) -> Array:
        return self._here.pull

    def row_gradients(self) -> Array:
        return np.vstack([self._here.row_gradients(), self._by_eta])

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        pull, of_others = self._here.gradients(weights)
        of_eta = (self._by_eta * weights).sum(axis=-1, keepdims=True)
        return pull, np.concatenate([of_others, of_eta], axis=-1)

    def second_order(self, weights: Array, weighted_jacobians: list[Array]) -> SecondOrder:
        others = self._here.second_order(weights, weighted_jacobians)
        pulls, gradients = zip(*(mass.gradients(weights) for mass in self._masses), strict=True)
        mixed = []
        for block, change, jacobian in zip(
            others.mixed, self._slope(list(pulls)), weighted_jacobians, strict=True
        ):
            mixed.append(np.vstack([block, jacobian @ change]))

        here, near, far = (mass.loss for mass in self._masses)
        own = np.pad(others.own, (0, 1))
        own[-1, :-1] = own[:-1, -1] = self._slope(list(gradients))
        own[-1, -1] = (here - 2 * near + far) @ weights / self._step**2
        return SecondOrder(others.scores, mixed, own)
