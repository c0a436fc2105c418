"""Multivariate conditional transformation models, with coresets for large data.

The names here, in `datasets` and in `plots` are the public interface. All else is private.
"""

from importlib.metadata import version

from mctmstat import datasets, plots
from mctmstat.api import build_coreset, mctm
from mctmstat.comparison import compare_coresets
from mctmstat.coresets.coreset import Coreset
from mctmstat.coresets.stream import CoresetStream
from mctmstat.distribution.distribution import Distribution
from mctmstat.errors import MctmError, MctmWarning
from mctmstat.results.anova import anova
from mctmstat.results.bootstrap import Bootstrap
from mctmstat.results.fit import Fit
from mctmstat.results.report import Summary
from mctmstat.storage import load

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
