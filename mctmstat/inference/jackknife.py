"""The jackknife: how far the estimate moves when one unit is left out, by one Newton step.

With H the Hessian, and H_c and g_c a unit's Hessian and gradient, the move is `inv(H - H_c) g_c`. The
sandwich takes `inv(H) g_c`, which is the same for a unit of little leverage, so only the others are stepped.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mctmstat.common.arrays import Array, spans, whitener
from mctmstat.inference.clusters import LeadingClusters
from mctmstat.inference.information import Information
from mctmstat.inference.units import EffectiveUnits, TermLeverages, row_shares, unit_weights, weight_variances
from mctmstat.likelihood import Expansion, likelihood
from mctmstat.model.model import Model
from mctmstat.rows.rows import AnyRows, Rows, Sums
from mctmstat.solvers.constraints import Constraints

LEAST_LEVERAGE = 0.004  # below this, a step would change a unit's variance by under 1%
STEPPED_WORK = 2e11  # units times cubed parameters
LEAST_STEPPED, MOST_STEPPED = 50, 2000
HELD_NUMBERS = 2**23  # of the clusters' Hessians, in one pass
GROUPED_ROWS = 2**20  # that are sorted into clusters at once
ALONE = 1e-9  # a unit that leaves the others less than this of some curvature decides that direction alone
LEAST_KEPT_SHARE = 0.002  # smaller shares of a curvature hardly lower the degrees of freedom
KEPT_NUMBERS = 2**17


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The covariance of the working parameters, and what is needed for any quantity's degrees of freedom."""

    covariance: Array  # (params, params)
    directions: Array  # (kept, params): each is an axis of one unit's leverage, times the root of its size
    owners: Array  # (kept,): that unit's number
    copies: Array  # (stepped units,): how many alike units each stands for
    unknown: Array  # (directions, params): those that one unit decides alone, with a curvature of 1
    overall_units: float

    @classmethod
    def of(
        cls, model: Model, params: Array, rows: AnyRows, information: Information, weight_type: str
    ) -> "Jackknife":
        """From the rows that `information` is of."""
        assert information.units is not None
        constraints = Constraints.of(model)
        subspace = constraints.subspace(constraints.active(params))
        # Afresh, because the solver's is from before its last step, and H - H_c must cancel exactly.
        hessian = likelihood(model, rows).expand(params).hessian
        root = subspace.extend(whitener(subspace.reduce_matrix(hessian), 1e-15).T).T  # (free, params)

        most = int(np.clip(STEPPED_WORK / model.size**3, LEAST_STEPPED, MOST_STEPPED))
        if information.clusters is None:
            units = _leading_rows(model, params, rows, information.units, weight_type, most)
        else:
            units = _leading_clusters(model, params, rows, information.clusters, most)

        meat = root @ information.meat @ root.T
        axes = _Axes(most=KEPT_NUMBERS // model.size + LEAST_STEPPED)
        unknown = [np.empty((0, len(root)))]
        copies = []
        for number, unit in enumerate(units):
            gradient = root @ unit.expansion.gradient
            shares, vectors = np.linalg.eigh(root @ unit.expansion.hessian @ root.T)
            move = vectors @ (_amplifications(shares) * (gradient @ vectors))
            meat += unit.copies * (np.outer(move, move) - np.outer(gradient, gradient))
            axes.add(number, shares, vectors)
            unknown.append(vectors.T[np.abs(1 - shares) < ALONE])
            copies.append(unit.copies)

        overall = information.units.overall
        count = max(overall, len(rows)) if information.clusters is None else len(information.clusters.codes)
        covariance = (1 - 1 / count) * root.T @ meat @ root
        directions, owners = axes.largest(len(root))
        return cls(
            covariance, directions @ root, owners, np.array(copies), np.vstack(unknown) @ root, overall
        )

    def degrees(self, slopes: Array, curvature_variances: Array) -> Array:
        """The effective number of units behind quantities with these slopes (quantities, params).

        `curvature_variances` (quantities,) are their variances by the inverse Hessian. The result is NaN for
        a quantity that cannot be estimated without one of the units.
        """
        places = np.arange(len(self.owners))
        ownership = sparse.csr_array(
            (np.ones(len(places)), (self.owners, places)), (len(self.copies), len(places))
        )
        shares = ownership @ (self.directions @ slopes.T) ** 2 / curvature_variances  # (units, quantities)
        shares /= np.maximum(self.copies @ shares, 1)
        remainder = 1 - self.copies @ shares
        degrees = 1 / (self.copies @ shares**2 + remainder**2 / self.overall_units)
        unknown_share = ((self.unknown @ slopes.T) ** 2).sum(axis=0) / curvature_variances
        return np.where(unknown_share > 1e-6, np.nan, np.maximum(degrees, 1))


def _amplifications(shares: Array) -> Array:
    """By how much leaving a unit out lengthens the step, along axes where it has these shares of H."""
    others = 1 - shares
    # Where the others' loss is concave, Newton's step says nothing but that the estimate would move far.
    others = np.where(others < 0, np.maximum(-others, 0.1), others)
    return np.where(np.abs(1 - shares) < ALONE, 1.0, 1 / np.maximum(others, ALONE))


class _Axes:
    """Collects the axes along which single units have their largest shares of the curvature."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.found: list[tuple[float, int, Array]] = []  # the share, the unit's number, and the scaled axis

    def add(self, owner: int, shares: Array, vectors: Array) -> None:
        for place in np.flatnonzero(shares > LEAST_KEPT_SHARE):
            self.found.append((shares[place], owner, vectors[:, place] * np.sqrt(shares[place])))
        if len(self.found) > 2 * self.most:
            self._drop_least()

    def _drop_least(self) -> None:
        self.found.sort(key=lambda axis: -axis[0])
        del self.found[self.most :]

    def largest(self, size: int) -> tuple[Array, Array]:
        """The scaled axes (kept, size), and their owners (kept,)."""
        self._drop_least()
        axes = np.reshape([axis for _, _, axis in self.found], (len(self.found), size))
        return axes, np.array([owner for _, owner, _ in self.found], dtype=int)


class _Unit(NamedTuple):
    expansion: Expansion  # of its own loss
    copies: float


def _largest(shares: Array, most: int) -> Array:
    """The places of the units that are worth a step, from their shares (terms, units)."""
    leverages = shares.sum(axis=0)
    order = np.argsort(-leverages, kind="stable")[:most]
    return order[leverages[order] > LEAST_LEVERAGE]


def _leading_rows(
    model: Model, params: Array, rows: AnyRows, units: EffectiveUnits, weight_type: str, most: int
) -> Iterator[_Unit]:
    shares_of = partial(row_shares, TermLeverages.of(model), units, weight_type)
    (parts,) = rows.total(partial(_rows_above, shares_of))
    found = Rows.joined(parts)
    found = found[_largest(shares_of(found), most)]
    weights = unit_weights(found, weight_type)
    copies = weight_variances(found, weight_type) / weights**2
    for row, count in zip(found.reweighted(weights).chunks(1), copies, strict=True):
        yield _Unit(likelihood(model, row).expand(params), count)


def _rows_above(shares_of: Callable[[Rows], Array], rows: Rows) -> Sums:
    return ([rows[np.flatnonzero(shares_of(rows).sum(axis=0) > LEAST_LEVERAGE)]],)


def _leading_clusters(
    model: Model, params: Array, rows: AnyRows, clusters: LeadingClusters, most: int
) -> Iterator[_Unit]:
    stepped = _largest(clusters.shares, most)
    for span in spans(len(stepped), max(HELD_NUMBERS // model.size**2, 1)):
        places = stepped[span]
        (hessians,) = rows.total(partial(_hessians, model, params, clusters.codes[places]), GROUPED_ROWS)
        for place, hessian in zip(places, hessians, strict=True):
            yield _Unit(Expansion(np.nan, clusters.gradients[place], hessian), 1.0)


def _hessians(model: Model, params: Array, codes: Array, rows: Rows) -> Sums:
    """What these rows add to each of some clusters' Hessians, (clusters, params, params)."""
    hessians = np.zeros((len(codes), model.size, model.size))
    for hessian, code in zip(hessians, codes, strict=True):
        members = np.flatnonzero(rows.clusters == code)
        if len(members):
            hessian[:] = likelihood(model, rows[members]).expand(params).hessian
    return (hessians,)
