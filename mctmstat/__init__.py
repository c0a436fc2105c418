"""Multivariate conditional transformation models, with coresets for large data.

The names here and in `datasets` are the public interface. The subpackages are private.
"""

from importlib.metadata import version

from mctmstat import datasets
from mctmstat.api import build_coreset, mctm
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
    "datasets",
    "load",
    "mctm",
]
