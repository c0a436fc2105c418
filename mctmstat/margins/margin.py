"""One response's transformation, h(y|x) = exp(s'gamma / 2) a(y)'theta - x'beta."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array, row_products
from mctmstat.margins.bases import Basis, Thresholds
from mctmstat.margins.links import LINKS
from mctmstat.margins.warps import Warp
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows

# The least first and last increment: at zero a tail would have no density. Where rows reach an end of
# the support, their own density keeps it positive, and the floor need only keep the arithmetic safe.
END_FLOOR = 0.01
REACHED_END_FLOOR = 1e-7

INVERSION_NODES = 4097


@dataclass(frozen=True, eq=False)
class Margin:
    """Its parameters are theta (first value and increments, stratum by stratum), beta and gamma."""

    name: str
    warp: Warp
    support: tuple[float, float]  # in the response's units
    basis: Basis
    link: str = "probit"
    shift: Covariates | None = None
    scale: Covariates | None = None
    strata: Covariates | None = None  # non-negative functions that sum to one
    reached: tuple[bool, bool] = (False, False)  # whether the rows reach each end of the support

    @property
    def is_ordinal(self) -> bool:
        return isinstance(self.basis, Thresholds)

    def reaching(self, y: Array) -> "Margin":
        """The margin for rows with these responses. Under strata no end counts as reached."""
        ends = (bool((y <= self.support[0]).any()), bool((y >= self.support[1]).any()))
        return self if self.strata else replace(self, reached=ends)

    @property
    def floors(self) -> Array:
        """Lower bounds on theta's first value and increments, for every stratum."""
        floors = self.basis.floors
        if not self.is_ordinal:
            floors[[1, -1]] = np.maximum(floors[1], np.where(self.reached, REACHED_END_FLOOR, END_FLOOR))
        return np.tile(floors, self.n_strata)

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
    def n_strata(self) -> int:
        return len(self.strata) if self.strata else 1

    @property
    def blocks(self) -> set[int]:
        return {part.block for part in (self.shift, self.scale, self.strata) if part}

    @cached_property
    def _origin_and_width(self) -> tuple[float, float]:
        low, high = self.warp(np.array(self.support, dtype=float))
        return low, high - low

    def position(self, y: Array) -> Array:
        """Where y lies on the support: 0 at its lower end and 1 at its upper."""
        if self.is_ordinal:
            return np.where(y < 0, -np.inf, np.where(y > self.basis.order, np.inf, y))
        origin, width = self._origin_and_width
        return (self.warp(y) - origin) * (1 / width)

    def log_position_slope(self, t: Array) -> Array:
        """log dt/dy at position t."""
        origin, width = self._origin_and_width
        return self.warp.log_slope(origin + width * t) - np.log(width)

    def response_at(self, t: Array) -> Array:
        origin, width = self._origin_and_width
        return self.warp.inverse(origin + width * t)

    def stratified(self, functions: Array, rows: Rows) -> Array:
        return row_products(rows.covariates[self.strata.block], functions) if self.strata else functions

    def normal_score(self, params: Array, y: Array, rows: Rows) -> tuple[Array, Array]:
        """z and log dz/dy at any y, infinite ones included."""
        t = self.position(y)
        infinite = np.isinf(t)
        ends, t = t[infinite], np.where(infinite, 0.5, t)
        theta, (factor, shift) = self._theta_by_row(params, rows), self._factor_and_shift(params, rows)
        value, slope = self._curve(theta, t)
        z, log_link_slope = LINKS[self.link].score(factor * value - shift)
        log_slope = np.zeros_like(z)
        if not self.is_ordinal:
            log_slope += log_link_slope + np.log(factor * slope) + self.log_position_slope(t)
        z[infinite], log_slope[infinite] = ends, 0.0
        return z, log_slope

    def response(self, params: Array, z: Array, rows: Rows) -> Array:
        """The y with normal score z."""
        factor, shift = self._factor_and_shift(params, rows)
        target = (LINKS[self.link].inverse(z) + shift) / factor
        if self.is_ordinal:
            return (self._theta_by_row(params, rows).cumsum(axis=0) < target).sum(axis=0).astype(float)
        return self.response_at(self._solve_curve(self._theta_by_row(params, rows), target))

    def _theta_by_row(self, params: Array, rows: Rows) -> Array:
        """A column for each row, or a single one when all rows share it."""
        theta = params[self.theta].reshape(self.n_strata, -1).T
        return theta @ rows.covariates[self.strata.block] if self.strata else theta

    def _factor_and_shift(self, params: Array, rows: Rows) -> tuple[Array | float, Array | float]:
        # einsum, unlike BLAS, rounds a row the same wherever it stands in the table.
        factor = np.exp(np.einsum("c,cn->n", params[self.gamma], self.scale(rows)) / 2) if self.scale else 1.0
        shift = np.einsum("c,cn->n", params[self.beta], self.shift(rows)) if self.shift else 0.0
        return factor, shift

    def _curve(self, theta: Array, t: Array) -> tuple[Array, Array]:
        values, slopes = self.basis(t)
        return np.einsum("kn,kn->n", theta, values), np.einsum("kn,kn->n", theta, slopes)

    def _solve_curve(self, theta: Array, target: Array) -> Array:
        """Invert a(t)'theta: in closed form in the tails, and by bracketed Newton steps between them."""
        first, last = theta[0], theta.sum(axis=0)
        end_slopes = theta.T @ self.basis.slopes(np.array([0.0, 1.0]))
        inner = target.clip(first, last)
        beyond = (target - inner) / np.where(target < first, end_slopes[:, 0], end_slopes[:, 1])
        t = (inner - first) / (last - first)
        if theta.shape[1] == 1:  # a table at equal steps of the target needs no search
            grid = np.linspace(0, 1, min(64 + len(target) // 8, INVERSION_NODES))
            table = np.interp(first + (last - first) * grid, self._curve(theta, grid)[0], grid)
            cells = (t := t * (len(grid) - 1)).astype(np.intp).clip(0, len(grid) - 2)
            t = table[cells] + (t - cells) * np.diff(table)[cells]
        low, high, open_rows = np.zeros_like(t), np.ones_like(t), np.arange(len(t))
        for _ in range(100):
            now = t[open_rows]
            value, slope = self._curve(theta if theta.shape[1] == 1 else theta[:, open_rows], now)
            error = value - inner[open_rows]
            low, high = np.where(error < 0, now, low), np.where(error > 0, now, high)
            step = now - error / slope
            t[open_rows] = np.where((low <= step) & (step <= high), step, (low + high) / 2)
            # After a step this short, the error is of the order of its square.
            moving = (np.abs(step - now) > 1e-7) & (high - low > 1e-14)
            open_rows, low, high = open_rows[moving], low[moving], high[moving]
            if not len(open_rows):
                break
        return t + beyond
