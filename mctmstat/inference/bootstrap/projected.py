"""Replicates of a mixture on a calibrated coreset.

Refitting does not work here. A mixture's likelihood has many local optima, and a refit to a few hundred rows
would move to one that suits only those rows. One Newton step does not work either, because the log density is
far from linear in the parameters. But it is nearly linear in the data's weights. So each replicate:

1. takes the Newton step that all the rows would take under random weights;
2. predicts from that step, to first order, each coreset row's new log density;
3. finds the parameters whose errors from those predictions are orthogonal to the rows' gradients.

Minimizing the squared errors in step 3 would shrink the replicates towards the estimate. A smooth's penalty
is left out of the log densities, and instead draws its coefficients towards the Newton step.

Margins that come first take the Newton step itself, and the log densities are those of the second stage.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array, spans, weighted_gram
from mctmstat.core.errors import MctmError
from mctmstat.core.normal.matrices import lower_entries
from mctmstat.core.penalties import Smoothness
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import state
from mctmstat.estimation.likelihood.scores import scores_of
from mctmstat.estimation.solvers.batch import definite_steps
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.quadratic import BoundedSteps, Curvature
from mctmstat.inference.bootstrap.calibrated import Roles, Units, units_of
from mctmstat.inference.bootstrap.replicates import replicate_generators
from mctmstat.inference.information import Information
from mctmstat.inference.smoothing_error import SmoothingError
from mctmstat.model.copulas.flexible.family import Flexible
from mctmstat.model.copulas.flexible.mass import Part, second_stage_parts
from mctmstat.model.model import Model

STEPS = 16  # of the search for a replicate's parameters
# A row is downweighted if its log density varies more than this between replicates, as it is not linear then.
LINEAR_VARIANCE = 0.1
DAMPING = 200  # in observations, against long steps in a parameter that few rows determine
MOST_DAMPED_SHARE = 0.04  # of all the observations. With more, a second stage's replicates stop short
STIFFENINGS = (1, 5, 25)  # of that damping, for replicates that have failed. To drop them would be worse
RIDGE = 1e-7
PILOT_REPLICATES = 40
MOST_ERROR_SHARE = 0.7  # a replicate has failed if more than this share of its first squared error is left


@dataclass(frozen=True, eq=False)
class Projected:
    """A `Replicator` that matches the rows' predicted log densities, in place of a refit."""

    model: Model
    rows: Rows  # of the coreset
    losses_at: Callable[[Array], Array]  # each row's, at a batch of parameters
    estimate: Array  # (params,)
    weights: Array  # (rows,), in the regression of the errors on the gradients
    losses: Array  # each row's at the estimate, (rows,)
    gradients: Array  # each row's at the estimate, (params, rows)
    units: Units
    full: Information
    full_steps: BoundedSteps  # by the full data's Hessian
    regression_steps: list[BoundedSteps]  # by that regression's normal equations, ever more damped
    constraints: Constraints
    smoothing: Any  # the Hessian of the smooths' penalty, sparse
    smoothing_error: SmoothingError

    batch_size = 128

    @classmethod
    def of(
        cls, model: Model, params: Array, rows: Rows, roles: Roles, full: Information, weight_type: str
    ) -> "Projected":
        unpenalized = replace(model, smoothness={curve.name: Smoothness(weight=0) for curve in model.curves})
        features = Features.of(unpenalized, rows)
        smoothing = rows.weight * model.smoothing_matrix
        gradients = state(features, params).row_gradients()
        with_penalty = gradients + (model.smoothing_matrix @ params)[:, None]
        constraints = Constraints.of(model)
        full_steps = definite_steps(full.hessian, constraints, params)
        if full_steps is None:
            raise MctmError(
                "The rows do not determine every parameter, so there is no bootstrap on a coreset."
            )

        losses_at = partial(_row_losses, features)
        is_stepped = np.zeros(model.size, dtype=bool)
        effective_rows = full.effective_rows(model, params)
        observations: float = DAMPING
        if model.family.fits_margins_first:
            observations = min(DAMPING, MOST_DAMPED_SHARE * effective_rows)
            is_stepped[: model.margins_size] = True
            gradients[is_stepped] = 0
            smoothing = 0 * smoothing
            parts = second_stage_parts(scores_of(model, params[: model.margins_size], features))
            losses_at = partial(_second_stage_losses, model, parts, rows)

        moves = full_steps.curvature.solve(gradients)
        variances = np.einsum("pn,pn->n", moves, full.coupled_moments(full.meat) @ moves)
        weights = rows.weights / (1 + variances / LINEAR_VARIANCE) ** 2
        one_observation = full.weight / effective_rows
        damping = np.diag(observations * one_observation / (1 + params**2))
        regression = weighted_gram(gradients, weights) + smoothing.toarray()
        subspace = constraints.subspace(is_stepped)
        curvatures = [Curvature(regression + factor * damping, subspace, RIDGE) for factor in STIFFENINGS]
        return cls(
            model=model,
            rows=rows,
            losses_at=losses_at,
            estimate=params,
            weights=weights,
            losses=losses_at(params),
            gradients=gradients,
            units=units_of(rows, roles, with_penalty, full, weight_type),
            full=full,
            full_steps=full_steps,
            regression_steps=[BoundedSteps(each, np.isfinite(constraints.floors)) for each in curvatures],
            constraints=constraints,
            smoothing=smoothing,
            smoothing_error=SmoothingError(model, rows.weight),
        )

    def _newton_steps(self, generators: list[np.random.Generator]) -> Array:
        """The steps that all the rows would take under random weights, (replicates, params)."""
        weights, totals = self.units.draw(generators)
        totals = totals * (self.rows.weight / weights.sum(axis=1, keepdims=True))
        totals += self.smoothing_error.draws(generators)
        floors = np.broadcast_to(self.constraints.step_floors(self.estimate), totals.shape)
        return self.full_steps(self.full.coupled(totals.T).T, floors)

    def least_spread(self) -> float:
        """The least ratio, over the correlations, of a pilot's spread to the first-order standard error."""
        model = self.model
        family_places = model.family_slice
        pilot = slice(0, PILOT_REPLICATES)
        replicates = self(replicate_generators(0, pilot))
        has_succeeded = ~np.isnan(replicates[:, 0])
        if has_succeeded.sum() < PILOT_REPLICATES / 2:  # the bootstrap warns of so many failures anyway
            return 1.0
        row = model.average_row
        kind = model.family.interval_kind("kendall")
        matrices = model.family.correlation(replicates[has_succeeded, family_places], row, kind)
        lower = matrices[lower_entries(model.family.size)]
        correlations = lower.reshape(model.family.n_pairs, has_succeeded.sum())
        slopes = model.family.correlation_slopes(self.estimate[family_places], row, kind)
        first_order = slopes @ self._newton_steps(replicate_generators(0, pilot))[:, family_places].T
        return float((correlations.std(axis=1) / first_order.std(axis=1)).min(initial=1))

    def __call__(self, generators: list[np.random.Generator]) -> Array:
        steps = self._newton_steps(generators)
        size = rows_at_a_time(len(self.rows) * self.model.family.least_terms)
        params = np.full(steps.shape, np.nan)
        for solve in self.regression_steps:
            pending = np.flatnonzero(np.isnan(params[:, 0]))
            for batch in spans(len(pending), size):
                with np.errstate(all="ignore"):
                    params[pending[batch]] = self._matching(solve, steps[pending[batch]])
        return params

    def _matching(self, solve: BoundedSteps, newton_steps: Array) -> Array:
        """Parameters that change the rows' losses as these steps predict. Both are (replicates, params)."""
        targets = self.losses + newton_steps @ self.gradients
        goals = self.estimate + newton_steps
        params = np.tile(self.estimate, (len(targets), 1))
        steps, errors = self._corrections(solve, params, self.losses - targets, goals)
        most_errors = MOST_ERROR_SHARE * errors
        lengths = np.ones(len(targets))
        for _ in range(STEPS):
            trial = np.maximum(params + lengths[:, None] * steps, self.constraints.floors)
            gaps = self.losses_at(trial) - targets
            new_steps, new_errors = self._corrections(solve, trial, gaps, goals)
            is_better = new_errors < errors
            params[is_better] = trial[is_better]
            steps[is_better] = new_steps[is_better]
            errors[is_better] = new_errors[is_better]
            lengths = np.where(is_better, np.minimum(2 * lengths, 1), lengths / 3)
        if self.model.family.fits_margins_first:
            params[:, : self.model.margins_size] = goals[:, : self.model.margins_size]
        params[~(errors <= most_errors)] = np.nan
        return params

    def _corrections(
        self, solve: BoundedSteps, params: Array, gaps: Array, goals: Array
    ) -> tuple[Array, Array]:
        """Steps that undo what the gradients explain of the `gaps`, and that part's sum of squares."""
        is_finite = np.isfinite(gaps.sum(axis=1))
        slopes = (np.where(is_finite[:, None], gaps, 0) * self.weights) @ self.gradients.T
        slopes += (self.smoothing @ (params - goals).T).T
        steps = solve(slopes, self.constraints.step_floors(params))
        return steps, np.where(is_finite, -np.einsum("bp,bp->b", steps, slopes), np.inf)


def _row_losses(features: Features, params: Array) -> Array:
    return state(features, params).row_losses()


def _second_stage_losses(model: Model, parts: list[Part], rows: Rows, params: Array) -> Array:
    """Each row's, with its share of the penalty, at the scores in `parts`."""
    assert isinstance(model.family, Flexible)
    losses = np.empty((*params.shape[:-1], len(rows)))
    for part in parts:
        losses[..., part.places] = part.row_losses(
            model.family.second_stage, params[..., model.family_slice], rows
        )
    penalty = model.family_penalty(params)
    return losses if penalty is None else losses + penalty.value[..., None]
