"""The random intercepts of a model.

A *grouping* is a term `(1 | g)`. An *effect* is what all of a row's levels add to one margin's shift, or to
its s'gamma. Each level's intercepts are `L v`, for its grouping's triangle L and a standard normal v.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.parameters import GROUP_CORRELATION, SD, Parameter
from mctmstat.core.rows import Rows
from mctmstat.model.groups.levels import Levels, roots_of

LEAST_DEVIATION = 1e-6
BARRIER = 0.01  # times log L's diagonal, in log-likelihood. It keeps an estimate of zero just above that


@dataclass(frozen=True, eq=False)
class Groups:
    """Its parameters are each triangle's entries. They are reported as deviations and correlations."""

    names: tuple[str, ...]  # of the groupings
    members: tuple[tuple[int, ...], ...]  # for each grouping, the effects that it has a part in
    responses: tuple[int, ...]  # for each effect, the place of its margin
    in_scale: tuple[bool, ...]  # likewise
    block: int = field(compare=False)  # in `Rows.covariates`, of the levels' codes. A new level has -1
    nobs: float = field(compare=False)  # of the fit
    weighs_groups: bool = field(compare=False)  # whether weights are a survey's, and not frequencies
    levels: Levels | None = field(default=None, compare=False)  # once it is fitted

    @property
    def n_effects(self) -> int:
        return len(self.responses)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each grouping's parameters stand among its own."""
        ends = accumulate((len(own) * (len(own) + 1) // 2 for own in self.members), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    @cached_property
    def entries(self) -> list[tuple[int, int, int]]:
        """For each parameter: its grouping, and the effects of its row and its column."""
        return [
            (grouping, own[row], own[column])
            for grouping, own in enumerate(self.members)
            for row, column in zip(*np.tril_indices(len(own)), strict=True)
        ]

    @cached_property
    def is_diagonal(self) -> Array:
        return np.array([row == column for _, row, column in self.entries])

    def labels(self, responses: list[str]) -> list[str]:
        """Of the effects."""
        pairs = zip(self.responses, self.in_scale, strict=True)
        return [f"scale: {responses[j]}" if in_scale else responses[j] for j, in_scale in pairs]

    def parameters(self, responses: list[str]) -> list[Parameter]:
        """Its rows of the parameter table."""
        labels = self.labels(responses)
        return [
            Parameter(SD, (labels[row],), self.names[grouping], LEAST_DEVIATION, is_guarded=True)
            if row == column
            else Parameter(GROUP_CORRELATION, (labels[row], labels[column]), self.names[grouping])
            for grouping, row, column in self.entries
        ]

    def loadings(self, params: Array) -> list[Array]:
        """Each grouping's L, with a row for every effect: (effects, its own effects)."""
        found = []
        for own, place in zip(self.members, self.slices, strict=True):
            rows, columns = np.tril_indices(len(own))
            found.append(np.zeros((self.n_effects, len(own))))
            found[-1][np.array(own)[rows], columns] = params[place]
        return found

    def report(self, params: Array) -> Array:
        """From its working parameters, which may be a batch."""
        parts = []
        for own, place in zip(self.members, self.slices, strict=True):
            rows, columns = np.tril_indices(len(own))
            triangle = np.zeros((*params.shape[:-1], len(own), len(own)), params.dtype)
            triangle[..., rows, columns] = params[..., place]
            covariance = triangle @ triangle.swapaxes(-1, -2)
            deviations = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
            divisors = deviations[..., rows] * np.where(rows == columns, 1, deviations[..., columns])
            parts.append(covariance[..., rows, columns] / divisors)
        return np.concatenate(parts, axis=-1)

    def report_jacobian(self, params: Array) -> Array:
        """By complex steps, which are exact."""
        return self.report(params + 1e-30j * np.eye(self.size)).imag.T * 1e30

    def effects(self, params: Array, rows: Rows) -> tuple[Array, Array]:
        """Their means (rows, effects) and covariances (rows, effects, effects), at the model's parameters."""
        assert self.levels is not None
        codes = rows.covariates[self.block].astype(int)
        means, covariances = self.levels.effects(params, codes)
        of_groups = params[: len(self.levels.params)][-self.size :]
        for own, loadings in zip(codes, self.loadings(of_groups), strict=True):
            covariances[own < 0] += loadings @ loadings.T
        return means, covariances

    def drawn_effects(self, params: Array, rows: Rows, noise: Array) -> Array:
        """One draw (rows, effects) for each row, from standard normal noise of that shape."""
        means, covariances = self.effects(params, rows)
        return means + np.einsum("nef,nf->ne", roots_of(covariances), noise)


@dataclass(frozen=True, eq=False)
class Barrier:
    """A `Penalty` that keeps the groups' covariances regular. `params` are the whole model's."""

    groups: Groups
    params: Array

    @property
    def _places(self) -> Array:
        return np.flatnonzero(self.groups.is_diagonal) - self.groups.size

    def _of_diagonal(self, values: Array) -> Array:
        spread = np.zeros(self.params.shape)
        spread[..., self._places] = BARRIER / self.groups.nobs * values
        return spread

    @property
    def value(self) -> Array:
        return np.asarray(self._of_diagonal(-np.log(self.params[..., self._places])).sum(axis=-1))

    def gradient(self) -> Array:
        return self._of_diagonal(-1 / self.params[..., self._places])

    def hessian(self) -> Array:
        return np.diag(self._of_diagonal(self.params[self._places] ** -2.0))
