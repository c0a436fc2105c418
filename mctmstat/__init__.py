"""Multivariate conditional transformation models, with coresets for large data.

The names here, and in `datasets`, `plots` and `sklearn`, are the public interface. All else is private.
"""

from importlib.metadata import version

from mctmstat import datasets, plots
from mctmstat.core.errors import MctmError, MctmWarning
from mctmstat.prediction.distribution import Distribution
from mctmstat.results.api.anova import anova
from mctmstat.results.api.comparison import compare_coresets
from mctmstat.results.api.fitting import build_coreset, mctm
from mctmstat.results.api.loading import load
from mctmstat.results.api.stream import CoresetStream
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit
from mctmstat.results.report import Summary

__version__ = version("mctmstat")
__all__ = [
    "Bootstrap",
    "Coreset",
    "CoresetStream",
    "Distribution",
    "Fit",
    "MctmError",
    "MctmWarning",
    "Summary",
    "anova",
    "build_coreset",
    "compare_coresets",
    "datasets",
    "load",
    "mctm",
    "plots",
]
