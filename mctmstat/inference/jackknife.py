"""The jackknife: how far the estimate moves when one unit is left out.

With H the Hessian, and H_c and g_c a unit's Hessian and gradient, one Newton step gives `inv(H - H_c) g_c`.
The sandwich takes `inv(H) g_c`, which is the same for a unit of little leverage, so only the others are
stepped. Where a unit has so much that one step overshoots, rows in memory are fitted again without it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mctmstat.core.arrays import Array, spans, weighted_gram, whitener
from mctmstat.core.progress import progress_bar
from mctmstat.core.rows import AnyRows, Rows, read_sample, rows_that_fit
from mctmstat.core.sizes import rows_at_a_time
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.estimation.solvers.staged_batch import AnyRefitter, refitter_for
from mctmstat.inference.degrees import Degrees, UnitLeverages
from mctmstat.inference.information import Information
from mctmstat.inference.leading_units import Unit, leading_units
from mctmstat.model.model import Model

LEAST_REFITTED_SHARE = 0.1  # of a curvature; below it, one step is within a few percent of a refit
ROUGH_SHARE = 0.2
REFITTED_ROWS = 20_000_000  # rows times refits
LEAST_REFITTED = 20
ALONE = 1e-9  # a unit that leaves the others less than this of some curvature decides that direction alone
ALONE_UNDER_SCALE = 1e-4  # that direction is then curved, and cancels only as well as the fit has converged
NEGLIGIBLE_UNKNOWN = 0.02  # of a variance, as a mean's from a far tail that one cluster holds
LEAST_KEPT_SHARE = 0.002  # smaller shares of a curvature hardly lower the degrees of freedom
SKETCHED_AXES = 24  # more than the rank of most single rows' Hessians
MOST_UNASKED_PARAMETERS = 450
MOST_AXES = 50  # of one unit
KEPT_NUMBERS = 2**17  # of all the units' axes, which the degrees of freedom depend on


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The covariance of the working parameters, and what is needed for any quantity's degrees of freedom."""

    covariance: Array  # (params, params)
    units: Degrees
    unknown: Array  # (directions, params): those that one unit decides alone, with a curvature of 1
    is_rough: bool  # whether single steps stand in for refits that would differ much

    @staticmethod
    def is_wanted(model: Model, params: Array, information: Information) -> bool:
        """Whether the sandwich would be too narrow, and the jackknife would cost no more than seconds."""
        units = information.units
        if not ((units.are_fairly_few or units.lacks_rows(model)) and model.size <= MOST_UNASKED_PARAMETERS):
            return False
        return not information.has_even_strata and information.inverse(model, params) is not None

    @classmethod
    def of(
        cls, model: Model, params: Array, rows: AnyRows, information: Information, weight_type: str
    ) -> "Jackknife":
        """From the rows that `information` is of."""
        if len(rows) <= rows_that_fit(rows):  # they can then be refitted, which changes the result
            rows = read_sample(rows)
        constraints = Constraints.of(model)
        subspace = constraints.subspace(constraints.active(params))
        hessian = information.hessian
        if not model.family.fits_margins_first:  # it is from before the last step, but H - H_c must cancel
            hessian = likelihood(model, rows).expand(params).hessian
        root = subspace.extend(whitener(subspace.reduce_matrix(hessian), 1e-15).T).T  # (free, params)

        units = leading_units(model, params, rows, information, weight_type)
        alone = ALONE_UNDER_SCALE if any(margin.scale for margin in model.margins) else ALONE
        with progress_bar(None, "Jackknife", "units") as bar:
            steps = []
            for unit in units:
                steps.append(_Step.of(_in_stages(unit, model, information), root, alone))
                bar.update()
            if isinstance(rows, Rows):
                _refit_largest(steps, refitter_for(model, rows, params), root @ hessian)

        meat = root @ information.coupled_moments(information.meat) @ root.T
        copies = np.array([step.copies for step in steps])
        moves = np.reshape([step.move for step in steps], (len(steps), len(root)))
        gradients = np.reshape([step.gradient for step in steps], (len(steps), len(root)))
        meat += weighted_gram(moves.T, copies) - weighted_gram(gradients.T, copies)
        count = len(rows) if information.clusters is None else len(information.clusters.codes)
        if information.clusters is None and weight_type == "frequency":
            count = max(count, round(information.weight))
        axes, owners = _largest_axes(steps, len(root), KEPT_NUMBERS // model.size + MOST_AXES)
        return cls(
            covariance=(1 if information.strata else 1 - 1 / count) * root.T @ meat @ root,
            units=UnitLeverages(axes @ root, owners, copies, information.units.overall),
            unknown=np.vstack([np.empty((0, len(root))), *(step.unknown for step in steps)]) @ root,
            is_rough=not isinstance(rows, Rows) and any(step.largest_share > ROUGH_SHARE for step in steps),
        )

    def degrees(self, slopes: Array, curvature_variances: Array) -> Array:
        """The effective number of units behind quantities with these slopes (quantities, params).

        `curvature_variances` (quantities,) are their variances by the inverse Hessian. The result is NaN for
        a quantity that cannot be estimated without one of the units.
        """
        unknown_share = ((self.unknown @ slopes.T) ** 2).sum(axis=0) / curvature_variances
        is_known = ~(unknown_share > NEGLIGIBLE_UNKNOWN)
        degrees = np.full(len(slopes), np.nan)
        degrees[is_known] = self.units(slopes[is_known], curvature_variances[is_known])
        return degrees


def _in_stages(unit: Unit, model: Model, information: Information) -> Unit:
    """The unit as `Information` has the whole, where margins come first."""
    return unit._replace(
        gradient=information.coupled(unit.gradient),
        hessian=model.within_stages(unit.hessian),
        of_others=None if unit.of_others is None else model.within_stages(unit.of_others),
    )


def _principal_axes(hessian: Array, root: Array) -> tuple[Array, Array]:
    """A unit's shares of the curvature (axes,), rising, and their axes (free, axes). Any others are zero.

    A row's Hessian has a low rank, so that in a wide model a few random directions find all of it.
    """
    if len(root) > 2 * SKETCHED_AXES:
        directions = np.random.default_rng(0).normal(size=(len(root), SKETCHED_AXES))
        basis, triangle = np.linalg.qr(root @ (hessian @ (root.T @ directions)))
        if abs(triangle[-1, -1]) < 1e-10 * abs(triangle[0, 0]):
            reduced = basis.T @ root
            shares, vectors = np.linalg.eigh(reduced @ hessian @ reduced.T)
            return shares, basis @ vectors
    return np.linalg.eigh(root @ hessian @ root.T)


def _amplifications(shares: Array, is_alone: Array) -> Array:
    """By how much leaving a unit out lengthens the step, along axes where it has these shares of H."""
    others = 1 - shares
    # Where the others' loss is concave, Newton's step says nothing but that the estimate would move far.
    others = np.where(others < 0, np.maximum(-others, 0.1), others)
    # Where they have no curvature they have no gradient either, and what depends on that axis gets NaN.
    return 1 / np.where(is_alone, 1.0, others)


@dataclass(eq=False)
class _Step:
    """What leaving one unit out does, in coordinates in which the Hessian is the identity."""

    gradient: Array  # (free,)
    move: Array  # (free,)
    axes: Array  # (axes, free): of its largest shares of the curvature, each times the root of its share
    unknown: Array  # (axes, free): those that it decides alone
    largest_share: float
    copies: float
    remove: Callable[[Rows], Array]  # as in `Unit`
    stratum_size: float  # likewise

    @classmethod
    def of(cls, unit: Unit, root: Array, alone: float) -> "_Step":
        gradient = root @ unit.gradient
        shares, vectors = _principal_axes(unit.hessian, root)
        kept = np.flatnonzero(shares > LEAST_KEPT_SHARE)[-MOST_AXES:]
        axes = (vectors[:, kept] * np.sqrt(shares[kept])).T
        if unit.of_others is not None:
            shares, vectors = _principal_axes(unit.hessian - unit.of_others, root)
        is_alone = np.abs(1 - shares) < alone
        return cls(
            gradient=gradient,
            move=gradient + vectors @ ((_amplifications(shares, is_alone) - 1) * (gradient @ vectors)),
            axes=axes,
            unknown=vectors.T[is_alone],
            largest_share=np.abs(shares).max(initial=0),
            copies=unit.copies,
            remove=unit.remove,
            stratum_size=unit.stratum_size,
        )


def _refit_largest(steps: list[_Step], refitter: AnyRefitter, to_white: Array) -> None:
    """Replace the longest steps' moves by those of whole refits. One that fails keeps its step."""
    rows = refitter.rows
    large = [step for step in steps if step.largest_share > LEAST_REFITTED_SHARE and not len(step.unknown)]
    large.sort(key=lambda step: -step.largest_share)
    del large[max(REFITTED_ROWS // len(rows), LEAST_REFITTED) :]
    for span in spans(len(large), rows_at_a_time(len(rows))):
        weights = np.stack([step.remove(rows) for step in large[span]])
        weights *= rows.weight / weights.sum(axis=1, keepdims=True)  # as the shared Hessian has it
        refits = refitter.together(weights, np.zeros((len(weights), len(refitter.estimate))))
        for step, params in zip(large[span], refits, strict=True):
            if not np.isnan(params).any():
                step.move = np.sqrt(1 - 1 / step.stratum_size) * to_white @ (params - refitter.estimate)


def _largest_axes(steps: list[_Step], size: int, most: int) -> tuple[Array, Array]:
    """At most so many of the steps' axes (kept, size), and the place of each one's step (kept,)."""
    axes = np.vstack([np.empty((0, size)), *(step.axes for step in steps)])
    owners = np.repeat(np.arange(len(steps)), np.array([len(step.axes) for step in steps], dtype=int))
    kept = np.argsort(-np.linalg.norm(axes, axis=1), kind="stable")[:most]
    return axes[kept], owners[kept]
