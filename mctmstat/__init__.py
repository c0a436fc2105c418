"""Multivariate conditional transformation models, with coresets for large data.

The names here, and in `datasets`, `plots` and `sklearn`, are the public interface. All else is private.
"""

from importlib.metadata import version

from mctmstat import datasets, plots
from mctmstat.api.anova import anova
from mctmstat.api.comparison import compare_coresets
from mctmstat.api.fitting import build_coreset, mctm
from mctmstat.api.loading import load
from mctmstat.api.stream import CoresetStream
from mctmstat.common.errors import MctmError, MctmWarning
from mctmstat.distribution.distribution import Distribution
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
