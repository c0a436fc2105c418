"""How many independent units stand behind each term. A unit is an observation, or a cluster.

The sandwich and the bootstrap learn a variance from the units' residuals. When a few units hold most of a
term's leverage, the fit absorbs their residuals, and the intervals are too narrow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mctmstat.core.arrays import Array, whitener
from mctmstat.core.covariates import Covariates
from mctmstat.core.factored import dense
from mctmstat.core.parameters import INTERCEPT
from mctmstat.core.rows import Rows
from mctmstat.inputs.design.checks import least_rows
from mctmstat.model.model import Model

# Below these the sandwich's 95% intervals cover less than about 92%.
FEW_CLUSTERS = 20
FEW_ROWS = 15
FEW_ROWS_PER_COEFFICIENT = 5
FEW_DRAWS = 6  # of a sampled coreset, which gives a rare level only ten
# Below these it is a little narrow, and the jackknife is the default.
FAIRLY_FEW_CLUSTERS = 50
FAIRLY_FEW_ROWS = 30


class LeverageSums(NamedTuple):
    """What some rows add to `EffectiveUnits`. Each is (terms,)."""

    leverages: Array
    variances: Array  # the observations' leverages times their weights
    products: Array  # of each observation's leverage and variance

    @classmethod
    def of(cls, leverages: Array, rows: Rows, weight_type: str) -> "LeverageSums":
        """From the rows' `TermLeverages`."""
        weights = rows.weights
        of_one = unit_weights(rows, weight_type)
        return cls(leverages @ weights, leverages @ (weights * of_one), leverages**2 @ (weights * of_one**2))


@dataclass(frozen=True, eq=False)
class EffectiveUnits:
    """For each term, one over the sum of the units' squared shares of its leverage.

    Observations of unequal weight have larger shares of the variance than of the leverage, so for them
    the product of the two shares replaces the square.

    The first term is the intercept, which stands for theta and a constant Lambda. A fit from a file of
    format 1 has no terms.
    """

    terms: tuple[str, ...]
    counts: Array  # (terms,)
    totals: Array  # of `TermLeverages` by weight, (terms,)
    rows: float  # the intercept's count if there were no clusters
    are_clusters: bool
    are_sampled: bool  # whether they are those of a sampled coreset

    @classmethod
    def of_rows(cls, model: Model, sums: LeverageSums, are_sampled: bool) -> "EffectiveUnits":
        """Where the units are observations."""
        counts = effective_counts(sums.leverages * sums.variances, sums.products)
        terms = TermLeverages.of(model).terms
        return cls(
            terms, counts, sums.leverages, float(counts[0]), are_clusters=False, are_sampled=are_sampled
        )

    @property
    def overall(self) -> float:
        """The intercept's count, which only the units' weights decide."""
        return float(self.counts[0])

    @property
    def least(self) -> float:
        return float(self.counts.min(initial=np.inf))

    def by_term(self) -> dict[str, float]:
        """The counts by name. A term that several parts of the model have gets its least."""
        least: dict[str, float] = {}
        for term, count in zip(self.terms, self.counts.tolist(), strict=True):
            least[term] = min(count, least.get(term, np.inf))
        return least

    def few(self) -> dict[str, float]:
        """The terms with few units and their counts, the fewest first."""
        limit = FEW_CLUSTERS if self.are_clusters else FEW_ROWS
        found = {}
        for term, count in sorted(self.by_term().items(), key=lambda item: item[1]):
            term_limit = FEW_DRAWS if self.are_sampled and term != INTERCEPT else limit
            if count < term_limit - 1e-6:
                found[term] = count
        return found

    def lacks_rows(self, model: Model) -> bool:
        """Whether the rows are few for the coefficients of the model's largest regression."""
        return self.rows < FEW_ROWS_PER_COEFFICIENT * (least_rows(model) - 1) - 1e-6

    @property
    def are_fairly_few(self) -> bool:
        """Whether the sandwich and the bootstrap are at least a little narrow for some term."""
        return self.least < (FAIRLY_FEW_CLUSTERS if self.are_clusters else FAIRLY_FEW_ROWS) - 0.5

    def shares(self, leverages: Array) -> Array:
        """Shares of each term's leverage, from weighted `TermLeverages`. Both are (terms, units)."""
        return leverages / np.where(self.totals > 0, self.totals, np.inf)[:, None]


@dataclass(frozen=True, eq=False)
class _Block:
    """One right-hand side of the model."""

    covariates: Covariates
    centre: Array  # (columns,)

    @cached_property
    def terms(self) -> list[str]:
        return list(dict.fromkeys(self.covariates.labels))

    @cached_property
    def _membership(self) -> sparse.csr_array:
        """(terms, columns): ones that add up each term's columns."""
        is_member = np.array(self.terms)[:, None] == np.array(self.covariates.labels)
        return sparse.csr_array(is_member.astype(float))

    @cached_property
    def _projection(self) -> Array:
        """(columns, columns): to each term's white residuals, given the other terms."""
        whitening = self.covariates.whitening
        n_free = self.covariates.n_unpenalized
        of_all = whitening.T @ whitening
        of_free = whitening[:n_free].T @ whitening[:n_free]
        projection = np.zeros_like(of_all)
        for columns in map(np.flatnonzero, self._membership.toarray()):
            # A penalty keeps splines from competing.
            precision = of_free if columns.max() < n_free else of_all
            white = whitener(precision[np.ix_(columns, columns)], 1e-15) @ precision[columns]
            projection[columns[: len(white)]] = white
        return projection

    def leverages(self, rows: Rows) -> Array:
        """(terms, rows)."""
        residuals = dense(self.covariates.mapped(self._projection, self.centre, rows))
        squares = np.square(residuals, out=residuals)
        return squares.sum(axis=0, keepdims=True) if len(self.terms) == 1 else self._membership @ squares


@dataclass(frozen=True, eq=False)
class TermLeverages:
    """Each row's leverage on each term, up to a factor for the term: the squared residual of its columns."""

    blocks: list[_Block]

    @classmethod
    def of(cls, model: Model) -> "TermLeverages":
        centres = {}
        for margin in model.margins:
            for part in (margin.shift, margin.scale, margin.strata):
                if part:  # theta holds an intercept, but strata are one
                    centres[part.block] = part, part.centre if part is margin.strata else part.mean
        dependence = model.family.covariates
        if dependence:
            centres[dependence.block] = dependence, dependence.centre
        return cls([_Block(*pair) for pair in centres.values()])

    @property
    def terms(self) -> tuple[str, ...]:
        """The intercept, and then the terms of each right-hand side."""
        return (INTERCEPT, *(term for block in self.blocks for term in block.terms))

    def __call__(self, rows: Rows) -> Array:
        """For one unit of each row's weight, (terms, rows)."""
        return np.concatenate([np.ones((1, len(rows))), *(block.leverages(rows) for block in self.blocks)])


def row_shares(leverages_of: TermLeverages, units: EffectiveUnits, weight_type: str, rows: Rows) -> Array:
    """The shares of each term's leverage that one observation of each row has, (terms, rows)."""
    return units.shares(leverages_of(rows) * unit_weights(rows, weight_type))


def weight_variances(rows: Rows, weight_type: str) -> Array:
    """The variance that each row's weight stands for, which multiplies its squared score: (rows,).

    The square of a sampling weight holds a sampled coreset's error already.
    """
    if weight_type == "sampling":
        return rows.weights**2
    if rows.draws is None:
        return rows.weights
    return rows.weights + rows.weights**2 / rows.draws


def unit_weights(rows: Rows, weight_type: str) -> Array:
    """The weight of one of the independent observations or draws that each row stands for, (rows,)."""
    return np.minimum(weight_variances(rows, weight_type) / rows.weights, rows.weights)


def effective_counts(product_of_sums: Array, sum_of_products: Array) -> Array:
    """One over the sum of the products of two kinds of share, from sums of the sizes behind them."""
    return product_of_sums / np.where(sum_of_products > 0, sum_of_products, np.inf)
