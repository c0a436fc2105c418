"""The likelihood of normal scores under a t copula, when they are known exactly or to an interval.

Take the scores' t variables. Given m exact ones with the quadratic form q, the rest have the normal law's
conditional mean and matrix, stretched by sqrt((df + q) / (df + m)), and are t with df + m.

A name `by_x` is the derivative of the log-likelihood in x.
"""

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.normal.matrices import LOG_ROOT_TWO_PI, apply, product
from mctmstat.normal.mixed_mass import Observed, inverse_and_log_determinant, summed
from mctmstat.normal.rectangles import Rectangle
from mctmstat.student.constants import log_constant
from mctmstat.student.rectangles import log_t_rectangle, rule_order
from mctmstat.student.variables import Variables, log_unit_of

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
        self._precision, log_determinant = inverse_and_log_determinant(matrix[:exact, :exact])
        self._pull = apply(self._precision, x)
        self._form = (x * self._pull).sum(axis=0)
        self._regression = product(matrix[exact:, :exact], self._precision)

        # The rest are `mean + stretch * t`, for a t with `rest_eta` and the matrix `residual`.
        self.mean = apply(self._regression, x)
        self.stretch = np.sqrt((1 + eta * self._form) / (1 + exact * eta))
        self.residual = matrix[exact:, exact:] - product(self._regression, matrix[:exact, exact:])
        x_low, x_high, log_narrowing = self._widened_ends(x)
        self.low = (x_low - self.mean) / self.stretch
        self.high = (x_high - self.mean) / self.stretch

        # All of the log-likelihood but that t's probability of lying from `low` to `high`.
        log_jacobian = self._known.log_slope.sum(axis=0) + log_narrowing
        log_at_zero = -log_determinant / 2 - exact * LOG_ROOT_TWO_PI
        self.log_factor = log_kernel(self._form, self.log_unit, eta, exact) + log_at_zero + log_jacobian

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
        own_unit = log_unit_of(np.maximum(self._lows.growth, self._highs.growth)[None])
        widths = self._highs.values(own_unit) - self._lows.values(own_unit)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._log_widths = np.log(widths) + own_unit
            log_ratios = self._log_widths - self.log_unit - np.log(least_width)
        middle = (low + high) / 2
        low = np.where(self._is_narrow, middle - least_width / 2, low)
        high = np.where(self._is_narrow, middle + least_width / 2, high)
        return low, high, np.where(self._is_narrow, log_ratios, 0).sum(axis=0)

    def rectangle(self, df: float, lattice: str, tightness: Array | None = None) -> Rectangle:
        """The probability of the intervals given the exact scores, by the rule that suits this `df`."""
        if len(self.low) == 0:
            return Rectangle(np.zeros(self._form.shape), self.low, self.high, self.low[:, None])
        order = rule_order(df + self.exact, lattice)
        return log_t_rectangle(self.low, self.high, self.residual, self.rest_eta, order, lattice, tightness)

    def observed(self, box: Rectangle, weights: Array | None) -> Observed:
        """The log-likelihood and its derivatives, from the `rectangle`. `weights` are as in `observed`."""
        by_mean = -(box.by_low + box.by_high) / self.stretch
        by_log_stretch = -(self.low * box.by_low + self.high * box.by_high).sum(axis=0)
        # Minus twice the derivative in the quadratic form. Under the normal law it is 1.
        row_weight = (1 + self.eta * (self.exact - by_log_stretch)) / (1 + self.eta * self._form)
        through_mean = apply(self._regression.swapaxes(0, 1), by_mean)

        by_variables = through_mean - row_weight * self._pull
        by_exact = by_variables * self._known.slopes(self.log_unit) + self._known.log_slope_rise
        by_low = self._by_end(self._lows, box.by_low, by_mean, sign=-1)
        by_high = self._by_end(self._highs, box.by_high, by_mean, sign=1)
        pull_partner = np.concatenate([row_weight * self._pull / 2 - through_mean, by_mean])
        return Observed(
            self.log_factor + box.log_probability,
            np.concatenate([by_exact, by_low]),
            np.concatenate([np.zeros_like(by_exact), by_high]),
            self._by_matrix(box.by_covariance, pull_partner, weights),
        )

    def _by_end(self, ends: Variables, by_standard: Array, by_mean: Array, sign: int) -> Array:
        """The derivatives `(intervals, ..., rows)` in the scores at the lower or the upper ends."""
        slopes = ends.slopes(self.log_unit)
        by_end = by_standard / self.stretch * slopes
        if not self._is_narrow.any():
            return by_end
        through_width = sign * ends.slopes(self._log_widths)
        return np.where(self._is_narrow, through_width - by_mean / 2 * slopes, by_end)

    def _by_matrix(self, by_residual: Array, pull_partner: Array, weights: Array | None) -> Array:
        """The derivatives in the matrix. `pull_partner` is the other factor of its terms with the pull."""
        exact = self.exact
        size = len(pull_partner)
        by_residual = summed(by_residual, weights)
        through_residual = product(by_residual, self._regression)
        counts = summed(np.ones(self._form.shape), weights)

        by_matrix = np.zeros((size, size, *counts.shape))
        by_matrix[exact:, exact:] = by_residual
        by_matrix[exact:, :exact] = -2 * through_residual  # it stands for the opposite block too
        by_matrix[:exact, :exact] = product(self._regression.swapaxes(0, 1), through_residual)
        by_matrix[:exact, :exact] -= self._precision / 2 * counts
        if weights is None:
            by_matrix[:, :exact] += pull_partner[:, None] * self._pull
        else:
            by_matrix[:, :exact] += np.einsum("ibn,jbn->ijb", pull_partner * weights, self._pull)[..., None]
        return (by_matrix + by_matrix.swapaxes(0, 1)) / 2
