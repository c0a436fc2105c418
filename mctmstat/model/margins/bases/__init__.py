"""Monotone bases for a margin's transformation. A new one is registered in `BASES`."""

from mctmstat.model.margins.bases.basis import SmoothBasis
from mctmstat.model.margins.bases.bernstein import Bernstein
from mctmstat.model.margins.bases.spline import Spline

BASES: dict[str, type[SmoothBasis]] = {"bernstein": Bernstein, "spline": Spline}
