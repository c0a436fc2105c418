"""The calibrated coreset: k real rows with positive weights, whose fit is the fit to all rows.

The weights match the full data's total weight and total score at its estimate, so the estimate solves
the coreset's score equations too. Where k allows, they also match each level's weight, and the squared
influences on the correlations and shift coefficients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mctmstat.common.arrays import Array, whitener
from mctmstat.common.errors import MctmError
from mctmstat.coresets.balancing import cut, rake
from mctmstat.coresets.leverage import leverage_map, squared_lengths, stack
from mctmstat.coresets.sampling import Choice, Picked, identifies
from mctmstat.inference.information import Information, restricted_inverse, score_chunk_rows
from mctmstat.likelihood import RowLikelihood, likelihood
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.general import state
from mctmstat.model.model import Model
from mctmstat.parameters.table import BETA
from mctmstat.rows.rows import Rows
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.estimate import estimate

MOST_LOSS = 1e-3  # of total log-likelihood, by a fit to the coreset from a cold start
MOST_TILT = 1e3  # a pool is too small when raking shrinks one weight in a hundred more than this
ATTEMPTS = 30
POOL_REACH = 32


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a calibrated coreset remembers of the fit to all rows."""

    params: Array
    llf: float
    information: Information


def least_size(model: Model) -> int:
    return model.n_free + 1


def ample_size(model: Model) -> int:
    """A size at which everything is matched, with room to spare."""
    shifts = sum(len(margin.shift or ()) for margin in model.margins)
    return 2 * (least_size(model) + model.family.n_pairs + shifts)


def check_size(model: Model, k: int) -> None:
    if k < least_size(model):
        raise MctmError(
            f"k={k} is too small to calibrate: each of the {model.n_free} parameters has a score to match, "
            f"so the least k is {least_size(model)}, and k={ample_size(model)} is safe."
        )


@dataclass(frozen=True, eq=False)
class Targets:
    """The quantities to match, scaled so that all are of a like size."""

    model: Model
    full: Calibration
    leverage: Array  # the map to each row's leverage

    @cached_property
    def _mean_gradient(self) -> Array:
        return self.full.information.gradient / self.full.information.weight

    @cached_property
    def _covariance(self) -> Array:
        information = self.full.information
        return information.row_moments / information.weight - np.outer(
            self._mean_gradient, self._mean_gradient
        )

    @cached_property
    def whitening(self) -> Array:
        subspace = Constraints.of(self.model).subspace()
        return subspace.extend(whitener(subspace.reduce_matrix(self._covariance), 1e-13).T).T

    @cached_property
    def _influence(self) -> Array:
        model, params = self.model, self.full.params
        shifts = np.flatnonzero(model.parameters.is_of(BETA))
        slopes = np.zeros((model.family.n_pairs, model.size))
        own = model.family_slice
        slopes[:, own] = model.family.correlation_slopes(params[own], model.average_row, "latent")
        slopes = np.vstack([slopes, model.linear_report[shifts].toarray()])
        influence = slopes @ restricted_inverse(model, params, self.full.information.hessian)
        variances = np.einsum("qp,qp->q", influence @ self._covariance, influence)
        return influence[variances > 0] / np.sqrt(variances[variances > 0])[:, None]

    def _scores(self, features: Features) -> Array:
        scores = state(features, self.full.params).row_gradients()
        scores -= self._mean_gradient[:, None]
        return scores

    def shares(self, rows: Rows) -> Array:
        """Of the whole: half by squared score, a quarter by leverage, and a quarter alike."""
        features = Features.of(self.model, rows)
        by_score = squared_lengths(self.whitening, self._scores(features)) / max(len(self.whitening), 1)
        by_leverage = squared_lengths(self.leverage, stack(features)) / len(self.leverage)
        return (2 * by_score + by_leverage + 1) * rows.weights / (4 * self.full.information.weight)

    def features(self, pool: Rows, level_weights: list[Array], k: int, extras: bool) -> Array:
        """A row of ones, then rows whose weighted total over all the data is zero."""
        chunks = pool.chunks(score_chunk_rows(self.model))
        scores = np.hstack([self._scores(Features.of(self.model, chunk)) for chunk in chunks])
        blocks = [np.ones((1, len(pool))), self.whitening @ scores]
        for own, weights in zip(pool.levels, level_weights, strict=True):
            shares = weights / weights.sum()
            levels = np.flatnonzero(shares)[1:, None]
            if sum(map(len, blocks)) + len(levels) <= k:
                blocks.append(((own == levels) - shares[levels]) / np.sqrt(shares[levels]))
        if extras and sum(map(len, blocks)) + len(self._influence) <= 0.8 * k:
            blocks.append((self._influence @ scores) ** 2 - 1)
        return np.vstack(blocks)


def calibrate(everything: RowLikelihood, full: Calibration, k: int, rng: np.random.Generator) -> Picked:
    model, rows = everything.model, everything.rows
    check_size(model, k)
    totals, entropy = Targets(model, full, leverage_map(everything)), int(rng.integers(2**63))
    size, reach = max(2 * k, 8 * model.n_free), 0
    for attempt in range(ATTEMPTS):
        while True:
            if size > reach:  # one pass serves several doublings
                reach = POOL_REACH * size
                pool = rows.pool(totals.shares, reach, entropy, score_chunk_rows(model))
            places, drawn = pool.draw(size)
            features = totals.features(drawn, pool.level_weights, k, extras=attempt < ATTEMPTS // 2)
            targets = np.r_[full.information.weight, np.zeros(len(features) - 1)]
            weights = rake(features, drawn.weights, targets)
            is_everything = len(drawn) == len(rows)
            if is_everything or (weights is not None and (MOST_TILT * weights > drawn.weights).mean() > 0.99):
                break
            size *= 2
        weights = drawn.weights if weights is None else weights
        weights = cut(features, weights, (pool.shares / pool.rows.weights)[places] * weights, k, rng)
        kept = np.flatnonzero(weights > 0)
        polished = rake(features[:, kept], weights[kept], targets)
        choice = Choice.certain(places[kept], weights[kept] if polished is None else polished)
        picked = choice.picked(pool.rows, pool.places, pool.table)
        usable = len(kept) <= k and identifies(model, picked.rows, pool.level_weights)
        if (
            usable
            and _lost_likelihood(model, picked.rows, full) * max(1, len(rows) / rows.weight) < MOST_LOSS
        ):
            return picked
        size += size // 10  # other rows may do better
    raise MctmError(
        f"k={k} is too small to calibrate: {ATTEMPTS} coresets matched the scores, but on so few rows the "
        f"likelihood had a higher maximum elsewhere, or none. Try k={max(2 * k, ample_size(model))}."
    )


def _lost_likelihood(model: Model, chosen: Rows, full: Calibration) -> float:
    """On all the rows, by a fit to the chosen ones from a cold start."""
    refit, information = estimate(likelihood(model, chosen)), full.information
    gap = refit.params - full.params
    return (
        abs(information.gradient @ gap) + abs(gap @ information.hessian @ gap) / 2
        if refit.converged
        else np.inf
    )
