"""Plots of fits and coresets.

Each function accepts `ax` and returns matplotlib's Axes, or an array of them where it draws several.
Those that show the rows use a sample of them, so they are quick on large data. They take the rows from
the fit, or from `data` when it no longer has them, as after `load`.
"""

from mctmstat.plots.coresets import coreset, error_against_k
from mctmstat.plots.curves import correlation_curve, correlation_matrix
from mctmstat.plots.densities import margins, pairs, qq
from mctmstat.plots.effects import effect
from mctmstat.plots.forests import forest
from mctmstat.plots.quantiles import quantile_curves
from mctmstat.plots.regions import contours
from mctmstat.plots.survival_curves import survival
from mctmstat.plots.worms import worm

__all__ = [
    "contours",
    "coreset",
    "correlation_curve",
    "correlation_matrix",
    "effect",
    "error_against_k",
    "forest",
    "margins",
    "pairs",
    "qq",
    "quantile_curves",
    "survival",
    "worm",
]
