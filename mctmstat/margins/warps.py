"""Fixed increasing maps that a response passes through before the basis."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mctmstat.common.arrays import Array

# The open interval of responses that each kind of warp takes.
DOMAINS = {"asinh": (-np.inf, np.inf), None: (-np.inf, np.inf), "log": (0.0, np.inf), "logit": (0.0, 1.0)}
COUNT_WARP = "log1p"  # which no option chooses


@dataclass(frozen=True)
class Warp:
    """The map u(y). Values beyond its domain go to an infinity, where they have no density."""

    kind: str | None  # a key of DOMAINS, or COUNT_WARP; None is linear
    centre: float = 0.0  # this and the spread standardize y, for "asinh" and None only
    spread: float = 1.0

    def __call__(self, y: Array) -> Array:
        match self.kind:
            case "asinh":
                return _asinh((y - self.centre) * (1 / self.spread))
            case "log":
                with np.errstate(divide="ignore"):
                    return np.log(np.maximum(y, 0))
            case "log1p":
                with np.errstate(divide="ignore"):
                    return np.log1p(np.maximum(y, -1))
            case "logit":
                return special.logit(np.clip(y, 0, 1))
        return (y - self.centre) * (1 / self.spread)

    def inverse(self, u: Array) -> Array:
        """The response y at which the map is u."""
        with np.errstate(over="ignore"):
            match self.kind:
                case "asinh":
                    return self.centre + self.spread * np.sinh(u)
                case "log":
                    return np.exp(u)
                case "log1p":
                    return np.expm1(u)
                case "logit":
                    return special.expit(u)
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
                return -special.log_expit(u) - special.log_expit(-u)
        return np.full_like(u, -np.log(self.spread))


def _asinh(x: Array) -> Array:
    """The inverse hyperbolic sine, faster than numpy's.

    The price is its relative precision near zero, which a position does not need.
    """
    size = np.abs(x)
    with np.errstate(over="ignore"):
        u = np.log(size + np.sqrt(1 + size * size))
    if np.isinf(u.sum()):  # the square may have overflowed
        u = np.where(np.isinf(u), np.arcsinh(size), u)
    return np.copysign(u, x)
