"""What transforms such as scale() and bs() learn, in the package's own terms.

At run time a state is a dict, whose keys for most transforms are formulaic's. A file holds these records
instead, so a change in formulaic needs a change here, and none in the files.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Scaling:
    """Of scale(), center() and standardize(). None: that step is left out."""

    centre: Any
    spread: Any
    lost_degrees: Any  # what the variance's divisor was short of the number of rows

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Scaling":
        return cls(state["center"], state["scale"], state["ddof"])

    def state(self) -> dict[str, Any]:
        return {"ddof": self.lost_degrees, "center": self.centre, "scale": self.spread}


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Of poly(): the three-term recurrence of its orthogonal polynomials, by degree."""

    shifts: list[float]
    squared_norms: list[float]

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Polynomials":
        alpha = state["alpha"]
        norms = state["norms2"]
        return cls([alpha[k] for k in range(len(alpha))], [norms[k] for k in range(len(norms))])

    def state(self) -> dict[str, Any]:
        return {"alpha": dict(enumerate(self.shifts)), "norms2": dict(enumerate(self.squared_norms))}


@dataclass(frozen=True, eq=False)
class BSplines:
    """Of bs(). The knots include the repeated ones at the ends."""

    low: float
    high: float
    knots: list[float]

    @classmethod
    def of(cls, state: dict[str, Any]) -> "BSplines":
        return cls(state["lower_bound"], state["upper_bound"], list(state["knots"]))

    def state(self) -> dict[str, Any]:
        return {"lower_bound": self.low, "upper_bound": self.high, "knots": self.knots}


@dataclass(frozen=True, eq=False)
class CubicSplines:
    """Of cr(), cs() and cc()."""

    low: float
    high: float
    knots: list[float]
    is_cyclic: bool
    constraints: Array | None  # that the coefficients satisfy, (constraints, functions)

    @classmethod
    def of(cls, state: dict[str, Any]) -> "CubicSplines":
        ends = state["lower_bound"], state["upper_bound"]
        return cls(*ends, list(state["knots"]), state["cyclic"], state["constraints"])

    def state(self) -> dict[str, Any]:
        ends = {"lower_bound": self.low, "upper_bound": self.high}
        return ends | {
            "knots": np.array(self.knots),
            "cyclic": self.is_cyclic,
            "constraints": self.constraints,
        }


@dataclass(frozen=True, eq=False)
class NaturalSplines:
    """Of ns(). The knots include the ends."""

    knots: list[float]

    @classmethod
    def of(cls, state: dict[str, Any]) -> "NaturalSplines":
        return cls(state["knots"])

    def state(self) -> dict[str, Any]:
        return {"knots": self.knots}


@dataclass(frozen=True, eq=False)
class BernsteinSupport:
    """Of bernstein()."""

    support: list[float]

    @classmethod
    def of(cls, state: dict[str, Any]) -> "BernsteinSupport":
        return cls(state["support"])

    def state(self) -> dict[str, Any]:
        return {"support": self.support}


@dataclass(frozen=True, eq=False)
class SmoothKnots:
    """Of s()."""

    places: list[float]
    is_periodic: bool

    @classmethod
    def of(cls, state: dict[str, Any]) -> "SmoothKnots":
        return cls(**state)

    def state(self) -> dict[str, Any]:
        return {"places": self.places, "is_periodic": self.is_periodic}


STATES: dict[str, Any] = {
    "scaling": Scaling,
    "polynomial": Polynomials,
    "b-spline": BSplines,
    "cubic spline": CubicSplines,
    "natural spline": NaturalSplines,
    "bernstein": BernsteinSupport,
    "smooth": SmoothKnots,
}

_BY_KEYS: dict[frozenset[str], Any] = {
    frozenset({"ddof", "center", "scale"}): Scaling,
    frozenset({"alpha", "norms2"}): Polynomials,
    frozenset({"lower_bound", "upper_bound", "knots"}): BSplines,
    frozenset({"lower_bound", "upper_bound", "knots", "cyclic", "constraints"}): CubicSplines,
    frozenset({"knots"}): NaturalSplines,
    frozenset({"support"}): BernsteinSupport,
    frozenset({"places", "is_periodic"}): SmoothKnots,
}


def as_record(state: dict[str, Any]) -> Any:
    """The record of a state; None for an empty one. It raises a KeyError for keys that it does not know."""
    return _BY_KEYS[frozenset(state)].of(state) if state else None


def as_state(record: Any) -> dict[str, Any]:
    return {} if record is None else record.state()
