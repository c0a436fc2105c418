"""What a calibrated coreset must match of the full data, and how much each row matters for that."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.parameters import BETA
from mctmstat.core.rows import Rows
from mctmstat.coresets.leverage import squared_lengths, stack
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import state
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.inference.information import Information, restricted_inverse, row_gradients, score_chunk_rows
from mctmstat.inference.units import TermLeverages, row_shares, unit_weights
from mctmstat.model.model import Model

SEARCHED_CHUNKS = 32  # among which copies of a row are found


class Importance(NamedTuple):
    """How much some rows matter, (rows,)."""

    shares: Array  # of the pool
    dominance: Array  # the largest share of any variance or leverage that one of a row's observations has


@dataclass(frozen=True, eq=False)
class Targets:
    """The full data's totals that a coreset must match, scaled to a like size."""

    model: Model
    params: Array
    full: Information
    leverage_map: Array
    weight_type: str

    @cached_property
    def _mean_gradient(self) -> Array:
        return self.full.gradient / self.full.weight

    @cached_property
    def _covariance(self) -> Array:
        """The covariance of one row's gradient."""
        return self.full.row_moments / self.full.weight - np.outer(self._mean_gradient, self._mean_gradient)

    @cached_property
    def _whitening(self) -> Array:
        return Constraints.of(self.model).subspace().whitener(self._covariance)

    @cached_property
    def _meat_whitening(self) -> Array | None:
        """The whitener of the sandwich's meat, which differs from `_whitening` under sampling weights."""
        if self.weight_type != "sampling" or self.full.clusters is not None:
            return None
        return Constraints.of(self.model).subspace().whitener(self.full.meat / self.full.weight**2)

    @cached_property
    def _influence(self) -> Array:
        """The map (effects, params) from a gradient to standardized effects on correlations and shifts."""
        model = self.model
        places = model.family_slice
        of_correlations = np.zeros((model.family.n_pairs, model.size))
        slopes = model.family.correlation_slopes(self.params[places], model.average_row, "latent")
        of_correlations[:, places] = slopes
        is_shift = model.parameters.is_of(BETA) & model.parameters.is_shown
        of_shifts = model.linear_report[np.flatnonzero(is_shift)].toarray()
        bread = restricted_inverse(model, self.params, self.full)
        influence = np.vstack([of_correlations, of_shifts]) @ bread
        if self.full.coupling is not None:
            influence = influence @ self.full.coupling
        variances = np.einsum("qp,qp->q", influence @ self._covariance, influence)
        return influence[variances > 0] / np.sqrt(variances[variances > 0])[:, None]

    def _lengths(self, rows: Rows) -> Array:
        """The squared lengths of each row's whitened gradient and features, (2, rows)."""
        features = Features.of(self.model, rows)
        gradients = state(features, self.params).row_gradients()
        gradients -= self._mean_gradient[:, None]
        whitening = self._whitening if self._meat_whitening is None else self._meat_whitening
        return np.array(
            [squared_lengths(whitening, gradients), squared_lengths(self.leverage_map, stack(features))]
        )

    def _row_shares(self, rows: Rows) -> tuple[Array, Array]:
        """Each row's shares of the scores' variance and of the leverage, over all directions: (rows,)."""
        originals, numbers = rows.originals() if self._merges_copies else (slice(None), slice(None))
        size = score_chunk_rows(self.model)
        chunks = rows[originals].chunks(
            size if self.model.inexact else size // 2
        )  # dense ones suit the cache
        of_gradient, of_features = np.hstack([self._lengths(chunk) for chunk in chunks])[:, numbers]
        of_weight = rows.weights / self.full.weight
        power = 1 if self._meat_whitening is None else 2
        return of_gradient * of_weight**power, of_features * of_weight

    @property
    def _merges_copies(self) -> bool:
        """Whether a row's gradient costs far more than the search for its copies."""
        return self.model.family.fits_margins_first

    @property
    def rows_at_a_time(self) -> int:
        """For `importance`, in a pass."""
        return score_chunk_rows(self.model) * (SEARCHED_CHUNKS if self._merges_copies else 1)

    def importance(self, rows: Rows) -> Importance:
        of_variance, of_leverage = self._row_shares(rows)
        shares = pool_shares(
            of_variance / max(len(self._whitening), 1),
            of_leverage / len(self.leverage_map),
            rows.weights / self.full.weight,
        )
        of_one = unit_weights(rows, self.weight_type) / rows.weights
        return Importance(shares, np.maximum(of_variance, of_leverage) * of_one)

    def term_shares(self, rows: Rows) -> Array:
        """The shares of each term's leverage that one of a row's observations has, (terms, rows)."""
        return row_shares(TermLeverages.of(self.model), self.full.units, self.weight_type, rows)

    def relative_leverages(self, rows: Rows) -> Array:
        """The rows' leverages on each term, with a weighted mean of 1 in the full data: (terms, rows)."""
        return self.full.units.shares(TermLeverages.of(self.model)(rows)) * self.full.weight

    def features(self, rows: Rows, groups: list[Array], k: int, with_influences: bool) -> Array:
        """The features (totals, rows) to balance: a constant, and then some whose full-data total is zero.

        The scores come first. The `groups`, each (totals, rows), and the squared influences follow as far as
        k has room for them.
        """
        gradients = row_gradients(self.model, self.params, rows) - self._mean_gradient[:, None]
        features = np.vstack([np.ones(len(rows)), self._whitening @ gradients])
        for group in groups:
            if len(features) + len(group) <= k:
                features = np.vstack([features, group])
        if with_influences and len(features) + len(self._influence) <= 0.8 * k:
            features = np.vstack([features, (self._influence @ gradients) ** 2 - 1])
        return features


def pool_shares(of_variance: Array, of_leverage: Array, of_weight: Array) -> Array:
    """Half of a pool goes by the rows' shares of the variance, and a quarter each by the other two."""
    return (2 * of_variance + of_leverage + of_weight) / 4


def level_features(codes: Array, level_weights: Array) -> Array:
    """Features (levels - 1, rows) whose totals are zero if each level has its weight (levels,)."""
    levels = np.flatnonzero(level_weights)[1:, None]
    shares = level_weights[levels] / level_weights.sum()
    return ((codes == levels) - shares) / np.sqrt(shares)
