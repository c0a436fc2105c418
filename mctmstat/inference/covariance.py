"""The covariance of the working parameters, and from it the standard error of any quantity."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from mctmstat.core.arrays import Array, spans, whitener
from mctmstat.core.progress import steps
from mctmstat.core.sizes import BLOCK, rows_at_a_time
from mctmstat.estimation.solvers.constraints import Constraints, Subspace
from mctmstat.inference.few_levels import FewLevels
from mctmstat.inference.information import Information, restricted_inverse
from mctmstat.inference.jackknife import Jackknife
from mctmstat.inference.sampling_strata import Stratification
from mctmstat.inference.smoothing_error import SmoothingError
from mctmstat.model.model import Model

COVARIANCE_KINDS = ("sandwich", "model", "jackknife")

HELD = 1e-10  # a slope with less than this share of its length in the free directions belongs to a constant
LEAST_RATIO = 1e-10  # to the model's variance. Below it, the residuals are zero by construction
ROUNDING = 1e-14  # of a sum, as a share of its terms' sizes


class Spread(NamedTuple):
    """How uncertain some quantities are. Each array is (quantities,)."""

    errors: Array  # zero for a constant, and NaN where there is no estimate
    degrees: Array  # of freedom; infinite but for the jackknife, a survey's strata, and few groups
    is_lost: Array  # to rounding, or for the jackknife, to a unit that cannot be left out

    def margins(self, level: float) -> Array:
        """Half the width of each interval."""
        upper = (1 + level) / 2
        quantiles = np.where(
            np.isinf(self.degrees), special.ndtri(upper), special.stdtrit(self.degrees, upper)
        )
        return quantiles * self.errors

    def p_values(self, statistics: Array) -> Array:
        """Two-sided, of estimates over their standard errors."""
        lower = -np.abs(statistics)
        return 2 * np.where(np.isinf(self.degrees), special.ndtr(lower), special.stdtr(self.degrees, lower))

    @classmethod
    def joined(cls, parts: list["Spread"]) -> "Spread":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @classmethod
    def unknown(cls, count: int) -> "Spread":
        """Of quantities that have no value, such as those of a row with missing covariates."""
        return cls.normal(np.full(count, np.nan))

    @classmethod
    def normal(cls, errors: Array) -> "Spread":
        """With these standard errors, and the normal law's quantiles."""
        return cls(errors.copy(), np.full(len(errors), np.inf), np.zeros(len(errors), dtype=bool))


@dataclass(frozen=True, eq=False)
class Covariance:
    """One kind of covariance. Matrices are (params, params), with active bounds and fixed parameters held."""

    matrix: Array
    bread: Array  # the inverse Hessian
    weight_per_observation: float  # times the bread, it is the model's covariance
    subspace: Subspace  # in which the parameters are free
    jackknife: Jackknife | None
    strata: Stratification | None
    few_levels: FewLevels | None = None

    @classmethod
    def of(
        cls,
        kind: str,
        model: Model,
        params: Array,
        information: Information,
        weight_per_observation: float,
        jackknife: Jackknife | None,
    ) -> "Covariance":
        """`jackknife` is given for that kind alone."""
        bread = restricted_inverse(model, params, information)
        if np.isnan(bread).any():
            matrix = bread
        elif jackknife is not None:
            matrix = jackknife.covariance
        elif kind == "sandwich":
            matrix = _sandwich(bread, information.coupled_moments(information.meat))
        else:
            matrix = weight_per_observation * _by_model(model, bread, information)
            if information.coreset_meat is not None:
                matrix += _sandwich(bread, information.coupled_moments(information.coreset_meat))
        few_levels = None
        if model.groups and kind == "model" and not np.isnan(bread).any():
            few_levels = FewLevels.of(model, information.hessian, bread)
            matrix = matrix + weight_per_observation * few_levels.shortfall
        if model.groups:  # near a deviation of zero the groups' scores vanish, although it is not known
            own = np.arange(model.size)[model.groups_slice]
            matrix = matrix.copy()
            matrix[own, own] = np.maximum(matrix[own, own], weight_per_observation * bread[own, own])
        if model.scale_priors and kind != "model":  # which bias gamma, as a curve's penalty does
            of_priors = replace(model, ridges={}).ridge_matrix * information.weight * weight_per_observation
            matrix = matrix + bread @ (of_priors @ bread)
        if model.curves:
            in_model = weight_per_observation if kind == "model" else 0.0
            matrix = matrix + SmoothingError(model, information.weight, in_model).variance(bread)
        constraints = Constraints.of(model)
        subspace = constraints.subspace(constraints.active(params))
        strata = None if kind == "model" else information.strata
        return cls(
            (matrix + matrix.T) / 2, bread, weight_per_observation, subspace, jackknife, strata, few_levels
        )

    @property
    def has_degrees(self) -> bool:
        """Whether its intervals take t quantiles."""
        return bool(self.jackknife or self.strata or self.few_levels)

    @property
    def is_known(self) -> bool:
        """False if the rows do not determine every parameter."""
        return not np.isnan(self.bread[0, 0])

    def spread(self, slopes: Any, first: int = 0) -> Spread:
        """By the delta method, from dense or sparse slopes (quantities, parameters from `first` on)."""
        count, width = slopes.shape
        if not (self.is_known and count):
            return Spread.unknown(count)
        size = len(self.matrix)
        parts = []
        for span in steps(spans(count, min(rows_at_a_time(size), BLOCK)), "Standard errors", "blocks"):
            chunk = slopes[span]
            padded = np.zeros((chunk.shape[0], size))
            padded[:, first : first + width] = chunk.toarray() if sparse.issparse(chunk) else chunk
            with np.errstate(all="ignore"):
                parts.append(self._dense_spread(padded))
        return Spread.joined(parts)

    def _dense_spread(self, slopes: Array) -> Spread:
        used = np.flatnonzero(slopes.any(axis=0))
        block = np.ix_(used, used)
        variances = _quadratic_forms(slopes[:, used], self.matrix[block])
        sizes = _largest_forms(slopes, self.matrix)
        by_curvature = _largest_forms(slopes, self.bread)
        # That bound settles most of them, at a fraction of the cost.
        is_open = variances <= LEAST_RATIO * self.weight_per_observation * by_curvature
        is_open |= self.jackknife is not None
        if is_open.any():
            by_curvature[is_open] = _quadratic_forms(slopes[np.ix_(is_open, used)], self.bread[block])

        free_lengths = np.abs(self.subspace.reduce(slopes.T)).max(axis=0, initial=0)
        is_constant = free_lengths <= HELD * np.abs(slopes).max(axis=1)
        least = np.maximum(LEAST_RATIO * self.weight_per_observation * by_curvature, ROUNDING * sizes)
        is_lost = variances <= least
        degrees = np.full(len(slopes), np.inf)
        if self.jackknife is not None:
            degrees = self.jackknife.degrees(slopes, by_curvature)
            is_lost |= np.isnan(degrees) & np.isfinite(variances)
        if self.few_levels is not None:
            degrees = self.few_levels(slopes, variances)
        if self.strata is not None:  # each takes a share of its units' degrees of freedom
            degrees = (
                degrees.clip(max=self.strata.n_units) * self.strata.degrees / self.strata.n_units
            ).clip(1)

        is_lost &= ~is_constant
        errors = np.select([is_constant, is_lost], [0, np.nan], np.sqrt(variances))
        return Spread(errors, np.where(is_constant, np.inf, degrees), is_lost)


def _sandwich(bread: Array, meat: Array) -> Array:
    """`bread @ meat @ bread`. Its symmetry saves a quarter of the work."""
    matrix = np.empty_like(bread)
    for span in steps(spans(len(bread), BLOCK), "Standard errors", "blocks"):
        matrix[span, span.start :] = bread[span] @ meat @ bread[:, span.start :]
        matrix[span.stop :, span] = matrix[span, span.stop :].T
    return matrix


def _by_model(model: Model, bread: Array, information: Information) -> Array:
    """The inverse Hessian. Stages have one each, and between them the correlations of the rows' scores."""
    if information.coupling is None:
        return bread
    stages = (*model.slices, model.family_slice)
    root = linalg.block_diag(*(whitener(information.hessian[place, place], 1e-15) for place in stages))
    moments = root @ information.row_moments @ root.T + 1e-8 * np.eye(len(root))
    ends = np.cumsum([0, *(np.count_nonzero(root[:, place].any(axis=1)) for place in stages)])
    values, vectors = zip(*(np.linalg.eigh(moments[a:b, a:b]) for a, b in pairwise(ends)), strict=True)
    rescaling = linalg.block_diag(
        *(axes / np.sqrt(own) @ axes.T for own, axes in zip(values, vectors, strict=True))
    )
    back = information.hessian @ root.T @ rescaling
    return _sandwich(bread, information.coupled_moments(back @ moments @ back.T))


def _quadratic_forms(vectors: Array, matrix: Array) -> Array:
    """`v @ matrix @ v` for each row v of the vectors."""
    return np.einsum("qp,qp->q", vectors @ matrix, vectors)


def _largest_forms(vectors: Array, matrix: Array) -> Array:
    """Upper bounds on the `_quadratic_forms` of a covariance, from its diagonal alone."""
    return np.asarray((np.abs(vectors) @ np.sqrt(np.abs(np.diag(matrix)))) ** 2)
