"""Newton's method for a model with groups, whose Hessian is costly and is kept while it serves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from mctmstat.core.arrays import Array
from mctmstat.core.progress import count_step
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.features import Features
from mctmstat.estimation.likelihood.general import plain_state
from mctmstat.estimation.likelihood.groups.likelihood import GroupedLikelihood
from mctmstat.estimation.likelihood.interface import Expansion
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.newton import Solution, newton_step
from mctmstat.model.model import Model

TOLERANCE = 1e-11  # as in `newton`
REFIT_TOLERANCE = 3e-3  # of a replicate: its squared distance from its optimum, in standard errors
MOST_STEPS, MOST_REFIT_STEPS, MOST_HALVINGS = 200, 25, 8
SERVES = 0.3  # of the gain. A Hessian is kept until it has paid, and while a step leaves no more than this
ROUGHNESS = 1e-4  # by which the nodes' error may raise the loss, for each unit of weight
LONGEST_STEP = 0.5  # in the groups' parameters, as a share of one plus their size
FIRST_SCALE_DEVIATION = 0.25
START_ROWS = 100_000
AMPLE_UNITS = 1000  # from which one step gives a replicate


def grouped_start(model: Model, rows: Rows, plain: Array) -> Array:
    """From the estimate without groups, by the share of its scores' variance that lies between the levels."""
    groups = model.groups
    assert groups
    all_rows, rows = rows, rows[:START_ROWS]
    state = plain_state(Features.of(model.without_groups, rows), plain)
    scores = np.array([margin.z for margin in state.margins]) * rows.known
    shares = np.zeros((len(groups.names), len(scores)))
    for grouping, effect, _ in groups.entries:
        j = groups.responses[effect]
        if not groups.in_scale[effect]:
            codes = rows.covariates[groups.block][grouping].astype(int)
            shares[grouping, j] = _between(scores[j], codes) if rows.exact[j].mean() > 0.5 else 0.3
    shares /= np.maximum(shares.sum(axis=0) / 0.95, 1)
    factors = 1 / np.sqrt(1 - shares.sum(axis=0))

    params = np.r_[plain, np.zeros(groups.size)]
    for margin, place, factor in zip(model.margins, model.slices, factors, strict=True):
        if not model.parameters.is_fixed[place].any():
            params[place][: margin.beta.stop] *= factor
    for entry, (grouping, row, column) in enumerate(groups.entries, start=len(plain)):
        j = groups.responses[row]
        deviation = (
            FIRST_SCALE_DEVIATION if groups.in_scale[row] else np.sqrt(shares[grouping, j]) * factors[j]
        )
        params[entry] = deviation * (row == column)
    return _with_shifts_fitted(model, all_rows, params)


def _with_shifts_fitted(model: Model, rows: Rows, start: Array) -> Array:
    """Random scales are costly, so they start from the estimate without them."""
    groups = model.groups
    assert groups
    count = groups.in_scale.count(False)  # of the effects in shifts, which come first
    members = tuple(tuple(effect for effect in own if effect < count) for own in groups.members)
    if count == groups.n_effects or not all(members):
        return start
    of_shifts = replace(
        groups, members=members, responses=groups.responses[:count], in_scale=(False,) * count
    )
    simpler = replace(model, groups=of_shifts)
    kept = np.r_[np.ones(model.groups_slice.start, bool), [row < count for _, row, _ in groups.entries]]
    solution = minimized(
        GroupedLikelihood.of(simpler, rows), Constraints.of(simpler), start[kept], tolerance=1e-5
    )
    params = start.copy()
    params[kept] = solution.params
    return params


def _between(scores: Array, codes: Array) -> float:
    """The correlation of two scores of one level, or a little more than zero."""
    centred = scores - scores.mean()
    counts = np.bincount(codes)
    products = (np.bincount(codes, centred) ** 2 - np.bincount(codes, centred**2)) / counts.clip(1)
    return float(
        np.clip(products.sum() / max((counts - 1).clip(0).sum() * centred.var(), 1e-300), 0.03, 0.95)
    )


def estimate_with_groups(full: GroupedLikelihood, constraints: Constraints, start: Array) -> Solution:
    """The solution, with the Hessian there."""
    solution = minimized(full, constraints, start)
    return replace(solution, hessian=full.expand(solution.params).hessian)


def minimized(
    full: GroupedLikelihood,
    constraints: Constraints,
    start: Array,
    hessian: Array | None = None,
    tilt: Array | None = None,
    tolerance: float = TOLERANCE,
    most_steps: int = MOST_STEPS,
) -> Solution:
    """`hessian` is one to begin with, and `tilt` the slope of a further linear term in the loss."""
    tilt = np.zeros(len(start)) if tilt is None else tilt
    params, loss = start, full.loss(start) + float(tilt @ start)
    last_gain = np.inf
    iteration, due = 0, full.hessian_cost // 2
    try:
        gradient = full.gradient(params) + tilt
        for iteration in range(1, most_steps + 1):
            is_fresh = hessian is None
            if hessian is None:
                hessian = _positive(full.expand(params).hessian)
                due = iteration + full.hessian_cost // 2
            step = newton_step(
                Expansion(loss, gradient, hessian), constraints, params, 1e-3 * tolerance * full.weight
            )
            gain = np.inf if step is None else float(-gradient @ step / 2)
            if step is not None and gain <= tolerance * full.weight:
                params = constraints.clip(params + step)
                return Solution(params, loss - gain, True, iteration)
            found = None
            if step is not None and (iteration <= due or gain < SERVES * last_gain):
                found = _along(full, constraints, tilt, params, loss, gradient, step)
            if found is None and is_fresh:
                break
            if found is None:
                hessian = None
                continue
            hessian = _updated(hessian, found[0] - params, found[2] - gradient)
            params, loss, gradient = found
            last_gain = gain
            count_step()
    except LinAlgError:
        pass
    return Solution(params, loss, False, iteration)


def _positive(hessian: Array) -> Array:
    """With the sign of any negative curvature turned, so that BFGS can start from it."""
    units = np.sqrt(np.abs(np.diag(hessian))).clip(1e-150)
    curvatures, axes = np.linalg.eigh(hessian / np.outer(units, units))
    if curvatures[0] > 0:
        return hessian
    return (axes * np.abs(curvatures)) @ axes.T * np.outer(units, units)


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """By the rule of BFGS, if the gradient's change over the step shows a positive curvature."""
    expected = hessian @ step
    if not min(step @ change, step @ expected) > 0:
        return hessian
    return (
        hessian
        + np.outer(change, change) / (step @ change)
        - np.outer(expected, expected) / (step @ expected)
    )


def _along(
    full: GroupedLikelihood,
    constraints: Constraints,
    tilt: Array,
    params: Array,
    loss: float,
    gradient: Array,
    step: Array,
) -> tuple[Array, float, Array] | None:
    """A better point with its loss and gradient. Where the loss is too rough to tell, the slopes decide."""
    of_groups = slice(-full.cells.groups.size, None)
    step = step / max((np.abs(step) / (1 + np.abs(params)))[of_groups].max() / LONGEST_STEP, 1)
    here = full.memory.here
    for _ in range(MOST_HALVINGS):
        trial = constraints.clip(params + step)
        trial_loss = full.loss(trial) + tilt @ trial
        if trial_loss < loss + ROUGHNESS * full.weight:
            trial_gradient = full.gradient(trial) + tilt
            if trial_loss < loss + 0.1 * gradient @ step or (gradient + trial_gradient) @ step < 0:
                return trial, trial_loss, trial_gradient
        full.memory.here = here
        step = step / 2
    return None


@dataclass(frozen=True, eq=False)
class GroupedRefitter:
    """As `Refitter`, for weights that multiply whole units."""

    model: Model
    rows: Rows
    estimate: Array

    @cached_property
    def _full(self) -> GroupedLikelihood:
        return GroupedLikelihood.of(self.model, self.rows)

    @cached_property
    def _expansion(self) -> Expansion:
        return self._full.expand(self.estimate)

    @cached_property
    def _row_gradients(self) -> Array:
        return self._full.row_gradients(self.estimate)

    def together(self, weights: Array, tilts: Array) -> Array:
        """The estimates (replicates, params) under weights (replicates, rows). NaN where one fails."""
        constraints = Constraints.of(self.model)
        loss, _, hessian = self._expansion
        n_units = 0 if self.rows.clusters is None else len(np.unique(self.rows.clusters))
        refits = np.full(tilts.shape, np.nan)
        for refit, own, tilt in zip(refits, weights, tilts, strict=True):
            if n_units >= AMPLE_UNITS:
                step = newton_step(
                    Expansion(loss, self._row_gradients @ own + tilt, hessian), constraints, self.estimate, 0
                )
                refit[:] = np.nan if step is None else self.estimate + step
            else:
                refit[:] = self.alone(self._full.reweighted(own), tilt)
        return refits

    def alone(self, full: GroupedLikelihood, tilt: Array) -> Array:
        """The estimate under a likelihood that is much like the fit's."""
        tolerance = REFIT_TOLERANCE / len(self.rows)
        constraints = Constraints.of(self.model)
        found = minimized(
            full,
            constraints,
            self.estimate,
            hessian=self._expansion.hessian,
            tilt=tilt,
            tolerance=tolerance,
            most_steps=MOST_REFIT_STEPS,
        )
        return found.params if found.converged else np.full(len(tilt), np.nan)
