"""What a solver needs from a likelihood."""

from typing import NamedTuple, Protocol

from mctmstat.core.arrays import Array


class Expansion(NamedTuple):
    """The loss at a point, with its exact derivatives."""

    loss: float
    gradient: Array
    hessian: Array


class Likelihood(Protocol):
    """The loss is the weighted negative log-likelihood, summed over rows, with every constant."""

    @property
    def weight(self) -> float:
        """The rows' total weight."""

    def loss(self, params: Array) -> float: ...

    def expand(self, params: Array) -> Expansion: ...
