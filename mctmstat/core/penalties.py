"""The penalized curves among a model's parameters, and the penalty that keeps them smooth."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.curves import Curve
from mctmstat.core.parameters import BETA, GAMMA, Kind

PROVISIONAL_WEIGHT = 2.0  # of a penalty. It leaves a curve nearly half of its freedom
STIFF_WEIGHT = 1e3  # provisional in a scale, which could collapse if it were free to bend


class PenalizedCurve(NamedTuple):
    """One curve of one margin, of one entry of Lambda, or of a mixture's weights."""

    kind: Kind
    responses: tuple[str, ...]  # as in `Parameter`
    covariates: Covariates
    curve: Curve
    starts: (
        Array  # where the covariates' parameters start, (copies,). A mixture has a copy for each component
    )
    coupling: Array  # of the copies in the penalty, (copies, copies)

    @classmethod
    def all_of(
        cls, kind: Kind, responses: tuple[str, ...], covariates: Covariates | None, start: int
    ) -> list["PenalizedCurve"]:
        """The curves of covariates that have one coefficient for each column."""
        if covariates is None:
            return []
        return [
            cls(kind, responses, covariates, curve, np.array([start]), np.eye(1))
            for curve in covariates.curves
        ]

    @property
    def margin_label(self) -> str:
        return ",".join(self.responses) or "weights"

    @property
    def term_label(self) -> str:
        return f"scale: {self.curve.label}" if self.kind == GAMMA else self.curve.label

    @property
    def name(self) -> str:
        """As a parameter's, such as `beta[y1,s(x)]`."""
        return f"{self.kind.symbol}[{','.join(self.responses) or 'weight'},{self.curve.label}]"

    @property
    def is_shift(self) -> bool:
        return self.kind == BETA

    @property
    def places(self) -> Array:
        """Of its parameters, the line's included: (copies, columns)."""
        return self.starts[:, None] + self.curve.columns

    @property
    def penalized(self) -> Array:
        """The places of its penalized parameters, (penalized,)."""
        return (self.starts[:, None] + self.curve.penalized).ravel()

    @property
    def n_unpenalized(self) -> int:
        return self.places.size - len(self.penalized)

    def matrix(self, weights: Array) -> Array:
        """Of its penalties with these weights (penalties,): (penalized, penalized)."""
        assert self.covariates.roughness is not None
        roughness = self.covariates.roughness[self.curve.penalized]
        return np.kron(self.coupling, np.diag(roughness * (weights @ self.curve.splines.shares)))

    def moved(self, distance: int) -> "PenalizedCurve":
        """With its parameters so much further on."""
        return self._replace(starts=self.starts + distance)


@dataclass(frozen=True)
class Smoothness:
    """How smooth a curve is held to be, and what follows from that on the rows that decided it."""

    weight: float = PROVISIONAL_WEIGHT  # of its penalty, for each unit of the rows' weight
    noise: float = 1.0  # the scores' variance over the loss's curvature; 1 for independent, unweighted rows
    edf: float = np.nan  # its effective degrees of freedom
    test_df: float = np.nan  # a larger count, which suits tests
    balance: float = 1.0  # a tensor product's second weight, over the first

    def weights(self, curve: PenalizedCurve) -> Array:
        """Of each of its penalties."""
        return self.weight * np.array([1, self.balance])[: len(curve.curve.splines.shares)]


@dataclass(frozen=True, eq=False)
class QuadraticPenalty:
    """A `Penalty`: `params @ matrix @ params / 2`."""

    matrix: Any  # sparse, (size, size)
    params: Array  # (size,) or (replicates, size)

    @property
    def value(self) -> Array:
        return np.asarray((self.gradient() * self.params).sum(axis=-1) / 2)

    def gradient(self) -> Array:
        return (self.matrix @ self.params.T).T

    def hessian(self) -> Array:
        return self.matrix.toarray()
