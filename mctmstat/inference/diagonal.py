"""The sandwich's diagonal for many responses, without the covariance of Lambda's thousands of entries.

A sandwich variance is the sum of the rows' squared influences. Under `ProfiledLikelihood` a row moves the
margins by their own small Hessian. The correlations are then the scores' moments, and Lambda follows from
those. So a row costs a few products of (responses, responses) matrices.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mctmstat.core.arrays import Array, spans
from mctmstat.core.normal.matrices import lower_entries
from mctmstat.core.rows import AnyRows, Rows, Sums, add_up
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.likelihood.exact import ExactState
from mctmstat.estimation.likelihood.features import Features, chunk_rows
from mctmstat.estimation.likelihood.profiled import ProfiledLikelihood
from mctmstat.inference.information import determined_inverse
from mctmstat.inference.units import EffectiveUnits, LeverageSums, TermLeverages, weight_variances
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.copulas.gaussian.lambda_matrix import Lambda, entries_in_row
from mctmstat.model.model import Model

LEAST_PAIRS = 1000  # with fewer, the whole covariance is as fast
MOST_GAP = 1e-6  # of a score's variance from 1, up to which the profile's optimum is the model's
MOST_CONDITION = 1e5  # of the correlations. The profile's Hessian loses twice as many digits
LEAST_RATIO = 1e-8  # to the model's variance. Below it, only `Covariance` can tell whether one is lost
NUMBERS_AT_A_TIME = 2**20  # of the rows' matrices


@dataclass(frozen=True, eq=False)
class Diagonal:
    """The standard errors that a summary shows, and the units behind them."""

    parameters: Array  # as they are reported, (size,)
    correlations: Array  # the latent ones, (pairs,)
    units: EffectiveUnits

    @classmethod
    def of(cls, model: Model, params: Array, rows: AnyRows, weight_type: str) -> "Diagonal | None":
        """At an estimate from these rows. None unless the profile holds, and the rows are independent."""
        if (
            model.family.n_pairs < LEAST_PAIRS
            or not isinstance(model.family, Gaussian)
            or model.family.conditional
        ):
            return None
        profiled = ProfiledLikelihood.of(likelihood(model, rows))
        if profiled is None:
            return None
        one = rows.thinned(1)
        of_margins = params[: model.margins_size]
        if one.clusters is not None or one.strata is not None or profiled.completed(of_margins)[1] > MOST_GAP:
            return None
        matrix = model.family.at(params[model.family_slice])
        if not np.linalg.cond(matrix.score_covariance) < MOST_CONDITION:
            return None
        inverse = determined_inverse(profiled.model, of_margins, profiled.expand(of_margins).hessian)
        if inverse is None:
            return None

        cross, _ = profiled.full.moments(of_margins)
        influence = _Influence(
            model, params, matrix, profiled.full.owners, cross / rows.weight, inverse, rows.weight
        )
        summands = partial(_summands, influence, TermLeverages.of(model), weight_type)
        margins, entries, correlations, *sums = rows.total(summands, chunk_rows(model.margins_size))

        report = profiled.model.linear_report
        units = EffectiveUnits.of_rows(model, LeverageSums(*sums), are_sampled=False)
        by_curvature = report.multiply(report @ inverse).sum(axis=1) * rows.weight / units.rows
        if not (margins > LEAST_RATIO * by_curvature).all():
            return None
        return cls(np.sqrt(np.r_[margins, entries]), np.sqrt(correlations), units)


def _summands(influence: "_Influence", leverages: TermLeverages, weight_type: str, rows: Rows) -> Sums:
    squares = influence.squares(rows, weight_variances(rows, weight_type))
    return *squares, *LeverageSums.of(leverages(rows), rows, weight_type)


@dataclass(frozen=True, eq=False)
class _Influence:
    """How one more unit of a row's weight moves the estimate."""

    model: Model
    params: Array
    matrix: Lambda
    owners: Array  # each margin parameter's response
    cross: Array  # the means of features times scores, (margins_size, responses)
    inverse: Array  # of the profile's Hessian
    weight: float  # of all the rows

    def squares(self, rows: Rows, variances: Array) -> Sums:
        """The sums of squared influences on the reported margins, Lambda's entries and the correlations."""
        here = ExactState(Features.of(self.model, rows), self.params)
        moves = -(self.inverse @ self._profile_gradients(here))
        size = self.model.margins_size
        reported = self.model.linear_report[:size, :size] @ moves
        parts = []
        for span in spans(len(rows), rows_at_a_time(len(here.z) ** 2, NUMBERS_AT_A_TIME)):
            of_correlations = self._on_correlations(here.z[:, span], moves[:, span])
            of_entries = self._on_entries(of_correlations)
            pairs = of_correlations[lower_entries(len(here.z))]
            parts.append((of_entries**2 @ variances[span], pairs**2 @ variances[span]))
        return reported**2 @ variances, *add_up(parts)

    def _profile_gradients(self, here: ExactState) -> Array:
        """The rows' own gradients, and what comes through their part of the moments: (margins_size, rows)."""
        owners = self.owners
        each = np.arange(len(owners))
        coefficients = self.cross @ self.matrix.precision
        gradients = np.concatenate(here.margin_row_gradients())
        gradients -= (coefficients @ here.z) * here.mass.by_scores[owners] - coefficients[each, owners, None]
        gradients += self.cross[each, owners, None] * (here.z**2 - 1)[owners]
        return gradients

    def _on_correlations(self, z: Array, moves: Array) -> Array:
        """(responses, responses, rows), from the rows' scores and their moves of the margins."""
        half = z[:, None] * (z / (2 * self.weight))
        half -= self.matrix.score_covariance[..., None] / (2 * self.weight)
        for j, place in enumerate(self.model.slices):
            half[j] += self.cross[place].T @ moves[place]
        return np.asarray(half + half.swapaxes(0, 1))

    def _on_entries(self, of_correlations: Array) -> Array:
        """(pairs, rows). Lambda is the inverse Cholesky factor Omega, with each column over its diagonal."""
        omega = self.matrix.omega
        lambda_matrix = self.matrix.lambda_matrix
        size, _, count = of_correlations.shape
        half_white = np.tensordot(omega, of_correlations, 1)
        diagonals = np.empty((size, count))
        entries = np.empty((self.model.family.n_pairs, count))
        for j in range(size):
            # Omega moves by minus the lower half of the white change, times Omega.
            lower = omega[: j + 1, : j + 1] @ half_white[j, : j + 1]
            lower[j] /= 2
            diagonals[j] = lower[j]
            through_diagonals = lambda_matrix[j, :j, None] * diagonals[:j]
            entries[entries_in_row(j)] = through_diagonals - lambda_matrix[: j + 1, :j].T @ lower
        return entries
