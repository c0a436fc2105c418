"""What a family of dependence must offer. No other part of the package knows the law of the scores.

A margin turns its response into a score z. The family gives the joint law of these scores, and with it
each margin's own distribution: a score need not be standard normal.

`params` are the family's own working parameters: (parameters,), or (replicates, parameters) where a
docstring allows a batch. A loss is minus a log density or a log probability.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from mctmstat.common.arrays import Array, row_products
from mctmstat.parameters.table import Parameter
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows

CORRELATION_KINDS = ("latent", "spearman", "kendall", "partial")


class FamilyOptions(NamedTuple):
    """What the user asked of the dependence."""

    independent: bool  # dependence="0"
    parametrization: str


class ExactMass(Protocol):
    """The loss of exact scores z, (responses, rows), and its derivatives.

    `pull` and `gradient` also serve a batch, in which z is (responses, replicates, rows).
    """

    @property
    def loss(self) -> Array:
        """Each row's loss, (rows,)."""

    @property
    def pull(self) -> Array:
        """The derivatives in z, shaped like it."""

    def curvature(self, j: int, k: int) -> Array:
        """The second derivative in z[j] and z[k]: (rows,), or one number for all rows."""

    def row_gradients(self) -> Array:
        """The derivatives in the family's parameters, (parameters, rows)."""

    def gradient(self, weights: Array) -> Array:
        """Their weighted sum, shaped like `params`."""

    def mixed(self, j: int, weighted_jacobian: Array) -> Array:
        """The Hessian's block (parameters, margin j's), from weights * dz[j] / d the latter, (its, rows)."""

    def hessian(self, weights: Array) -> Array:
        """The Hessian's block (parameters, parameters)."""


class Pattern(NamedTuple):
    """Rows that are observed in the same way."""

    rows: Array  # their places
    responses: Array  # the observed ones, exact ones first
    exact: int  # how many of them are exact


class Boxes(NamedTuple):
    """Scores that are known exactly (low == high), to an interval, or not at all."""

    low: Array  # (responses, cases, rows); a case is a replicate, or a direction of differencing
    high: Array
    patterns: list[Pattern]
    tightness: Array  # a guess at each interval's log probability, (responses, rows)


class BoxMass(NamedTuple):
    """The loss of `Boxes`, and its derivatives."""

    loss: Array  # (cases, rows)
    by_both_ends: Array  # (responses, cases, rows)
    by_high: Array | None  # likewise, if it was asked for
    by_inputs: Array  # (inputs, cases, rows); with weights, their sum: (inputs, cases, 1)


class Known(NamedTuple):
    """What is given of some responses' scores, each (those responses, rows)."""

    exact: tuple[int, ...]
    values: Array
    boxed: tuple[int, ...]
    low: Array
    high: Array


class Law(Protocol):
    """The law of some target scores on some rows. Scores are (targets, rows)."""

    def __getitem__(self, rows: Array) -> Self: ...

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        """The log density of the `exact` scores at `high`, times the probability of the others' intervals."""

    def log_probability(self, z: Array, above: bool) -> Array:
        """The log probability that every score lies at or below z, or that every one lies above it."""

    def colour(self, noise: Array) -> Array:
        """The quantiles of a single target at the probabilities of this standard normal noise."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """One draw for each of `count` rows."""


class Corners(NamedTuple):
    """Joint tails of pairs of responses. Every array is (corners,)."""

    pair: Array  # its place in the order (1, 0), (2, 0), (2, 1), ...
    first_high: Array  # whether the earlier response's tail is its upper one
    second_high: Array
    first_share: Array  # the probability of that tail alone
    second_share: Array


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A family for so many responses.

    Its law on a row depends on a few inputs. Each is a parameter, or under `covariates` a linear
    function of them, with a parameter for each term.
    """

    size: int  # the number of responses
    covariates: Covariates | None = None

    name: ClassVar[str]  # in the `copula` option
    title: ClassVar[str]  # in the summary

    @classmethod
    @abstractmethod
    def settled(cls, size: int, covariates: Covariates | None, options: FamilyOptions) -> Self:
        """The family for a design."""

    @abstractmethod
    def describe(self, formula: str) -> str:
        """Its line in the summary. `formula` is the right-hand side of its covariates."""

    # Its parameters

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    @property
    @abstractmethod
    def n_inputs(self) -> int:
        """The number of inputs that parameters move."""

    @property
    def n_pairs(self) -> int:
        return self.size * (self.size - 1) // 2

    @abstractmethod
    def parameters(self, responses: list[str]) -> list[Parameter]:
        """Its rows of the parameter table."""

    @property
    @abstractmethod
    def linear_report(self) -> Any:
        """The sparse matrix that takes its working parameters to the reported ones."""

    @abstractmethod
    def start(self, residuals: Array, shares: Array) -> tuple[Array, Array]:
        """Starting values, and a factor for each margin's, from standardized scores (responses, rows)."""

    # A row's log mass

    @abstractmethod
    def exact_mass(self, params: Array, z: Array, rows: Rows) -> ExactMass:
        """The loss of rows whose scores are all exact. `params` may be a batch."""

    @abstractmethod
    def inputs(self, params: Array, rows: Rows) -> Array:
        """For a batch of parameters: (inputs, replicates, rows), or (inputs, replicates, 1) if constant."""

    @abstractmethod
    def box_mass(
        self, inputs: Array, boxes: Boxes, weights: Array | None, lattice: str, by_high: bool
    ) -> BoxMass:
        """The loss of any rows. `weights` come only with constant inputs; `lattice` names an accuracy."""

    # Laws and margins

    @abstractmethod
    def moves_margins(self, responses: tuple[int, ...]) -> bool:
        """Whether the joint law of these responses depends on the family's parameters."""

    @abstractmethod
    def law(self, params: Array, rows: Rows, targets: tuple[int, ...], known: Known) -> Law:
        """The law of the targets' scores, given what is known. With one target, a marginal law."""

    @abstractmethod
    def standard_scores(self, params: Array, z: Array, rows: Rows) -> Array:
        """Scores (responses, rows), each mapped through its marginal CDF to a standard normal one."""

    @abstractmethod
    def completed_scores(self, params: Array, boxes: Boxes, rows: Rows, rng: np.random.Generator) -> Array:
        """Standard scores, (responses, rows), with those that are not exact drawn given all that is known."""

    @abstractmethod
    def innovations(self, params: Array, standard: Array, rows: Rows) -> Array:
        """From standard scores, (responses, rows): each one's normal score given those before it."""

    # Correlations

    @abstractmethod
    def correlation(self, params: Array, rows: Rows, kind: str) -> Array:
        """(responses, responses), then an axis for a batch's replicates, then under covariates the rows."""

    @abstractmethod
    def correlation_slopes(self, params: Array, row: Rows, kind: str) -> Array:
        """The derivatives of one row's correlations of an `interval_kind`, (pairs, parameters)."""

    def interval_kind(self, kind: str) -> str:
        """The kind of correlation in which the interval for this kind is taken."""
        return kind

    def from_interval_kind(self, correlations: Array, kind: str) -> Array:
        """Correlations of this kind, from those of its `interval_kind`."""
        return correlations

    @abstractmethod
    def corner_probabilities(self, params: Array, latent: Array, corners: Corners, slack: float) -> Array:
        """The probabilities of joint tails, (corners,), averaged over `latent` correlations (pairs, rows).

        `slack` first strengthens the dependence along each corner, by so much on Fisher's scale.
        """

    def lambda_matrix(self, params: Array, rows: Rows) -> Array | None:
        """Lambda, in the shape of `correlation`. None if the family has none."""
        return None

    @abstractmethod
    def contains(self, other: "Family", same_order: bool) -> bool:
        """Whether the other is a special case of it, if its covariates span the other's."""


def hessian_through_terms(by_row: Array, terms: Array, weights: Array) -> Array:
    """Sum second derivatives (inputs, inputs, rows) into those in each input's coefficients of the terms."""
    n_inputs = len(by_row)
    n_terms = len(terms)
    products = row_products(terms * weights, terms)
    sums = by_row.reshape(n_inputs**2, len(weights)) @ products.T
    by_input_first = sums.reshape(n_inputs, n_inputs, n_terms, n_terms).swapaxes(1, 2)
    return by_input_first.reshape(n_inputs * n_terms, n_inputs * n_terms)
