"""Families of dependence between the margins' scores. A new one is registered in `FAMILIES`."""

from mctmstat.model.copulas.family import Family
from mctmstat.model.copulas.flexible.mixture import FlexibleMixture
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.mixture.family import Mixture
from mctmstat.model.copulas.student.family import Student

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "t": Student,
    "mixture": Mixture,
    "flexible": FlexibleMixture,
}
