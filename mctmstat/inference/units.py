"""How many independent units stand behind each term. A unit is an observation, or a cluster.

The sandwich and the bootstrap learn a variance from the units' residuals. When a few units hold most of a
term's leverage, the fit absorbs their residuals, and the intervals are too narrow.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.design.checks import least_rows
from mctmstat.model.model import Model
from mctmstat.parameters.table import INTERCEPT
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows

# Below either, the sandwich's 95% intervals cover less than about 93%.
FEW_UNITS = 20
FEW_ROWS_PER_COEFFICIENT = 5


@dataclass(frozen=True, eq=False)
class EffectiveUnits:
    """For each term, one over the sum of the units' squared shares of its leverage.

    The first term is the intercept, which stands for theta and a constant Lambda.
    """

    terms: tuple[str, ...]
    counts: Array  # (terms,)
    totals: Array  # of `term_leverages` by weight, (terms,)
    rows: float  # the intercept's count if there were no clusters

    @property
    def overall(self) -> float:
        """The intercept's count, which only the units' weights decide."""
        return float(self.counts[0])

    def by_term(self) -> dict[str, float]:
        """The counts by name. A term that several parts of the model have gets its least."""
        least: dict[str, float] = {}
        for term, count in zip(self.terms, self.counts.tolist(), strict=True):
            least[term] = min(count, least.get(term, np.inf))
        return least

    def few(self) -> dict[str, float]:
        """The terms with few units and their counts, the fewest first."""
        counts = sorted(self.by_term().items(), key=lambda item: item[1])
        return {term: count for term, count in counts if count < FEW_UNITS - 1e-6}

    def lacks_rows(self, model: Model) -> bool:
        """Whether the rows are few for the coefficients of the model's largest regression."""
        return self.rows < FEW_ROWS_PER_COEFFICIENT * (least_rows(model) - 1) - 1e-6

    def are_few(self, model: Model) -> bool:
        """Whether the sandwich and the bootstrap are too narrow for some term."""
        return bool(self.few()) or self.lacks_rows(model)

    def leverage(self, by_term: Array) -> Array:
        """Units' shares added up over the terms, (units,), from their weighted `term_leverages`."""
        inverse_totals = np.divide(1, self.totals, out=np.zeros(len(self.totals)), where=self.totals > 0)
        return inverse_totals @ by_term


class _Block(NamedTuple):
    """One right-hand side of the model."""

    covariates: Covariates
    centre: Array  # (columns,)
    names: tuple[str, ...]


def _blocks(model: Model) -> list[_Block]:
    blocks = {}
    for margin in model.margins:
        for part in (margin.shift, margin.scale):
            if part:
                blocks[part.block] = _Block(part, part.mean, part.names)
        if margin.strata:
            names = tuple(f"stratum {name}" for name in margin.strata.names)
            blocks[margin.strata.block] = _Block(margin.strata, margin.strata.centre, names)
    dependence = model.family.covariates
    if dependence:
        blocks[dependence.block] = _Block(dependence, dependence.centre, dependence.names)
    return list(blocks.values())


def term_names(model: Model) -> tuple[str, ...]:
    """The intercept, and then the columns of each right-hand side."""
    return (INTERCEPT, *(name for block in _blocks(model) for name in block.names))


def term_leverages(model: Model, rows: Rows) -> Array:
    """Each row's leverage on each term for one unit of its weight, up to a factor for the term: (terms, rows).

    It is the squared residual of the term's column, given the other columns of its right-hand side.
    """
    residuals = [np.ones((1, len(rows)))]
    for covariates, centre, _ in _blocks(model):
        precision = covariates.whitening.T @ covariates.whitening
        precision /= np.sqrt(np.diag(precision))[:, None]  # free of the columns' units
        residuals.append(precision @ (rows.covariates[covariates.block] - centre[:, None]))
    return np.concatenate(residuals) ** 2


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


def effective_counts(totals: Array, squares: Array) -> Array:
    """One over the sum of squared shares, from the sums of some sizes and of their squares."""
    return np.divide(totals**2, squares, out=np.zeros(len(totals)), where=squares > 0)
