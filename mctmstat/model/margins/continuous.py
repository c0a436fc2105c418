"""The margin of a response with a density: a smooth basis on the warped response."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.margins.margin import Margin

# The least first and last increment: at zero a tail would have no density. Where rows reach an end of
# the support, their own density keeps it positive, and the floor need only keep the arithmetic safe.
END_FLOOR = 0.01
REACHED_END_FLOOR = 1e-7

LEAST_TABLE_NODES = 256
MOST_TABLE_NODES = 4097
MOST_NEWTON_STEPS = 100


@dataclass(frozen=True, eq=False)
class ContinuousMargin(Margin):
    """A position is 0 at the lower end of the support and 1 at the upper, and linear in the warp."""

    kind = "continuous"
    is_discrete: ClassVar[bool] = False

    @property
    def smooth(self) -> "ContinuousMargin":
        """The margin without any bounds or point masses."""
        return self

    @property
    def open_range(self) -> tuple[float, float]:
        """The least and the greatest value that can have a density."""
        return -np.inf, np.inf

    @property
    def breaks(self) -> Array:
        """The positions at which the warp is not smooth."""
        return self.position(self.warp.breaks)

    @property
    def theta_floors(self) -> Array:
        floors = self.basis.floors
        end_floors = np.where(self.reached, REACHED_END_FLOOR, END_FLOOR)
        floors[[1, -1]] = np.maximum(floors[1], end_floors)
        return floors

    def reaching(self, rows: Rows, j: int) -> Self:
        if self.strata:  # a row that reaches an end does so for its own stratum only
            return self
        y = rows.responses[j] if rows.bounds is None else rows.responses[j, rows.exact[j]]
        low, high = self.support
        return replace(self, reached=(bool((y <= low).any()), bool((y >= high).any())))

    def flat_tails(self, params: Array) -> tuple[bool, bool]:
        increments = params[self.theta].reshape(self.n_strata, -1)
        lower, upper = increments[:, [1, -1]].min(axis=0) <= 1.001 * END_FLOOR
        return bool(lower), bool(upper)

    @cached_property
    def _origin_and_width(self) -> tuple[float, float]:
        """The support's lower end and its width, after the warp."""
        low, high = self.warp(np.array(self.support, dtype=float))
        return low, high - low

    def position(self, y: Array) -> Array:
        origin, width = self._origin_and_width
        return (self.warp(y) - origin) * (1 / width)

    def rough_position(self, y: Array) -> Array:
        if self.warp.kind != "asinh":  # it may be far from zero, and so lose its digits
            return super().rough_position(y)
        origin, width = self._origin_and_width
        return (self.warp.roughly(y) - np.float32(origin)) * np.float32(1 / width)

    def log_position_slope(self, t: Array) -> Array:
        origin, width = self._origin_and_width
        return self.warp.log_slope(origin + width * t) - np.log(width)

    def total_log_position_slope(self, y: Array, weights: Array) -> float:
        _, width = self._origin_and_width
        return float(self.warp.total_log_slope(y, weights) - np.log(width) * weights.sum())

    def response_at(self, t: Array) -> Array:
        """The y at position t."""
        origin, width = self._origin_and_width
        return self.warp.inverse(origin + width * t)

    def starting_positions(self, y: Array, shares: Array) -> tuple[Array, float]:
        # An interval may end on the edge of a warp's domain.
        return np.nan_to_num(self.position(y), posinf=1, neginf=0), 0.0

    @cached_property
    def _end_slopes(self) -> Array:
        return self.basis.slopes(np.array([0.0, 1.0]))

    @cached_property
    def _coarse_table(self) -> tuple[Array, Array]:
        """Positions for a few inversions, and the basis there."""
        grid = np.linspace(0, 1, LEAST_TABLE_NODES)
        return grid, self.basis(grid)[0]

    def _invert(self, theta: Array, target: Array) -> Array:
        at_zero = theta[0]
        at_one = theta.sum(axis=0)
        inner = target.clip(at_zero, at_one)

        # Outside the support the curve is a straight line.
        end_slopes = theta.T @ self._end_slopes  # (rows or 1, 2)
        slope = np.where(target < at_zero, end_slopes[:, 0], end_slopes[:, 1])
        beyond = (target - inner) / slope

        guess = (inner - at_zero) / (at_one - at_zero)
        if theta.shape[1] == 1:
            guess = self._look_up(theta, guess)
        return self.response_at(self._refine(theta, inner, guess) + beyond)

    def _look_up(self, theta: Array, shares: Array) -> Array:
        """Starting positions at which one curve has made these shares of its rise, from a table."""
        rise = theta.sum(axis=0) - theta[0]
        if len(shares) < 8 * LEAST_TABLE_NODES:
            grid, basis = self._coarse_table
            return np.interp(theta[0] + rise * shares, theta[:, 0] @ basis, grid)
        grid = np.linspace(0, 1, min(len(shares) // 8, MOST_TABLE_NODES))
        values, _ = self._curve(theta, grid)
        table = np.interp(theta[0] + rise * grid, values, grid)
        steps = shares * (len(grid) - 1)
        cells = steps.astype(np.intp).clip(0, len(grid) - 2)
        return table[cells] + (steps - cells) * np.diff(table)[cells]

    def _refine(self, theta: Array, target: Array, t: Array) -> Array:
        """Solve a(t)'theta = target within [0, 1], by Newton steps that bisect when they leave a bracket."""
        low = np.zeros_like(t)
        high = np.ones_like(t)
        unsolved = np.arange(len(t))
        for _ in range(MOST_NEWTON_STEPS):
            now = t[unsolved]
            theta_now = theta if theta.shape[1] == 1 else theta[:, unsolved]
            value, slope = self._curve(theta_now, now)
            error = value - target[unsolved]
            low = np.where(error < 0, now, low)
            high = np.where(error > 0, now, high)
            stepped = now - error / slope
            t[unsolved] = np.where((low <= stepped) & (stepped <= high), stepped, (low + high) / 2)

            # After a step this short, the error is of the order of its square.
            moving = (np.abs(stepped - now) > 1e-7) & (high - low > 1e-14)
            if not moving.any():
                break
            unsolved = unsolved[moving]
            low = low[moving]
            high = high[moving]
        return t
