"""The parameter table. Code that needs to know what a parameter is asks here, and never parses its name."""

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array

INTERCEPT = "Intercept"


class Kind(NamedTuple):
    """A sort of parameter, and how it is reported."""

    symbol: str
    is_tested: bool  # whether the summary tests it against zero
    is_shown: bool = True  # whether summaries list it
    is_reciprocal: bool = False  # whether users read one over the working parameter


# Theta's bounds void the normal theory, and no value of a theta is a hypothesis of interest.
THETA = Kind("theta", is_tested=False)
BETA = Kind("beta", is_tested=True)
GAMMA = Kind("gamma", is_tested=True)
LAMBDA = Kind("lambda", is_tested=True)
DF = Kind("df", is_tested=False, is_reciprocal=True)  # of the t copula
SD = Kind("sd", is_tested=False, is_shown=False)  # of random intercepts, which have a table of their own
GROUP_CORRELATION = Kind("cor", is_tested=False, is_shown=False)
COMPONENT = Kind("component", is_tested=False, is_shown=False)  # of a mixture; they have no identity


class Parameter(NamedTuple):
    """One row of the table."""

    kind: Kind
    responses: tuple[str, ...]  # its margin, or the pair whose dependence it describes; none if it is of all
    term: str  # a covariate's column; for theta, its number and stratum
    floor: float = -np.inf  # the least value of the working parameter
    is_guarded: bool = False  # whether it can stand alone under a logarithm
    is_smooth: bool = False  # whether it is one of a smooth's coefficients, which mean nothing one by one
    place: int = -1  # in the parameter vector; the table fills it in
    fixed: float | None = None  # the reported value at which the user holds it

    @property
    def label(self) -> str:
        """What tells it from the others of its kind, such as `y1,x`."""
        return ",".join([*self.responses, self.term])

    @property
    def name(self) -> str:
        """What users call it, such as `beta[y1,x]`. The only one of its kind has no label."""
        return f"{self.kind.symbol}[{self.label}]" if self.label else self.kind.symbol


@dataclass(frozen=True, eq=False)
class ParameterTable:
    """All of a model's parameters, in the order of the parameter vector. Arrays are (parameters,)."""

    rows: tuple[Parameter, ...]

    @classmethod
    def of(
        cls, parameters: Iterable[Parameter], fixed: Mapping[str, float], smooth_places: Container[int] = ()
    ) -> "ParameterTable":
        """Number the parameters, and mark those that `fixed` names and those of smooths."""
        rows = []
        for place, parameter in enumerate(parameters):
            value = fixed.get(parameter.name)
            rows.append(parameter._replace(is_smooth=place in smooth_places, place=place, fixed=value))
        return cls(tuple(rows))

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.rows)

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.rows]

    @cached_property
    def floors(self) -> Array:
        return np.array([parameter.floor for parameter in self.rows])

    @cached_property
    def is_guarded(self) -> Array:
        return np.array([parameter.is_guarded for parameter in self.rows])

    @cached_property
    def is_fixed(self) -> Array:
        return np.array([parameter.fixed is not None for parameter in self.rows])

    @cached_property
    def is_tested(self) -> Array:
        """Which parameters get a p-value."""
        return (
            np.array([parameter.kind.is_tested for parameter in self.rows]) & ~self.is_fixed & self.is_shown
        )

    @cached_property
    def is_smooth(self) -> Array:
        return np.array([parameter.is_smooth for parameter in self.rows])

    @cached_property
    def is_shown(self) -> Array:
        return np.array([parameter.kind.is_shown for parameter in self.rows]) & ~self.is_smooth

    @cached_property
    def is_reciprocal(self) -> Array:
        return np.array([parameter.kind.is_reciprocal for parameter in self.rows])

    def is_of(self, kind: Kind) -> Array:
        """Which parameters are of this kind."""
        return np.array([parameter.kind == kind for parameter in self.rows])

    @cached_property
    def _fixed_rows(self) -> list[Parameter]:
        return [parameter for parameter in self.rows if parameter.fixed is not None]

    def fixed(self, kind: Kind | None = None, responses: tuple[str, ...] | None = None) -> list[Parameter]:
        """The fixed parameters: all, or those of one kind, or those of one margin or pair."""
        return [
            parameter
            for parameter in self._fixed_rows
            if kind in (None, parameter.kind) and responses in (None, parameter.responses)
        ]
