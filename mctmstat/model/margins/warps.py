"""Fixed increasing maps that a response passes through before the basis."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array

# The open interval of responses that each kind of warp takes.
DOMAINS = {"asinh": (-np.inf, np.inf), None: (-np.inf, np.inf), "log": (0.0, np.inf), "logit": (0.0, 1.0)}
COUNT_WARP = "log1p"  # the warp of every count; it is no value of the `warp` option
FACTORS = 16  # values that are multiplied before one logarithm is taken
LARGEST_SINGLE = 1e38  # about the largest float32


@dataclass(frozen=True)
class Warp:
    """The map u(y). Values beyond its domain go to an infinity, where they have no density."""

    kind: str | None  # a key of DOMAINS, or COUNT_WARP; None is linear
    centre: float = (
        0.0  # this and the spread standardize y. "log" and "logit" then have their pole at the centre
    )
    spread: float = 1.0

    @property
    def breaks(self) -> Array:
        """The values at which it is not smooth."""
        return np.empty(0)

    @property
    def is_logarithm(self) -> bool:
        """Whether it is log y itself, so that no value is zero."""
        return (self.kind, self.centre) == ("log", 0)

    def __call__(self, y: Array) -> Array:
        match self.kind:
            case "asinh":
                return _asinh((y - self.centre) * (1 / self.spread))
            case "log":
                with np.errstate(divide="ignore"):
                    return np.log(np.maximum(y - self.centre, 0))
            case "log1p":
                with np.errstate(divide="ignore"):
                    return np.log1p(np.maximum(y, -1))
            case "logit":
                return special.logit(np.clip((y - self.centre) / self.spread, 0, 1))
        return (y - self.centre) * (1 / self.spread)

    def roughly(self, y: Array) -> Array:
        """The map of the kind "asinh" in single precision, which is faster. It is finite where y is."""
        with np.errstate(over="ignore"):
            standardized = ((y - self.centre) * (1 / self.spread)).astype(np.float32)
        return _asinh(standardized.clip(-LARGEST_SINGLE, LARGEST_SINGLE))

    def inverse(self, u: Array) -> Array:
        """The response y at which the map is u."""
        with np.errstate(over="ignore"):
            match self.kind:
                case "asinh":
                    return self.centre + self.spread * np.sinh(u)
                case "log":
                    return self.centre + np.exp(u)
                case "log1p":
                    return np.expm1(u)
                case "logit":
                    return self.centre + self.spread * special.expit(u)
            return self.centre + self.spread * u

    def log_slope(self, u: Array) -> Array:
        """log du/dy, as a function of u."""
        match self.kind:
            case "asinh":
                size = np.abs(u)  # for -log(spread * cosh u), in a form that cannot overflow
                return np.log(2 / self.spread) - size - np.log(1 + np.exp(-2 * size))
            case "log" | "log1p":
                return -u
            case "logit":
                return -special.log_expit(u) - special.log_expit(-u) - np.log(self.spread)
        return np.full_like(u, -np.log(self.spread))

    def total_log_slope(self, y: Array, weights: Array) -> float:
        """The weighted sum of log du/dy at the responses y. Both are (rows,)."""
        if self.kind == "asinh":
            with np.errstate(over="ignore", invalid="ignore"):
                squares = ((y - self.centre) * (1 / self.spread)) ** 2
                total = -_total_log(squares + 1, weights) / 2 - np.log(self.spread) * weights.sum()
            if np.isfinite(total):  # else a product has overflowed
                return float(total)
        return float(self.log_slope(self(y)) @ weights)


def _total_log(x: Array, weights: Array) -> float:
    """The weighted sum of log x. Under equal weights one logarithm serves a product of several values."""
    if len(x) % FACTORS or weights.min() != weights.max():
        return float(np.log(x) @ weights)
    return float(np.log(x.reshape(FACTORS, -1).prod(axis=0)).sum() * weights[0])


def _asinh(x: Array) -> Array:
    """The inverse hyperbolic sine, as log(|x| + sqrt(x^2 + 1)) with the sign of x.

    It gives up the relative precision of `np.arcsinh` near zero, and makes large fits a tenth faster.
    """
    if np.ndim(x) == 0:
        return np.arcsinh(x)
    size = np.abs(x)
    with np.errstate(over="ignore"):
        u = size * size
    u += 1
    np.sqrt(u, out=u)
    u += size
    np.log(u, out=u)
    if u.size and not u.max() < np.inf:  # the square may have overflowed
        u = np.where(np.isinf(u), np.arcsinh(size), u)
    return np.copysign(u, x, out=u)
