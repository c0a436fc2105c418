"""The distribution of a law's own log density, which says how much each region of highest density holds.

It comes from fixed points that are spread more evenly than draws would be, and far into the tails.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.progress import steps
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.patterns import equal_columns

MANY_POINTS = 2**16  # for a law that serves every row, and for a region's boundary
POINTS_FOR_A_ROW = {1: 2**11, 2: 2**11, 3: 2**13}  # by the number of responses
POINTS_FOR_A_WIDE_ROW = 2**14
GOLDEN = (np.sqrt(5) - 1) / 2
# Levels are averaged over this share of the log density's spread, so that the delta method sees a slope.
SMOOTHING = 0.015
LEAST_REACH = 1e-6
ROUNDING = 1e-9  # of a log probability, within which two outcomes are tied


@dataclass(frozen=True, eq=False)
class DensityLevels:
    """Weighted points that stand for the law on one row, in rising order of their density."""

    points: Array  # (targets, points)
    log_densities: Array  # (points,)
    weights: Array  # (points,), which add up to 1
    is_discrete: bool  # whether no value has a density

    @classmethod
    def of(cls, row: Conditional, count: int) -> "DensityLevels":
        noise, weights = _even_noise(len(row.targets), count)
        repeated = row[np.zeros(count, dtype=int)]
        with np.errstate(all="ignore"):  # the farthest points may overflow
            points = repeated.from_noise(noise)
            log_densities = repeated.log_height(points)
        usable = np.flatnonzero(np.isfinite(log_densities))
        order = usable[np.argsort(log_densities[usable])]
        is_discrete = bool(weights @ row.at_masses(points).all(axis=0) > 1 - 1e-6)
        return cls(points[:, order], log_densities[order], weights[order] / weights[order].sum(), is_discrete)

    def height(self, level: float) -> float:
        """The log density above which the law has this probability."""
        below = np.cumsum(self.weights) - self.weights / 2
        return float(np.interp(1 - level, below, self.log_densities))

    def levels(self, heights: Array) -> Array:
        """The probability of a log density above each of these, (heights,)."""
        logs = self.log_densities
        if not len(logs):
            return np.full(len(heights), np.nan)
        below = np.r_[0, np.cumsum(self.weights)]
        if self.is_discrete:
            return (1 - below[np.searchsorted(logs, heights + ROUNDING)]).clip(0, 1)

        # The mean of the probability below over a window is a difference of that probability's integral.
        heights = heights.clip(logs[0] - 1, logs[-1] + 1)
        widest = SMOOTHING * (self.height(0.25) - self.height(0.75))
        reach = np.minimum(widest, (logs[-1] - heights) / 8).clip(min=LEAST_REACH)  # it bends at the mode
        nodes = np.r_[logs, logs[-1] + 2]
        integral = np.r_[0, np.cumsum(below[1:] * np.diff(nodes))]
        rise = np.interp(heights + reach, nodes, integral) - np.interp(heights - reach, nodes, integral)
        return np.where(heights >= logs[-1], 0, 1 - rise / (2 * reach)).clip(0, 1)


def region_levels(conditional: Conditional) -> Array:
    """The probability `(rows,)` of a higher density than that of each row's own values."""
    heights = conditional.log_height(conditional.observed)
    inputs = conditional.inputs()
    count = MANY_POINTS
    if len(inputs):
        count = POINTS_FOR_A_ROW.get(len(conditional.targets), POINTS_FOR_A_WIDE_ROW)
    levels = np.empty(len(heights))
    for places in steps(list(equal_columns(inputs)), "Finding levels", "rows"):
        levels[places] = DensityLevels.of(conditional[places[:1]], count).levels(heights[places])
    return levels


@cache
def _even_noise(size: int, count: int) -> tuple[Array, Array]:
    """Points `(size, count)` and weights `(count,)` that stand for independent standard normals.

    The density depends most on the distance from zero, so each point has a slice of that to itself.
    """
    steps = (np.arange(count) + 0.5) / count
    radii = np.sqrt(special.chdtri(size, steps**2))  # the square puts more of them far out
    if size == 1:
        directions = np.where(np.arange(count) % 2, 1.0, -1.0)[None]
    elif size == 2:
        angles = 2 * np.pi * GOLDEN * np.arange(count)
        directions = np.array([np.cos(angles), np.sin(angles)])
    else:
        from scipy.stats import qmc

        directions = special.ndtri(qmc.Sobol(size, rng=0).random(count).T + 2.0**-31)
        directions /= np.linalg.norm(directions, axis=0)
    return radii * directions, steps / steps.sum()
