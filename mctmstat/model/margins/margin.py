"""One response's transformation, h(y|x) = exp(s'gamma / 2) a(y)'theta - x'beta.

Under `scale_shift` the factor multiplies the shift too. An offset is a shift without a coefficient.

Responses y, positions t and scores z are (rows,). `params` are the margin's own working parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mctmstat.core.arrays import Array, row_products
from mctmstat.core.covariates import Covariates
from mctmstat.core.parameters import BETA, GAMMA, THETA, Parameter
from mctmstat.core.penalties import PenalizedCurve
from mctmstat.core.repeats import once
from mctmstat.core.rows import Rows
from mctmstat.model.margins.bases.basis import Basis
from mctmstat.model.margins.links import LINKS
from mctmstat.model.margins.warps import Warp

FEW_VALUES = 256  # an interval's repeats cache the basis at up to so many values


class _BasisAt(NamedTuple):
    """The part of a normal score's computation that does not depend on the parameters."""

    position: Array
    values: Array
    slopes: Array
    log_position_slope: Array


@dataclass(frozen=True, eq=False)
class Margin(ABC):
    """One response's margin. Its parameters are theta (by stratum, as increments), beta and gamma."""

    name: str
    warp: Warp
    support: tuple[float, float]  # in the response's units
    basis: Basis
    link: str = "probit"
    shift: Covariates | None = None
    scale: Covariates | None = None
    strata: Covariates | None = None  # non-negative functions that sum to one
    reached: tuple[bool, bool] = field(default=(False, False), compare=False)  # whether rows reach each end
    offset: Covariates | None = None  # its one column
    scale_shift: bool = False  # only where that is another model: with a scale, and a shift or an offset
    groups: Covariates | None = None  # the codes of the levels, if it has random intercepts
    scale_offset: Covariates | None = None  # added to s'gamma; see `given_effects`

    kind: ClassVar[str]
    is_discrete: ClassVar[bool]  # if so, the value y stands for the interval (y - 1, y]

    # The layout of its parameters

    @property
    def n_strata(self) -> int:
        return len(self.strata) if self.strata else 1

    @cached_property
    def theta(self) -> slice:
        return slice(0, (self.basis.order + 1) * self.n_strata)

    @cached_property
    def beta(self) -> slice:
        return slice(self.theta.stop, self.theta.stop + len(self.shift or ()))

    @cached_property
    def gamma(self) -> slice:
        return slice(self.beta.stop, self.beta.stop + len(self.scale or ()))

    @property
    def size(self) -> int:
        return self.gamma.stop

    @property
    def scaled(self) -> slice:
        """The parameters that the scale factor multiplies."""
        return slice(0, self.beta.stop) if self.scale_shift else self.theta

    @property
    def blocks(self) -> set[int]:
        """The places of its covariates in `Rows.covariates`."""
        parts = (self.shift, self.scale, self.strata, self.offset, self.groups, self.scale_offset)
        return {part.block for part in parts if part}

    @property
    def theta_floors(self) -> Array:
        """Lower bounds on one stratum's first value and increments, (order + 1,)."""
        return self.basis.floors

    def parameters(self) -> list[Parameter]:
        """Its rows of the parameter table."""
        floors = self.theta_floors.tolist()
        guarded = {k % len(floors) for k in self.basis.guarded}
        suffixes = [f",{name}" for name in self.strata.names] if self.strata else [""]
        rows = []
        for suffix in suffixes:
            for k, floor in enumerate(floors):
                rows.append(Parameter(THETA, (self.name,), f"{k}{suffix}", floor, k in guarded))
        for kind, covariates in ((BETA, self.shift), (GAMMA, self.scale)):
            if covariates:
                rows += [Parameter(kind, (self.name,), term) for term in covariates.names]
        return rows

    def curves(self) -> list[PenalizedCurve]:
        """The penalized curves of its smooths."""
        of_shift = PenalizedCurve.all_of(BETA, (self.name,), self.shift, self.beta.start)
        return of_shift + PenalizedCurve.all_of(GAMMA, (self.name,), self.scale, self.gamma.start)

    @property
    def linear_report(self) -> Array:
        """The map from working to reported parameters, but for the centring of scale terms, (size, size)."""
        matrix = np.zeros((self.size, self.size))
        running_sums = np.tri(self.basis.order + 1)
        matrix[self.theta, self.theta] = np.kron(np.eye(self.n_strata), running_sums)
        if self.shift:
            matrix[self.beta, self.beta] = self.shift.whitening.T
            matrix[self.theta, self.beta] = self.shift.white_centre
        if self.scale:
            matrix[self.gamma, self.gamma] = self.scale.whitening.T
        return matrix

    def reaching(self, rows: Rows, j: int) -> Self:
        """The margin with a lower floor at each end of the support that response j of the rows reaches."""
        return self

    def flat_tails(self, params: Array) -> tuple[bool, bool]:
        """Whether the lower and the upper tail rest on their floors, in some stratum."""
        return False, False

    def cuts(self, quantiles: Sequence[float]) -> Array:
        """Values that cut the response into cells of some probability, from its quantiles."""
        values = np.unique(np.floor(quantiles) if self.is_discrete else quantiles)
        if self.is_discrete:  # its lowest level may be too rare for the quantiles
            values = np.union1d(values, values[:1] - 1)
        return values[np.isfinite(self.position(values))]

    # Values that have a probability, and no density

    @property
    def mass_values(self) -> Array:
        """Its finite bounds and point masses, if it has a density elsewhere."""
        return np.empty(0)

    @property
    def strip_width(self) -> float:
        """Over which a value's probability is spread, where it must be ranked among densities."""
        return 1.0

    def is_mass(self, y: Array) -> Array:
        """A mask of the values that have a probability."""
        return np.full(y.shape, self.is_discrete)

    def just_below(self, y: Array) -> Array:
        """The values at which the distribution function is that of y, less y's own probability."""
        return y - self.is_discrete

    def intervals(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The ends of rows' values, with the interval that it stands for in place of each point mass."""
        return low, high

    # From a response to its score, and back

    @abstractmethod
    def position(self, y: Array) -> Array:
        """Where y lies for the basis. It is infinite beyond the values that can occur."""

    def rough_position(self, y: Array) -> Array:
        """The position in single precision."""
        return self.position(y).astype(np.float32)

    def can_be(self, y: Array) -> Array:
        """A mask of the values that have a density or a probability."""
        return np.isfinite(self.position(y))

    @abstractmethod
    def log_position_slope(self, t: Array) -> Array:
        """log dt/dy at position t."""

    def total_log_position_slope(self, y: Array, weights: Array) -> float:
        """The weighted sum of log dt/dy at the responses y."""
        return float(self.log_position_slope(self.position(y)) @ weights)

    @abstractmethod
    def starting_positions(self, y: Array, shares: Array) -> tuple[Array, float]:
        """Values to regress on the covariates for a start, and the variance of the score that they hide."""

    @abstractmethod
    def _invert(self, theta: Array, target: Array) -> Array:
        """The least y at which a(y)'theta reaches the target."""

    def stratified(self, functions: Array, rows: Rows) -> Array:
        """Basis functions (order + 1, rows), times each stratum's function: a row for each theta."""
        if self.strata is None:
            return functions
        return row_products(rows.covariates[self.strata.block], functions)

    def normal_score(self, params: Array, y: Array, rows: Rows) -> tuple[Array, Array]:
        """z and log dz/dy at any y, infinite ones included. A discrete response has zero for the latter."""
        find = partial(self._basis_at, y)
        at = once(self, y.tobytes, find) if len(y) <= FEW_VALUES else find()
        value, slope = _combined(self._theta_by_row(params, rows), at.values, at.slopes)
        factor = self._factor(params, rows)
        z, log_link_slope = LINKS[self.link].score(factor * value - self._shift(params, factor, rows))
        log_slope = np.zeros_like(z)
        if not self.is_discrete:
            log_slope += log_link_slope + np.log(factor * slope) + at.log_position_slope
        infinite = np.isinf(at.position)
        z[infinite] = at.position[infinite]
        log_slope[infinite] = 0.0
        return z, log_slope

    def _basis_at(self, y: Array) -> _BasisAt:
        position = self.position(y)
        t = np.where(np.isinf(position), 0.5, position)
        return _BasisAt(position, *self.basis(t), self.log_position_slope(t))

    def response(self, params: Array, z: Array, rows: Rows) -> Array:
        """The y with normal score z."""
        h = LINKS[self.link].inverse(z)
        factor = self._factor(params, rows)
        target = (h + self._shift(params, factor, rows)) / factor
        return self._invert(self._theta_by_row(params, rows), target)

    def _theta_by_row(self, params: Array, rows: Rows) -> Array:
        """Each row's theta, (order + 1, rows), or (order + 1, 1) when all rows share it."""
        theta = params[self.theta].reshape(self.n_strata, -1).T
        if self.strata is None:
            return theta
        return theta @ rows.covariates[self.strata.block]

    def _factor(self, params: Array, rows: Rows) -> Array | float:
        """The scale factor exp(s'gamma / 2)."""
        exponent = self.scale_offset(rows)[0] if self.scale_offset else 0.0
        if self.scale:
            exponent = exponent + self.scale.predictor(params[self.gamma], rows)
        return np.exp(exponent / 2)

    def shift_factor(self, params: Array, rows: Rows) -> Array | float:
        """What multiplies the shift."""
        return self._factor(params, rows) if self.scale_shift else 1.0

    def _shift(self, params: Array, factor: Array | float, rows: Rows) -> Array | float:
        """The shift plus the offset, which is subtracted from the scaled curve."""
        shift: Array | float = 0.0
        if self.shift:
            shift = self.shift.predictor(params[self.beta], rows)
        if self.offset:
            shift = shift + self.offset(rows)[0]
        return factor * shift if self.scale_shift else shift

    def _curve(self, theta: Array, t: Array) -> tuple[Array, Array]:
        """a(t)'theta, and its slope in t."""
        return _combined(theta, *self.basis(t))


def _combined(theta: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    return np.einsum("kn,kn->n", theta, values), np.einsum("kn,kn->n", theta, slopes)
