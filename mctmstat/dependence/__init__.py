"""Families of dependence between the margins' scores. A new one is registered in `FAMILIES`."""

from mctmstat.dependence.family import Family
from mctmstat.dependence.gaussian import Gaussian
from mctmstat.dependence.mixture.family import Mixture
from mctmstat.dependence.student import Student

FAMILIES: dict[str, type[Family]] = {"gaussian": Gaussian, "t": Student, "mixture": Mixture}
