"""What a family of dependence must offer. No other part of the package knows the law of the scores.

A margin turns its response into a score z. The family gives the joint law of these scores, and with it
each margin's own distribution: a score need not be standard normal.

`params` are the family's own working parameters: (parameters,), or (replicates, parameters) where a
docstring allows a batch.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.normal.matrices import lower_entries
from mctmstat.core.parameters import LAMBDA, Parameter
from mctmstat.core.penalties import PenalizedCurve
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.mass import Boxes, Mass, Penalty

CORRELATION_KINDS = ("latent", "spearman", "kendall", "partial", "tail")
TYPICAL_ROWS = 256  # under covariates, probabilities are averaged over so many rows


class FamilyOptions(NamedTuple):
    """What the user asked of the dependence."""

    independent: bool  # dependence="0"
    parametrization: str
    components: int | None
    links: tuple[str, ...]


class Known(NamedTuple):
    """What is given of some responses' scores, each (those responses, rows)."""

    exact: tuple[int, ...]  # the responses whose scores have known values
    values: Array
    boxed: tuple[int, ...]  # the responses whose scores are known to lie in (low, high]
    low: Array
    high: Array


class Law(Protocol):
    """The law of some target scores on some rows. Scores are (targets, rows)."""

    def __getitem__(self, rows: Array) -> Self: ...

    def log_mass(self, low: Array, high: Array, exact: Array) -> Array:
        """The log density of the `exact` scores at `high`, times the probability of the others' intervals."""

    def log_probability(self, z: Array, above: bool) -> Array:
        """The log probability that every score lies at or below z, or that every one lies above it."""

    def from_noise(self, noise: Array) -> Array:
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

    def correlations(self, of_pairs: Array, slack: float) -> Array:
        """The correlations (corners, cases) that make each corner a lower one, from those (pairs, cases).

        `slack` is added on Fisher's scale.
        """
        # By symmetry it is enough to negate the correlation where the tails differ.
        signs = np.where(self.first_high == self.second_high, 1, -1)
        fisher = np.arctanh(of_pairs[self.pair].clip(-1 + 1e-12, 1 - 1e-12)) * signs[:, None]
        return np.tanh(fisher + slack)


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A family for so many responses. Under `covariates` its law differs from row to row."""

    size: int  # the number of responses
    covariates: Covariates | None = None

    name: ClassVar[str]  # in the `copula` option
    title: ClassVar[str]  # in the summary
    fits_margins_first: ClassVar[bool] = False  # if so, its `Mass` is of two stages, and no loss's gradient
    has_local_optima: ClassVar[bool] = False  # if so, a fit needs a search for its start, and keeps near it
    has_lambda: ClassVar[bool] = True  # whether its parameters are those of one correlation matrix
    has_components: ClassVar[bool] = False  # whether the `components` option applies
    reshapes_margins: ClassVar[bool] = False  # whether it can bend a margin, and so take over part of a shift
    has_tail_dependence: ClassVar[bool] = False
    correlation_title: ClassVar[str] = "Correlations of the normal scores"  # of the latent ones
    tail_remedy: ClassVar[str] = 'Try copula="flexible".'  # where it fails the check of the joint tails
    margin_remedy: ClassVar[str] = 'Try copula="mixture", whose components can shape a margin too.'
    hidden_words: ClassVar[str] = ""  # on those of its parameters that the summary leaves out
    average_words: ClassVar[str] = "At the average Lambda."  # where correlations are, under covariates

    @classmethod
    @abstractmethod
    def for_design(cls, size: int, covariates: Covariates | None, options: FamilyOptions) -> "Family":
        """The family for a design."""

    @classmethod
    def least_size(cls, size: int, n_terms: int, components: int | None) -> int:
        """The number of its parameters, before there is a design. `n_terms` is that of `dependence`."""
        return size * (size - 1) // 2 * n_terms

    @abstractmethod
    def describe(self, formula: str, is_chosen: bool) -> str:
        """Its line in the summary.

        `formula` is the right-hand side of its covariates. `is_chosen` tells whether the data set its size.
        """

    # Its parameters

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    @property
    def least_terms(self) -> int:
        """The number of rows that each earlier response needs, to enter a later one's law."""
        spared = self.covariates.n_spared if self.covariates else 0
        return self.n_parameters // max(self.n_pairs, 1) - spared

    @property
    def n_pairs(self) -> int:
        return self.size * (self.size - 1) // 2

    @abstractmethod
    def parameters(self, responses: list[str]) -> list[Parameter]:
        """Its rows of the parameter table."""

    def curves(self, responses: list[str]) -> list[PenalizedCurve]:
        """The penalized curves among its covariates. By default each pair has its own of each."""
        found = []
        for pair, (later, earlier) in enumerate(zip(*lower_entries(self.size), strict=True)):
            names = (responses[later], responses[earlier])
            found += PenalizedCurve.all_of(LAMBDA, names, self.covariates, pair * len(self.covariates or ()))
        return found

    def check_fixed(self, parameter: Parameter, value: float) -> None:  # noqa: B027
        """Refuse to hold one of the model's parameters at this reported value, if the family cannot."""

    @property
    @abstractmethod
    def linear_report(self) -> Any:
        """The sparse matrix that takes its working parameters to the reported ones."""

    def report(self, params: Array) -> Array:
        """What is reported of parameters that have passed through `linear_report`. They may be a batch."""
        return params

    def report_jacobian(self, params: Array) -> Array | None:
        """The derivatives of that `report`, (parameters, parameters). None if it changes nothing."""
        return None

    @abstractmethod
    def start(self, residuals: Array, shares: Array) -> tuple[Array, Array]:
        """Starting values, and a factor for each margin's, from standardized scores (responses, rows)."""

    # A row's log mass

    @abstractmethod
    def exact_mass(self, params: Array, z: Array, rows: Rows) -> Mass:
        """The loss of exact scores: (responses, rows), or for a batch (responses, replicates, rows)."""

    @abstractmethod
    def box_mass(self, params: Array, boxes: Boxes, rows: Rows) -> Mass:
        """The loss of any rows. `params` may be a batch."""

    def with_whole_gradients(self, mass: Mass) -> Any:
        """One of its masses, whose `by_scores` and `row_gradients` are those of its loss."""
        return mass

    def penalty(self, of_margins: Array, params: Array) -> Penalty | None:
        """A prior's part of the loss, if there is one. Both sets of parameters may be a batch."""
        return None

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
        """Each response's normal score given those before it, from standard scores (responses, rows)."""

    # Correlations

    @abstractmethod
    def correlation(self, params: Array, rows: Rows, kind: str) -> Array:
        """The matrix (responses, responses), then an axis for any batch, then under covariates the rows."""

    @abstractmethod
    def correlation_slopes(self, params: Array, row: Rows, kind: str) -> Array:
        """The derivatives of one row's correlations of an `interval_kind`, (pairs, parameters)."""

    def interval_kind(self, kind: str) -> str:
        """The kind of correlation in which the interval for this kind is taken."""
        return kind

    def from_interval_kind(self, correlations: Array, kind: str) -> Array:
        """Correlations of this kind, from those of its `interval_kind`."""
        return correlations

    def typical_inputs(self, params: Array, sample: Rows) -> Array:
        """What sets the law on a few rows that stand for the weighted sample, (inputs, those rows).

        By default the inputs are the pairs' latent correlations, and under covariates their quantiles.
        """
        latent = self.correlation(params, sample, "latent")[lower_entries(self.size)]
        if not self.covariates:
            return latent[:, None]
        shares = (np.arange(TYPICAL_ROWS) + 0.5) / TYPICAL_ROWS
        return np.quantile(latent, shares, axis=1, weights=sample.weights, method="inverted_cdf").T

    def mean_correlations(self, params: Array, typical: Array, kind: str) -> Array:
        """Each pair's latent or Spearman's correlation, (pairs,), averaged over the `typical_inputs`."""
        return self.from_interval_kind(typical, kind).mean(axis=1)

    @abstractmethod
    def corner_probabilities(self, params: Array, typical: Array, corners: Corners, slack: float) -> Array:
        """The probabilities of joint tails, (corners,), averaged over the `typical_inputs`.

        `slack` first strengthens the dependence along each corner, by so much on Fisher's scale.
        """

    def lambda_matrix(self, params: Array, rows: Rows) -> Array | None:
        """Lambda, in the shape of `correlation`. None if the family has none."""
        return None

    @abstractmethod
    def contains(self, other: "Family", same_order: bool) -> bool:
        """Whether the other is a special case of it, if its covariates span the other's."""

    def obstacle_to_test(self, other: "Family") -> str | None:
        """Why the likelihood ratio against a model with the other family is not chi-squared, or None."""
        return None
