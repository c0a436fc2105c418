"""Replicates of a mixture on a calibrated coreset.

A mixture's likelihood has many optima and long, curved valleys. A refit to a few hundred rows would leave
for an optimum of their own, and a Newton step in the parameters would leave the valley. But the log density
is nearly linear in the data's weights. So a replicate takes the Newton step that all the rows would take,
works out by how much that changes the log density on the coreset's rows to first order, and finds the
mixture whose changes have the same regression on the rows' gradients. To fit the changes themselves by least
squares would shrink the replicates. A smooth's penalty is not linear, so it ties its curve to that step.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mctmstat.common.arrays import Array, spans, weighted_gram
from mctmstat.common.errors import MctmError
from mctmstat.inference.calibrated import Roles, Units, units_of
from mctmstat.inference.information import Information
from mctmstat.inference.replicates import replicate_generators
from mctmstat.inference.smoothing_error import SmoothingError
from mctmstat.likelihood.features import Features
from mctmstat.likelihood.general import state
from mctmstat.model.model import Model
from mctmstat.normal.matrices import lower_entries
from mctmstat.parameters.smooths import Smoothness
from mctmstat.rows.rows import Rows
from mctmstat.solvers.batch import definite_steps
from mctmstat.solvers.constraints import Constraints
from mctmstat.solvers.quadratic import BoundedSteps, Curvature

STEPS = 16
# A row whose log density has about this variance among the replicates counts for less: it is far from linear.
LINEAR_VARIANCE = 0.1
DAMPING = 200  # in observations, against long steps in a parameter that few rows determine
RIDGE = 1e-7
PILOT_REPLICATES = 40
MOST_LEFT = 0.7  # of the squared changes. A replicate that makes fewer of them has failed
WORK_NUMBERS = 2**17  # replicates times rows times components in one gradient's arrays


@dataclass(frozen=True, eq=False)
class Projected:
    """A `Replicator`."""

    features: Features  # of the coreset, for the model without its smooths' penalty
    estimate: Array  # (params,)
    weights: Array  # in the regression, (rows,)
    losses: Array  # each row's at the estimate, (rows,)
    gradients: Array  # likewise, (params, rows)
    units: Units
    full_steps: BoundedSteps  # by the full data's Hessian
    own_steps: BoundedSteps  # by the regression's
    constraints: Constraints
    smoothing: Any  # that penalty's Hessian, sparse
    smoothing_error: SmoothingError

    batch_size = 128

    @classmethod
    def of(
        cls, model: Model, params: Array, rows: Rows, roles: Roles, full: Information, weight_type: str
    ) -> "Projected":
        unpenalized = replace(model, smoothness={curve.name: Smoothness(weight=0) for curve in model.curves})
        features = Features.of(unpenalized, rows)
        smoothing = rows.weight * model.smoothing_matrix
        here = state(features, params)
        gradients = here.row_gradients()
        constraints = Constraints.of(model)
        full_steps = definite_steps(full.hessian, constraints, params)
        if full_steps is None:
            raise MctmError(
                "The rows do not determine every parameter, so there is no bootstrap on a coreset."
            )

        moves = full_steps.curvature.solve(gradients)
        variances = np.einsum("pn,pn->n", moves, full.meat @ moves)
        weights = rows.weights / (1 + variances / LINEAR_VARIANCE) ** 2
        one_observation = full.weight / full.effective_rows(model, params)
        damping = np.diag(DAMPING * one_observation / (1 + params**2))
        regression = weighted_gram(gradients, weights) + smoothing.toarray() + damping
        curvature = Curvature(regression, constraints.subspace(), RIDGE)
        with_penalty = gradients + (model.smoothing_matrix @ params)[:, None]
        return cls(
            features=features,
            estimate=params,
            weights=weights,
            losses=here.row_losses(),
            gradients=gradients,
            units=units_of(rows, roles, with_penalty, full, weight_type),
            full_steps=full_steps,
            own_steps=BoundedSteps(curvature, np.isfinite(constraints.floors)),
            constraints=constraints,
            smoothing=smoothing,
            smoothing_error=SmoothingError(model, rows.weight),
        )

    def _newton_steps(self, generators: list[np.random.Generator]) -> Array:
        """Those that all the rows would take under random weights, (replicates, params)."""
        weights, totals = self.units.draw(generators)
        totals = totals * (self.features.rows.weight / weights.sum(axis=1, keepdims=True))
        totals += self.smoothing_error.draws(generators)
        floors = np.broadcast_to(self.constraints.step_floors(self.estimate), totals.shape)
        return self.full_steps(totals, floors)

    def least_spread(self) -> float:
        """The least share of its first-order standard error that a correlation has in a few replicates."""
        model = self.features.model
        own = model.family_slice
        pilot = slice(0, PILOT_REPLICATES)
        replicates = self(replicate_generators(0, pilot))
        is_made = ~np.isnan(replicates[:, 0])
        if is_made.sum() < PILOT_REPLICATES / 2:  # which the failures will tell
            return 1.0
        row = model.average_row
        matrices = model.correlation(replicates[is_made], row, "kendall")
        made = matrices[lower_entries(model.family.size)].reshape(model.family.n_pairs, is_made.sum())
        slopes = model.family.correlation_slopes(self.estimate[own], row, "kendall")
        wanted = slopes @ self._newton_steps(replicate_generators(0, pilot))[:, own].T
        return float((made.std(axis=1) / wanted.std(axis=1)).min(initial=1))

    def __call__(self, generators: list[np.random.Generator]) -> Array:
        steps = self._newton_steps(generators)
        size = max(1, WORK_NUMBERS // (len(self.features.rows) * self.features.model.family.n_terms))
        with np.errstate(all="ignore"):
            return np.concatenate([self._matching(steps[batch]) for batch in spans(len(steps), size)])

    def _matching(self, newton_steps: Array) -> Array:
        """Parameters that change the rows' losses as these steps promise. Both are (replicates, params)."""
        targets = self.losses + newton_steps @ self.gradients
        goals = self.estimate + newton_steps
        params = np.tile(self.estimate, (len(targets), 1))
        steps, errors = self._corrections(params, self.losses - targets, goals)
        most_errors = MOST_LEFT * errors
        lengths = np.ones(len(targets))
        for _ in range(STEPS):
            trial = np.maximum(params + lengths[:, None] * steps, self.constraints.floors)
            gaps = state(self.features, trial).row_losses() - targets
            new_steps, new_errors = self._corrections(trial, gaps, goals)
            is_better = new_errors < errors
            params[is_better] = trial[is_better]
            steps[is_better] = new_steps[is_better]
            errors[is_better] = new_errors[is_better]
            lengths = np.where(is_better, np.minimum(2 * lengths, 1), lengths / 3)
        params[~(errors <= most_errors)] = np.nan
        return params

    def _corrections(self, params: Array, gaps: Array, goals: Array) -> tuple[Array, Array]:
        """The steps that would undo the gaps' regression on the rows' gradients, and its sum of squares."""
        is_finite = np.isfinite(gaps.sum(axis=1))
        slopes = (np.where(is_finite[:, None], gaps, 0) * self.weights) @ self.gradients.T
        slopes += (self.smoothing @ (params - goals).T).T
        steps = self.own_steps(slopes, self.constraints.step_floors(params))
        return steps, np.where(is_finite, -np.einsum("bp,bp->b", steps, slopes), np.inf)
