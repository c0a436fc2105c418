"""The Hessian and the scores' moments at an estimate, from one pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array, whitener
from mctmstat.core.errors import warn
from mctmstat.core.factored import Gram, Matrix, dense
from mctmstat.core.rows import AnyRows, Rows, Sums, add_up
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.features import Features, gram_chunk_rows
from mctmstat.estimation.likelihood.general import (
    GeneralLikelihood,
    PlainState,
    state,
    state_and_gradients,
)
from mctmstat.estimation.likelihood.groups.likelihood import GroupedLikelihood
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.estimation.solvers.quadratic import Curvature
from mctmstat.estimation.solvers.stages import coupling
from mctmstat.inference.clusters import ClusterSums, LeadingClusters
from mctmstat.inference.sampling_strata import (
    Stratification,
    centred_clusters,
    has_strata,
    meat_of_rows,
    strata_of_clusters,
)
from mctmstat.inference.units import (
    EffectiveUnits,
    LeverageSums,
    TermLeverages,
    effective_counts,
    weight_variances,
)
from mctmstat.model.model import Model

MANY_ROWS = 10_000
LEAST_PIVOT = 1e-14
EVEN_UNITS = 0.6  # their least effective number, over the actual one


@dataclass(frozen=True, eq=False)
class Information:
    """All in working parameters. Vectors are (params,), and matrices (params, params)."""

    weight: float
    gradient: Array  # zero, but at bounds and fixed parameters
    hessian: Array  # where margins come first, only within each stage
    row_moments: Array  # of the scores, by weight
    meat: Array  # the covariance of the total score, with a sampled coreset's error
    coreset_meat: Array | None  # that error alone
    units: EffectiveUnits
    clusters: LeadingClusters | None  # a file holds them only beside a calibrated coreset
    coupling: Array | None = None  # of those stages, as `estimation.solvers.stages.coupling` gives it
    strata: Stratification | None = None  # of a survey, which `meat` and `clusters` allow for

    @classmethod
    def of(cls, model: Model, rows: AnyRows, solution: Solution, weight_type: str) -> "Information":
        if model.groups:
            assert isinstance(rows, Rows)
            summands = score_summands(model, weight_type)
            chunks = GroupedLikelihood.of(model, rows).chunk_gradients(solution.params)
            totals = add_up(summands(gradients, rows[places]) for places, gradients in chunks)
            return cls.from_sums(totals, model, rows, solution, weight_type)
        if weight_type == "frequency":
            rows = _merged(model, rows)
        information, _ = cls.beside(lambda here: (), model, rows, solution, weight_type)
        return information

    @classmethod
    def beside(
        cls,
        other: Callable[[PlainState], Sums],
        model: Model,
        rows: AnyRows,
        solution: Solution,
        weight_type: str,
    ) -> tuple["Information", Sums]:
        """The information, and from the same pass the sums of another function of each chunk's state."""
        params = solution.params
        summands = score_summands(model, weight_type)

        def of_chunk(chunk: Rows) -> Sums:
            here, gradients = state_and_gradients(model, params, chunk)
            return *summands(gradients, chunk), *other(here)

        totals = rows.total(of_chunk, score_chunk_rows(model, len(rows)))
        count = len(_ScoreSums._fields)
        return cls.from_sums(totals[:count], model, rows, solution, weight_type), totals[count:]

    @classmethod
    def from_sums(
        cls, totals: Sums, model: Model, rows: AnyRows, solution: Solution, weight_type: str
    ) -> "Information":
        """From the rows' sums of `score_summands`."""
        sums = _ScoreSums(*totals)
        hessian = solution.hessian
        if model.family.fits_margins_first:
            hessian = GeneralLikelihood(model, _merged(model, rows)).hessian(solution.params)
        elif hessian is None:
            hessian = likelihood(model, rows).expand(solution.params).hessian
        of_stages = coupling(model, solution.params, hessian)
        hessian = model.within_stages(hessian)

        row_moments = sums.row_moments.matrix()
        coreset_meat = sums.coreset_meat.matrix() if sums.coreset_meat else None
        units = EffectiveUnits.of_rows(model, LeverageSums(*sums[-3:]), are_sampled=coreset_meat is not None)
        clusters = None
        strata = None
        if isinstance(sums.meat, ClusterSums):
            meat, units, clusters, strata = _by_cluster(sums.meat, units, rows)
        elif has_strata(rows):
            meat, strata = meat_of_rows(rows, partial(row_gradients, model, solution.params), weight_type)
        elif sums.meat:
            meat = sums.meat.matrix()
        else:
            meat = row_moments if coreset_meat is None else row_moments + coreset_meat
        return cls(
            float(sums.weight),
            sums.gradient,
            hessian,
            row_moments,
            meat,
            coreset_meat,
            units,
            clusters,
            of_stages,
            strata,
        )

    def coupled(self, gradients: Array) -> Array:
        """Gradients (params, ...) as they move the estimate through `hessian`."""
        return gradients if self.coupling is None else self.coupling @ gradients

    def coupled_moments(self, moments: Array) -> Array:
        """Likewise their second moments, (params, params)."""
        if self.coupling is None:
            return moments
        change = self.coupling - np.eye(len(moments))
        felt = np.flatnonzero(change.any(axis=0))  # without gaps, only the margins
        change = change[:, felt]
        half = change @ (moments[felt] + moments[np.ix_(felt, felt)] @ change.T / 2)
        return np.asarray(moments + half + half.T)

    @property
    def is_whole(self) -> bool:
        """False where a file lacks some of it, which the rows must then give again."""
        return bool(self.units.terms) and self.units.are_clusters == (self.clusters is not None)

    @property
    def has_even_strata(self) -> bool:
        """Whether a survey's units are so alike that its sandwich allows for how few they are."""
        return self.strata is not None and self.units.least > EVEN_UNITS * self.strata.n_units

    def inverse(self, model: Model, params: Array) -> Array | None:
        """As `determined_inverse`, for its own model and estimate. It is costly, and is kept."""
        if "_inverse" not in vars(self):
            vars(self)["_inverse"] = determined_inverse(model, params, self.hessian)
        return vars(self)["_inverse"]

    def effective_rows(self, model: Model, params: Array) -> float:
        """The number of independent, unweighted rows that would give the same precision on average."""
        bread = self.inverse(model, params)
        if bread is None:  # as on a pilot, which may lack rows in a margin's far tail
            root = whitener(self.hessian)
            bread = root.T @ root
        spread = np.vdot(bread, self.meat)
        if not spread > 0:
            return self.weight
        return float(self.weight * np.vdot(bread, self.row_moments) / spread)


def merges_repeats(model: Model, rows: AnyRows) -> bool:
    """Whether the rows are independent, and have repeats whose search a costly copula pays for."""
    if not (model.family.fits_margins_first and isinstance(rows, Rows) and len(rows) > MANY_ROWS):
        return False
    if any(own is not None for own in (rows.clusters, rows.strata, rows.draws)) or (rows.weights < 1).any():
        return False
    return rows.may_have_repeats


def _merged(model: Model, rows: AnyRows) -> AnyRows:
    return rows.distinct() if isinstance(rows, Rows) and merges_repeats(model, rows) else rows


class _ScoreSums(NamedTuple):
    """What one chunk adds to the information."""

    weight: float
    gradient: Array
    row_moments: Gram
    meat: Any  # the clusters' sums of gradients and leverages; a `Gram` under sampling weights; or zero
    coreset_meat: Any  # a `Gram`, or zero
    leverages: Array  # this and the rest are the `LeverageSums`
    variances: Array
    products: Array


def score_summands(model: Model, weight_type: str) -> Callable[[Matrix, Rows], Sums]:
    """The function that gives a chunk's part of the information, from its gradients (params, rows)."""
    return partial(_score_sums, TermLeverages.of(model), weight_type)


def _score_sums(leverages_of: TermLeverages, weight_type: str, gradients: Matrix, rows: Rows) -> _ScoreSums:
    weights = rows.weights
    leverages = leverages_of(rows)
    row_moments = Gram.of(gradients, weights)
    coreset_meat = 0.0 if rows.draws is None else Gram.of(gradients, weights**2 / rows.draws)

    meat: Any = 0.0
    if rows.clusters is not None:  # a cluster's squared total holds a coreset's error already
        meat = ClusterSums.of(rows.clusters, np.concatenate([dense(gradients), leverages]) * weights)
    elif weight_type == "sampling":
        meat = Gram.of(gradients, weight_variances(rows, weight_type))
    of_leverages = LeverageSums.of(leverages, rows, weight_type)
    return _ScoreSums(weights.sum(), gradients @ weights, row_moments, meat, coreset_meat, *of_leverages)


def _by_cluster(
    sums: ClusterSums, by_row: EffectiveUnits, rows: AnyRows
) -> tuple[Array, EffectiveUnits, LeadingClusters, Stratification | None]:
    """The meat, the effective units, the leading ones and their strata, when the units are clusters."""
    codes, totals = sums.merged()
    gradients, leverages = np.hsplit(totals, [-len(by_row.terms)])
    strata = None
    if has_strata(rows):
        gradients, strata = centred_clusters(gradients, strata_of_clusters(rows).loc[codes].to_numpy())
    meat = gradients.T @ gradients
    counts = effective_counts(by_row.totals**2, np.einsum("ct,ct->t", leverages, leverages))
    units = replace(by_row, counts=counts, are_clusters=True)
    weights = leverages[:, 0]  # the intercept's leverage is the weight
    leading = LeadingClusters.among(codes, weights, gradients, units.shares(leverages.T), meat)
    return meat, units, leading, strata


def score_chunk_rows(model: Model, n_rows: int = 0) -> int:
    """How many rows' gradients to compute at once, in a pass over so many rows."""
    has_own_matrices = model.family.covariates or model.inexact
    return gram_chunk_rows(model, model.size, n_rows, len(model.margins) ** 3 if has_own_matrices else 0)


def row_gradients(model: Model, params: Array, rows: Rows) -> Array:
    """The gradient of each row's loss, which is minus its score: (params, rows)."""
    chunks = rows.chunks(score_chunk_rows(model))
    parts = [state(Features.of(model, chunk), params).row_gradients() for chunk in chunks]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def determined_inverse(model: Model, params: Array, hessian: Array) -> Array | None:
    """The inverse Hessian with the active bounds and the fixed parameters held. None if it has none."""
    constraints = Constraints.of(model)
    try:
        curvature = Curvature(hessian, constraints.subspace(constraints.active(params)))
    except LinAlgError:
        return None
    return curvature.inverse() if curvature.least_pivot > LEAST_PIVOT else None


def restricted_inverse(model: Model, params: Array, information: Information) -> Array:
    """As `determined_inverse`, but NaN with a warning if there is none."""
    inverse = information.inverse(model, params)
    if inverse is not None:
        return inverse
    warn(
        "The rows do not determine every parameter, so there are no standard errors. Lower the order, "
        "narrow the support, use more rows, or make a response with few values ordinal."
    )
    return np.full_like(information.hessian, np.nan)
