"""The margin of a response with bounds or point masses.

A point mass is a jump in the transformation, and a bound is a jump to infinity. So whatever probability a
continuous margin would put beyond a bound lies on it.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.parameters import Parameter
from mctmstat.core.rows import Rows
from mctmstat.model.margins.bases.basis import Basis
from mctmstat.model.margins.bases.jumps import Jumps
from mctmstat.model.margins.continuous import REACHED_END_FLOOR, ContinuousMargin
from mctmstat.model.margins.warps import Warp

LEAST_STARTING_RISE = 0.02
SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")
SLIGHT = 0.25  # standard deviations
STRIP = 0.05  # of the support, in its middle: about a quarter of a standard deviation


@dataclass(frozen=True)
class Masses:
    """The values that have a probability of their own."""

    low: float = -np.inf
    high: float = np.inf
    inner: tuple[float, ...] = ()  # between the bounds, rising
    held: tuple[float, ...] = ()  # those of all these at which the fit has rows, as intervals
    hold_all: bool = False  # whether every row is at one
    # For each of the held, the shares of all the rows that lie below it and up to it.
    spans: tuple[tuple[float, float], ...] = field(default=(), compare=False)

    @property
    def values(self) -> Array:
        """The finite bounds and the inner ones, rising."""
        everything = np.array([self.low, *self.inner, self.high])
        return everything[np.isfinite(everything)]

    @property
    def has_outermost_inner(self) -> bool:
        """Whether the least or the largest value of all the rows is a mass, and no bound."""
        spans = [span for value, span in zip(self.held, self.spans, strict=False) if value in self.inner]
        return any(low == 0 or high == 1 for low, high in spans)

    def slight(self, share: float = 0) -> Array:
        """The inner ones whose rows' scores all lie near their middle, and any with less than this share."""
        held = np.array(self.held)
        spans = np.reshape(self.spans, (-1, 2)).T
        low, high = special.ndtri(spans)
        is_narrow = (high - low < SLIGHT) & np.isin(held, self.inner)
        return held[is_narrow | (spans[1] - spans[0] < share)]


@dataclass(frozen=True, eq=False)
class MassedMargin(ContinuousMargin):
    """Its basis is `Jumps`, unless it has only bounds."""

    masses: Masses = field(default_factory=Masses)

    kind = "massed"

    @classmethod
    def of(cls, name: str, warp: Warp, support: tuple[float, float], basis: Basis, masses: Masses) -> Self:
        """The margin with a jump at each inner mass added to this smooth basis."""
        if masses.inner:
            places = ContinuousMargin(name, warp, support, basis).position(np.array(masses.inner))
            basis = Jumps.of(basis, places)
        return cls(name, warp, support, basis, masses=masses)

    @cached_property
    def smooth(self) -> ContinuousMargin:
        basis = self.basis.smooth if isinstance(self.basis, Jumps) else self.basis
        return ContinuousMargin(self.name, self.warp, self.support, basis, reached=self.reached)

    @property
    def open_range(self) -> tuple[float, float]:
        return np.nextafter(self.masses.low, np.inf), np.nextafter(self.masses.high, -np.inf)

    @property
    def _n_smooth(self) -> int:
        """The number of each stratum's thetas that come before its jumps."""
        return self.smooth.basis.order + 1

    # Its parameters

    @property
    def theta_floors(self) -> Array:
        floors = self.basis.floors
        floors[: self._n_smooth] = self.smooth.theta_floors
        if self.masses.hold_all:  # then the smooth part has no rows, and rests on its floor
            floors[1 : self._n_smooth] = REACHED_END_FLOOR
        return floors

    def parameters(self) -> list[Parameter]:
        rows = super().parameters()
        for place in range(self.theta.stop):
            k = place % (self.basis.order + 1)
            if k >= self._n_smooth:
                label = f"jump at {self.masses.inner[k - self._n_smooth]:.15g}"
                rows[place] = rows[place]._replace(term=rows[place].term.replace(str(k), label, 1))
            elif self.masses.hold_all:
                rows[place] = rows[place]._replace(is_guarded=False)
        return rows

    @property
    def linear_report(self) -> Array:
        """A jump is reported as it is, and not as a running sum."""
        matrix = super().linear_report
        jumps = np.flatnonzero(np.arange(self.theta.stop) % (self.basis.order + 1) >= self._n_smooth)
        matrix[jumps] = np.eye(self.size)[jumps]
        return matrix

    def flat_tails(self, params: Array) -> tuple[bool, bool]:
        by_stratum = params[self.theta].reshape(self.n_strata, -1)[:, : self._n_smooth]
        lower, upper = np.any([self.smooth.flat_tails(theta) for theta in by_stratum], axis=0)
        return bool(lower) and np.isinf(self.masses.low), bool(upper) and np.isinf(self.masses.high)

    def empirical_scores(self, y: Array, shares: Array) -> tuple[Array, Array]:
        """For a start: the values' normal scores by rank, and the running sums of a theta near them."""
        values, places = np.unique(y, return_inverse=True)
        cumulative = np.r_[0, np.cumsum(np.bincount(places, shares))].clip(0.25 / len(y), 1 - 0.25 / len(y))
        middles = special.ndtri((cumulative[:-1] + cumulative[1:]) / 2)
        before, after = (
            special.ndtri(cumulative[np.searchsorted(values, self.masses.inner, side)]) for side in SIDES
        )
        jumps = after - before

        # The smooth part runs through the scores, less the jumps that lie below.
        on_curve = np.where(self.is_mass(values), special.ndtri(cumulative[1:]), middles)
        on_curve -= np.r_[0, np.cumsum(jumps)][np.searchsorted(self.masses.inner, values, "right")]
        if self.masses.high in self.masses.held:
            on_curve[-1] = special.ndtri(cumulative[-2]) - jumps.sum()
        positions = np.nan_to_num(self.smooth.position(values))
        smooth = np.interp(self.smooth.basis.abscissae, positions, on_curve)
        least = 0 if self.masses.hold_all else LEAST_STARTING_RISE
        rises = np.r_[np.diff(smooth), jumps].clip(min=least)
        return middles[places], np.cumsum(np.r_[smooth[0], rises])

    # Its masses

    @property
    def mass_values(self) -> Array:
        return self.masses.values

    @property
    def strip_width(self) -> float:
        return float(np.ptp(self.smooth.response_at(0.5 + np.array([-STRIP, STRIP]) / 2)))

    def is_mass(self, y: Array) -> Array:
        return np.isin(y, self.mass_values)

    def just_below(self, y: Array) -> Array:
        return np.where(self.is_mass(y), np.nextafter(y, -np.inf), y)

    def intervals(self, low: Array, high: Array) -> tuple[Array, Array]:
        """At a bound it is open, as a censored value's is."""
        is_exact = low == high
        new_low = np.where(is_exact, self.just_below(low), low)
        new_low[is_exact & (low == self.masses.low)] = -np.inf
        return new_low, np.where(is_exact & (high == self.masses.high), np.inf, high)

    def can_be(self, y: Array) -> Array:
        return super().can_be(y) | (np.isfinite(y) & (y == self.masses.high))

    # From a response to its score, and back

    def position(self, y: Array) -> Array:
        t = self.smooth.position(y)
        if isinstance(self.basis, Jumps):
            t = self.basis.position(t, np.searchsorted(self.masses.inner, y, side="right"))
        t[y < self.masses.low] = -np.inf
        t[y >= self.masses.high] = np.inf
        return t

    def rough_position(self, y: Array) -> Array:
        return self.position(y).astype(np.float32)

    def log_position_slope(self, t: Array) -> Array:
        if not isinstance(self.basis, Jumps):
            return self.smooth.log_position_slope(t)
        smooth_position, _ = self.basis.split(t)
        return self.smooth.log_position_slope(smooth_position) - np.log(self.basis.stretch)

    def total_log_position_slope(self, y: Array, weights: Array) -> float:
        stretch = self.basis.stretch if isinstance(self.basis, Jumps) else 1.0
        return self.smooth.total_log_position_slope(y, weights) - np.log(stretch) * weights.sum()

    def normal_score(self, params: Array, y: Array, rows: Rows) -> tuple[Array, Array]:
        """A mass has zero for log dz/dy."""
        z, log_slope = super().normal_score(params, y, rows)
        return z, np.where(self.is_mass(y), 0.0, log_slope)

    def response_at(self, t: Array) -> Array:
        if isinstance(self.basis, Jumps):
            t, _ = self.basis.split(t)
        return self.smooth.response_at(t).clip(self.masses.low, self.masses.high)

    def _invert(self, theta: Array, target: Array) -> Array:
        """A target that lies within a jump gives its mass. Any other is the smooth part's, less the jumps."""
        of_smooth, jumps = np.split(theta, [self._n_smooth])
        at_mass = np.full(len(target), np.nan)
        for value, jump in zip(self.masses.inner, jumps, strict=True):
            functions, _ = self.smooth.basis(self.smooth.position(np.array([value])))
            excess = target - functions[:, 0] @ of_smooth
            at_mass[(excess > 0) & (excess <= jump) & np.isnan(at_mass)] = value
            target = target - excess.clip(0, jump)
        y = self.smooth._invert(of_smooth, target).clip(self.masses.low, self.masses.high)
        return np.where(np.isnan(at_mass), y, at_mass)
