"""The fast likelihood in the margins' parameters alone, for many responses.

Given the margins, the best covariance of the scores is their observed one. So the loss is
`weight * log det(covariance) / 2` plus the log part. That does not change if a margin is scaled, so a term
that is least at a variance of 1 is added for each. 100 responses then leave 700 of 5,650 parameters.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array
from mctmstat.estimation.likelihood.fast import FastLikelihood
from mctmstat.estimation.likelihood.interface import Expansion
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.model import Model

MANY_PAIRS = 300  # parameters in Lambda, from which profiling is faster


@dataclass(frozen=True, eq=False)
class ProfiledLikelihood:
    """The loss and its derivatives at parameters `(margins_size,)`."""

    full: FastLikelihood

    @classmethod
    def of(cls, full: object) -> "ProfiledLikelihood | None":
        """The profiled likelihood, or None unless Lambda is large and nothing is fixed or penalized."""
        if not isinstance(full, FastLikelihood):
            return None
        model = full.model
        if model.family.n_parameters < MANY_PAIRS or model.parameters.fixed() or model.curves or model.ridges:
            return None
        return cls(full)

    @property
    def weight(self) -> float:
        return self.full.weight

    @property
    def model(self) -> Model:
        """The model that has these parameters and their bounds."""
        return replace(self.full.model, family=Gaussian(self.full.model.family.size, independent=True))

    def _squared_part(self, covariance: Array) -> float:
        variances = np.diag(covariance)
        sign, log_determinant = np.linalg.slogdet(covariance)
        if not sign > 0:
            return np.inf
        return self.weight * (log_determinant + (variances - np.log(variances)).sum()) / 2

    def loss(self, params: Array) -> float:
        _, moments = self.full.moments(params)
        return self._squared_part(moments / self.weight) + self.full.log_part(params)

    def expand(self, params: Array) -> Expansion:
        weight = self.weight
        owners = self.full.owners
        cross, moments = self.full.moments(params)
        covariance = moments / weight
        precision = np.linalg.pinv(covariance, hermitian=True)
        log_part, gradient, hessian = self.full.expand_log_part(params)

        coefficients = cross @ precision  # (margins_size, responses)
        by_owner = coefficients[:, owners]
        hessian += (self.full.gram - coefficients @ cross.T / weight) * precision[np.ix_(owners, owners)]
        hessian -= by_owner * by_owner.T / weight

        variances = np.diag(covariance)[owners]
        with_owner = cross[np.arange(len(owners)), owners] / variances
        of_scales = (1 - 1 / variances) * self.full.gram + 2 * np.outer(with_owner, with_owner) / weight
        hessian += of_scales * (owners == owners[:, None])
        gradient += np.diag(by_owner) + (variances - 1) * with_owner
        return Expansion(self._squared_part(covariance) + log_part, gradient, hessian)

    def completed(self, params: Array) -> tuple[Array, float]:
        """The full model's parameters (size,), and how far a score's variance is from 1.

        That is 0 at the optimum, unless a bound stands in the way of scaling a margin.
        """
        model = self.full.model
        assert isinstance(model.family, Gaussian)
        _, moments = self.full.moments(params)
        variances = np.diag(moments) / self.weight
        factor = linalg.cholesky(moments / self.weight / np.sqrt(np.outer(variances, variances)), lower=True)
        entries, deviations = model.family.from_factor(factor)
        return np.r_[params * deviations[self.full.owners], entries], float(np.abs(variances - 1).max())
