"""The mean of a single response, perhaps clipped. Limits are (low, high), and may be infinite."""

import math
from dataclasses import replace

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import warn
from mctmstat.core.repeats import warn_of_guess
from mctmstat.inputs.responses.profile import Profile
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.margins.count import CountMargin
from mctmstat.prediction.conditional import Conditional

# A mean is integrated in panels, with edges at the quantiles of these scores and at these positions.
MEAN_SCORES = np.linspace(-12, 12, 33)
MEAN_POSITIONS = np.linspace(0, 1, 25)
PANEL_NODES = 6
HEAVY_TAIL = 1e-6  # if an outermost panel has more than this share of the integral, there is no mean
# A warp's inverse saturates: at the largest float, or for shares at 0 and 1. Edges stay within these limits.
EDGE_LIMITS: dict[str | None, tuple[float, float]] = {
    "log": (1e-300, 1e300),
    "log1p": (-1 + 1e-16, 1e300),
    "logit": (1e-300, 1 - 1e-16),
}
WIDEST_EDGE_LIMITS = (-1e300, 1e300)
SUMMED_COUNTS = 256  # beyond these, a sum over counts is as good as an integral

Limits = tuple[float, float]
USUAL_SPREAD = 0.1  # of the distance between the 1% and 99% quantiles; for a normal, half a deviation


def level_mean(numbers: Array, limits: Limits, conditional: Conditional) -> Array:
    """The mean (rows,) of an ordinal response whose levels are these numbers."""
    mean = np.zeros(len(conditional.rows))
    for level, number in enumerate(numbers.clip(*limits)):
        mean += number * np.exp(conditional.log_density(np.full((1, len(mean)), float(level))))
    return mean


def mean(limits: Limits, profile: Profile, conditional: Conditional) -> Array:
    """The mean (rows,) of any other response. It warns if that is NaN, or mostly from beyond the data."""
    means, within, extrapolation = means_and_extrapolation(limits, profile, conditional)
    name = conditional.margins[0].name
    if np.isnan(means).any():
        warn(f"A fitted tail of {name!r} is too heavy to have a mean. Use quantile(0.5), or clip=.")
    elif (extrapolation > 1).any():
        worst = np.argmax(extrapolation)
        low, high = _within_data(limits, profile)
        warn_of_guess(
            f"The mean of {name!r} comes mostly from beyond the data, where the fit is a guess: it is "
            f"{means[worst]:,.5g}, but {within[worst]:,.5g} with clip=({low:.6g}, {high:.6g}). Use that, or "
            "quantile(0.5)."
        )
    return means


def means_and_extrapolation(
    limits: Limits, profile: Profile, conditional: Conditional
) -> tuple[Array, Array, Array]:
    """The mean or NaN, the mean clipped to the data's range, and their scaled gap. All are (rows,).

    A gap above 1 says that the mean comes mostly from beyond the data.
    """
    margin = conditional.margins[0]
    assert isinstance(margin, ContinuousMargin)
    inner = _within_data(limits, profile)
    if isinstance(margin, CountMargin):
        means = _count_mean(margin, limits, conditional)
        within = _count_mean(margin, inner, conditional)
    else:
        means, within = _continuous_means(margin, limits, inner, conditional)

    least, low, median, high, most = profile.at(0, 0.01, 0.5, 0.99, 1)
    usual = np.maximum(np.abs(within - median), USUAL_SPREAD * (high - low or most - least))
    return means, within, np.where(np.isnan(means), np.inf, np.abs(means - within) / usual)


def _within_data(limits: Limits, profile: Profile) -> Limits:
    """The limits, with the data's range in place of infinite ones."""
    least, most = profile.at(0, 1)
    low, high = limits
    return (low if np.isfinite(low) else min(least, high)), (high if np.isfinite(high) else max(most, low))


def _count_mean(margin: CountMargin, limits: Limits, conditional: Conditional) -> Array:
    """The lower limit, plus the integral of the survivor function from there to the upper."""
    low = max(limits[0], 0)
    high = limits[1]
    if high <= low:
        return np.full(len(conditional.rows), float(high))

    # The survivor function is constant between whole numbers.
    end = min(math.floor(low) + SUMMED_COUNTS, high)
    edges = np.r_[low, np.arange(math.floor(low) + 1, math.ceil(end)), end]
    total = low + conditional.survivor(edges[:-1]) @ np.diff(edges)
    if end == high:
        return total

    # Further on it is that of the unrounded variable, but for the half steps at both ends.
    margins = list(conditional.model.margins)
    margins[conditional.targets[0]] = margin.unrounded
    unrounded = replace(conditional, model=replace(conditional.model, margins=tuple(margins)))
    last = np.floor(high)
    at_end, at_last = conditional.survivor(np.array([end, last])).T
    further, _ = _continuous_means(margin.unrounded, (end, last), (end, last), unrounded)
    total += further - end + (at_end - at_last) / 2
    return total if np.isinf(high) else total + (high - last) * at_last


def _continuous_means(
    margin: ContinuousMargin, limits: Limits, inner: Limits, conditional: Conditional
) -> tuple[Array, Array]:
    """The mean clipped to `limits`, or NaN if a tail is too heavy, and roughly that clipped to `inner`."""
    quantiles = conditional.quantiles(MEAN_SCORES).clip(*limits)
    median = quantiles[:, len(MEAN_SCORES) // 2]
    y, masses = _quadrature(conditional, margin.smooth, _panel_edges(margin, quantiles))
    panels = (masses * (y - median[:, None, None])).sum(axis=2)

    # All that lies beyond a limit counts as lying on it.
    base = median.copy()
    low, high = limits
    if np.isfinite(low):
        base += (low - median) * (1 - conditional.survivor(np.array([low]))[:, 0])
    if np.isfinite(high):
        base += (high - median) * conditional.survivor(np.array([high]))[:, 0]
    means = base + panels.sum(axis=1)
    within = base + (masses * (y.clip(*inner) - median[:, None, None])).sum(axis=(1, 2))
    size = np.abs(panels).sum(axis=1) + _least_size(limits)
    for value in margin.mass_values:
        if low < value <= high:
            probability = np.exp(conditional.log_density(np.full((1, len(median)), value)))
            means += probability * (value - median)
            within += probability * (np.clip(value, *inner) - median)
            size += probability * margin.strip_width

    outermost = (np.abs(panels[:, [0, -1]]) * np.isinf(limits)).max(axis=1)
    is_heavy = outermost > HEAVY_TAIL * size
    diverges = is_heavy | np.isinf(quantiles).any(axis=1)
    return np.where(diverges, np.nan, means), within


def _least_size(limits: Limits) -> float:
    """A floor on the integral's size, so that a trace of probability does not look like a heavy tail."""
    return 1e-3 * max((abs(limit) for limit in limits if np.isfinite(limit)), default=0.0)


def _quadrature(conditional: Conditional, margin: ContinuousMargin, edges: Array) -> tuple[Array, Array]:
    """Values and their probabilities, each `(rows, panels, nodes)`, by Gauss-Legendre's rule.

    `edges` are positions, `(rows, panels + 1)`.
    """
    n_rows = len(conditional.rows)
    nodes, node_weights = np.polynomial.legendre.leggauss(PANEL_NODES)
    half_widths = np.diff(edges)[..., None] / 2
    t = (edges[:, :-1, None] + half_widths * (1 + nodes)).ravel()  # by row, panel and node
    y = margin.response_at(t)
    repeated = conditional[np.repeat(np.arange(n_rows), len(t) // n_rows)]
    density_in_t = np.exp(repeated.log_density(y[None]) - margin.log_position_slope(t))
    density_in_t[np.isin(y, repeated.margins[0].mass_values)] = 0
    masses = density_in_t.reshape(n_rows, -1, PANEL_NODES) * half_widths * node_weights
    return y.reshape(masses.shape), masses


def _panel_edges(margin: ContinuousMargin, quantiles: Array) -> Array:
    """Sorted positions `(rows, edges)` that follow the law's quantiles `(rows, scores)` and the basis."""
    smooth = margin.smooth
    is_plain = (smooth.warp.centre, smooth.warp.spread) == (0, 1)  # else its poles lie beyond the bounds
    least, most = EDGE_LIMITS.get(smooth.warp.kind if is_plain else None, WIDEST_EDGE_LIMITS)
    law_edges = smooth.position(quantiles.clip(least, most))
    basis_edges = np.r_[MEAN_POSITIONS, smooth.breaks, smooth.position(margin.mass_values)]
    return np.sort(np.hstack([law_edges, basis_edges.clip(law_edges[:, :1], law_edges[:, -1:])]))
