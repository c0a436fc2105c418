"""A standard normal variable and an interval of it, accurate in far tails. All functions are elementwise."""

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.normal.matrices import LOG_ROOT_TWO_PI

FAR = 1e6  # stands for an infinite bound
LEAST_PLAIN = 1e-200  # a smaller probability is taken on the log scale, which is three times as slow
MOST_PLAIN = 0.999  # so is a larger one, whose logarithm would lose digits
MANY_INTERVALS = 200  # from which it pays to tell those from the rest


def scaled_density(x: Array, log_factor: Array | float) -> Array:
    """The density at `x` times `exp(log_factor)`, also where one alone would underflow or overflow."""
    return np.exp(log_factor - x * x / 2 - LOG_ROOT_TWO_PI)


def lower_side(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The ends of the interval or of its mirror image, whichever lies lower, and whether it was mirrored.

    The normal CDF keeps its digits in the lower tail only.
    """
    mirrored = low > -high
    return np.where(mirrored, -high, low), np.where(mirrored, -low, high), mirrored


def log_interval(a: Array, b: Array) -> Array:
    """log P(a < Z <= b), which is -inf for an empty interval."""
    low, high, _ = lower_side(a, b)
    if low.size < MANY_INTERVALS:
        return _on_log_scale(low, high)
    probability = special.ndtr(high) - special.ndtr(low)
    needs_care = ~((probability > LEAST_PLAIN) & (probability < MOST_PLAIN))
    log_probability = np.log(np.maximum(probability, LEAST_PLAIN))
    log_probability[needs_care] = _on_log_scale(low[needs_care], high[needs_care])
    return log_probability


def _on_log_scale(low: Array, high: Array) -> Array:
    log_cdf_low = special.log_ndtr(low)
    log_cdf_high = special.log_ndtr(high)
    # Phi(high) - Phi(low) = Phi(high) * (1 - Phi(low) / Phi(high))
    with np.errstate(divide="ignore"):
        return log_cdf_high + np.log(-np.expm1(np.minimum(log_cdf_low - log_cdf_high, 0)))


def truncated_quantile(a: Array, b: Array, share: Array) -> Array:
    """The quantile at probability `share` of a standard normal that is confined to (a, b)."""
    low, high, mirrored = lower_side(a, b)
    share = np.where(mirrored, 1 - share, share)
    log_cdf_low = special.log_ndtr(low)
    log_cdf_high = special.log_ndtr(high)
    # Phi(quantile) = share * Phi(high) + (1 - share) * Phi(low)
    log_cdf = log_cdf_high + np.log(share + (1 - share) * np.exp(log_cdf_low - log_cdf_high))
    quantile = special.ndtri_exp(log_cdf).clip(low, high)
    return np.where(mirrored, -quantile, quantile)


def interval_and_quantile(a: Array, b: Array, shares: Array | None) -> tuple[Array, Array | None]:
    """`log_interval`, and `truncated_quantile` if there are `shares`, from one CDF at each end."""
    signs = np.copysign(1.0, -(a + b))  # minus one mirrors the interval to the lower side
    cdf_at_a = special.ndtr(signs * a)
    cdf_at_b = special.ndtr(signs * b)
    probability = signs * (cdf_at_b - cdf_at_a)
    is_far = ~(probability > LEAST_PLAIN)
    log_probability = np.log(np.maximum(probability, LEAST_PLAIN))
    if is_far.any():
        log_probability[is_far] = log_interval(a[is_far], b[is_far])
    if shares is None:
        return log_probability, None

    quantile = signs * special.ndtri((1 - shares) * cdf_at_a + shares * cdf_at_b)
    if is_far.any():
        a, b, shares, is_far = np.broadcast_arrays(a, b, shares, is_far)
        quantile[is_far] = truncated_quantile(a[is_far], b[is_far], shares[is_far])
    return log_probability, quantile
