"""The rows by *cell*: those that share all their levels, and so their effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.normal.nodes import Nodes, fewest_nodes, hermite_nodes, scattered_nodes
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood.features import Features, MarginFeatures
from mctmstat.estimation.likelihood.general import PlainState, hessian_chunk_rows, plain_state
from mctmstat.estimation.likelihood.groups.elimination import Incidence
from mctmstat.model.groups.groups import Groups
from mctmstat.model.model import Model

POINTS = {1: 15, 2: 6, 3: 4, 4: 3}  # along each axis, by the number of effects
POINTS_WITH_SCALES = {1: 15, 2: 9, 3: 5, 4: 4}  # under which the law of a small cell is a funnel
SCATTERED_POINTS = 256
PAIRS_AT_A_TIME = 2**16  # of a row and a node


class Chunk(NamedTuple):
    """The rows of some whole cells, in the order of those."""

    cells: slice
    places: Array  # (rows,): among all the rows
    owners: Array  # (rows,): their cells
    counts: Array  # (rows,)
    features: Features

    def sums(self, values: Array) -> Array:
        """From the rows' values (..., rows), the cells' (..., cells)."""
        starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        return np.add.reduceat(values * self.counts, starts, axis=-1)


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row stands for `counts` (rows,) alike ones in its cell."""

    model: Model
    rows: Rows
    counts: Array

    @property
    def groups(self) -> Groups:
        assert self.model.groups
        return self.model.groups

    @cached_property
    def owners(self) -> Array:
        """Each row's cell."""
        owners = np.zeros(len(self.rows), dtype=int)
        for codes in self.rows.covariates[self.groups.block].astype(int):
            owners = np.unique(owners * (codes.max() + 1) + codes, return_inverse=True)[1]
        return owners

    @cached_property
    def firsts(self) -> Array:
        """A row of each cell."""
        return np.unique(self.owners, return_index=True)[1]

    @cached_property
    def incidence(self) -> Incidence:
        codes = self.rows.covariates[self.groups.block][:, self.firsts]
        return Incidence.of(codes, list(map(len, self.groups.members)))

    @cached_property
    def nodes(self) -> Nodes:
        size = self.groups.n_effects
        has_intervals = (self.rows.known & ~self.rows.exact).any()
        if self.model.has_normal_scores and not (has_intervals or any(self.groups.in_scale)):
            return fewest_nodes(size)
        points = POINTS_WITH_SCALES if any(self.groups.in_scale) else POINTS
        return (
            hermite_nodes(size, points[size]) if size in points else scattered_nodes(size, SCATTERED_POINTS)
        )

    @cached_property
    def chunks(self) -> list[Chunk]:
        plain = self.model.without_groups
        order = np.argsort(self.owners, kind="stable")
        owners = self.owners[order]
        size = min(hessian_chunk_rows(plain), PAIRS_AT_A_TIME // len(self.nodes))
        chunks = []
        for first, stop in pairwise([*np.unique(owners[::size]), len(self.firsts)]):
            places = order[slice(*np.searchsorted(owners, [first, stop]))]
            features = Features.of(plain, self.rows[places])
            chunks.append(
                Chunk(slice(first, stop), places, self.owners[places], self.counts[places], features)
            )
        return chunks

    def state(self, chunk: Chunk, params: Array, effects: Array) -> PlainState:
        """Given its cells' effects (effects, cells), or a batch of those (effects, nodes, cells)."""
        groups = self.groups
        by_row = effects.take(chunk.owners - chunk.cells.start, axis=-1)

        def moved(j: int, part: MarginFeatures) -> MarginFeatures:
            for own, in_scale, values in zip(groups.responses, groups.in_scale, by_row, strict=True):
                if own == j and in_scale:
                    part = replace(part, scale_offset=values)
                elif own == j:
                    part = replace(part, offset=values if part.offset is None else part.offset + values)
            return part

        margins = tuple(moved(j, part) for j, part in enumerate(chunk.features.margins))
        upper_ends = tuple(part and moved(j, part) for j, part in enumerate(chunk.features.upper_ends))
        features = replace(chunk.features, margins=margins, upper_ends=upper_ends)
        return plain_state(features, np.tile(params[: -groups.size], (*effects.shape[1:-1], 1)))

    def states(self, chunk: Chunk, params: Array, effects: Array) -> Iterator[PlainState]:
        """Those of a batch, one by one."""
        return (self.state(chunk, params, own) for own in effects.swapaxes(0, 1))
