"""The likelihood of normal scores under a t copula, when they are known exactly or to an interval.

Take the scores' t variables. Given m exact ones with the quadratic form q, the rest have the normal law's
conditional mean and matrix, stretched by sqrt((df + q) / (df + m)), and are t with df + m.

A name `by_x` is the derivative of the log-likelihood in x.
"""

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI
from mctmstat.core.normal.mixed_mass import Observed, Regression
from mctmstat.core.normal.rectangles import Rectangle
from mctmstat.core.student.constants import log_constant
from mctmstat.core.student.rectangles import log_t_rectangle, rule_order
from mctmstat.core.student.variables import Variables, log_unit_of

NARROW = 1e-5  # of the row's largest variable. Rounding would spoil the probability of a narrower interval


def log_kernel(form: Array, log_unit: Array, eta: Array, size: int) -> Array:
    """The log t density over the standard normal's at zero, from the quadratic form in a unit."""
    return log_constant(eta, size) - (1 / eta + size) * (np.log1p(eta * form) / 2 + log_unit)


class Conditioned:
    """Rows of one pattern, split into the density of the exact scores and a t rectangle for the rest.

    `low` and `high` are scores `(scores, ..., rows)`, of which the first `exact` equal `low`. `matrix` is
    `(scores, scores, ..., rows or 1)`. `eta` is a scalar array, or `(cases, 1)` where `...` is the cases.
    """

    def __init__(self, low: Array, high: Array, matrix: Array, exact: int, eta: Array) -> None:
        self.eta = eta
        self.exact = exact
        self.rest_eta = eta / (1 + exact * eta)
        self._known = Variables(low[:exact], eta)
        self._lows = Variables(low[exact:], eta)
        self._highs = Variables(high[exact:], eta)
        nearest = np.where(low[exact:] > 0, self._lows.growth, self._highs.growth * (high[exact:] < 0))
        self.log_unit = log_unit_of(np.concatenate([self._known.growth, nearest]))

        x = self._known.values(self.log_unit)
        self._given = Regression(matrix, x)
        form = self._given.quadratic_form

        # The rest are `mean + stretch * t`, for a t with `rest_eta` and the matrix `residual`.
        self.mean = self._given.mean
        self.stretch = np.sqrt((1 + eta * form) / (1 + exact * eta))
        self.residual = self._given.residual
        x_low, x_high, log_narrowing = self._widened_ends(x)
        self.low = (x_low - self.mean) / self.stretch
        self.high = (x_high - self.mean) / self.stretch

        # All of the log-likelihood but that t's probability of lying from `low` to `high`.
        log_jacobian = self._known.log_slope.sum(axis=0) + log_narrowing
        log_at_zero = -self._given.log_determinant / 2 - exact * LOG_ROOT_TWO_PI
        self.log_factor = log_kernel(form, self.log_unit, eta, exact) + log_at_zero + log_jacobian

    def _widened_ends(self, x: Array) -> tuple[Array, Array, Array | float]:
        """The intervals' ends with the narrow ones widened, and the log factor `(..., rows)` that undoes it.

        Beside an extreme response any ordinal level is narrow, and its probability goes with its width.
        """
        low = self._lows.values(self.log_unit)
        high = self._highs.values(self.log_unit)
        sizes = np.abs(np.concatenate([x, np.clip(0, low, high)]))
        least_width = NARROW * sizes.max(axis=0, initial=0)
        self._is_narrow = high - low < least_width
        if not self._is_narrow.any():
            return low, high, 0.0
        interval_unit = log_unit_of(np.maximum(self._lows.growth, self._highs.growth)[None])
        widths = self._highs.values(interval_unit) - self._lows.values(interval_unit)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._log_widths = np.log(widths) + interval_unit
            log_ratios = self._log_widths - self.log_unit - np.log(least_width)
        middle = (low + high) / 2
        low = np.where(self._is_narrow, middle - least_width / 2, low)
        high = np.where(self._is_narrow, middle + least_width / 2, high)
        return low, high, np.where(self._is_narrow, log_ratios, 0).sum(axis=0)

    def rectangle(self, df: float, lattice: str, tightness: Array | None = None) -> Rectangle:
        """The probability of the intervals given the exact scores, by the rule that suits this `df`."""
        order = rule_order(df + self.exact, lattice)
        return log_t_rectangle(self.low, self.high, self.residual, self.rest_eta, order, lattice, tightness)

    def observed(self, box: Rectangle, weights: Array | None) -> Observed:
        """The log-likelihood and its derivatives, from the `rectangle`. `weights` are as in `observed`."""
        by_mean = -(box.by_low + box.by_high) / self.stretch
        by_log_stretch = -(self.low * box.by_low + self.high * box.by_high).sum(axis=0)
        form = self._given.quadratic_form
        by_form = -(1 + self.eta * (self.exact - by_log_stretch)) / (1 + self.eta * form) / 2
        by_variables, by_matrix = self._given.chain_rule(by_form, by_mean, box.by_covariance, weights)

        by_exact = by_variables * self._known.slopes(self.log_unit) + self._known.log_slope_rise
        by_low = self._by_end(self._lows, box.by_low, by_mean, sign=-1)
        by_high = self._by_end(self._highs, box.by_high, by_mean, sign=1)
        by_low = np.concatenate([by_exact, by_low])
        by_high = np.concatenate([np.zeros_like(by_exact), by_high])
        return Observed(self.log_factor + box.log_probability, by_low, by_high, by_matrix)

    def _by_end(self, ends: Variables, by_standard: Array, by_mean: Array, sign: int) -> Array:
        """The derivatives `(intervals, ..., rows)` in the scores at the lower or the upper ends."""
        slopes = ends.slopes(self.log_unit)
        by_end = by_standard / self.stretch * slopes
        if not self._is_narrow.any():
            return by_end
        through_width = sign * ends.slopes(self._log_widths)
        return np.where(self._is_narrow, through_width - by_mean / 2 * slopes, by_end)
