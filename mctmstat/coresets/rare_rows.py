"""Groups of rows that a model needs, but that a plain sample might miss. Each gets draws of its own.

This is stratified sampling, which keeps weighted sums unbiased. To redraw until they turn up would not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.model.model import Model

RARE_DRAWS = 10  # a group that expects fewer draws gets draws of its own
PILOTS = 8  # small samples, so that whatever a coreset might miss is all but surely missed by one of them
TIED = 1e-7  # a residual below this share of its column's range is rounding


class Group(NamedTuple):
    members: Array  # their places
    draws: int


def shared_draws(model: Model, rows: Rows, importance: Array, draws: int) -> list[Group]:
    """Split the rows of positive importance into rare groups and the rest, and share out the draws."""
    expected = importance * (draws / importance.sum())
    is_free = importance > 0
    groups = []
    for is_member in _rare_levels(rows, expected):
        members = np.flatnonzero(is_free & is_member)
        if len(members):
            is_free[members] = False
            groups.append(members)
    for is_member in _exceptions(model, rows, expected, draws):
        is_kept_already = (is_member & ~is_free).sum() >= min(RARE_DRAWS, is_member.sum())
        members = np.flatnonzero(is_free & is_member)
        is_rare = len(members) and expected[members].sum() < RARE_DRAWS
        if is_rare and not is_kept_already and len(groups) < draws / 2:
            is_free[members] = False
            groups.append(members)
    if is_free.any():
        groups.append(np.flatnonzero(is_free))
    if len(groups) > draws:
        raise MctmError(f"k is too small to keep every factor level. Try k={3 * len(groups)} or more.")

    sizes = np.array([len(members) for members in groups])
    by_importance = np.array([expected[members].sum() for members in groups])
    ideal_draws = np.maximum(by_importance, np.minimum(sizes, RARE_DRAWS))
    # One draw each, and the others in proportion to the ideal, rounded so that they add up.
    extras = np.maximum(ideal_draws - 1, 1e-9)
    ends = np.round(np.cumsum(extras) * (draws - len(groups)) / extras.sum())
    counts = np.minimum(1 + np.diff(ends, prepend=0), sizes)
    return [Group(members, int(count)) for members, count in zip(groups, counts, strict=True)]


def _rare_levels(rows: Rows, expected: Array) -> Iterator[Array]:
    """A mask of the rows of each level that expects few draws, the rarest first."""
    rare = []
    for factor, codes in enumerate(rows.levels):
        totals = np.bincount(codes, expected)
        for level in np.flatnonzero((totals > 0) & (totals < RARE_DRAWS)):
            rare.append((totals[level], factor, level))
    for _, factor, level in sorted(rare):
        yield rows.levels[factor] == level


def columns_to_tell_apart(model: Model, rows: Rows) -> list[tuple[Array, bool]]:
    """Each block's columns (columns, rows) that the rows must determine, and whether it gets an intercept."""
    centred = [part for margin in model.margins for part in (margin.shift, margin.scale) if part]
    others = [
        part for part in (*(margin.strata for margin in model.margins), model.family.covariates) if part
    ]
    by_block = {part.block: (part.unpenalized_columns(rows), part in centred) for part in centred + others}
    return [by_block[block] for block in sorted(by_block) if len(by_block[block][0])]


def _exceptions(model: Model, rows: Rows, expected: Array, draws: int) -> Iterator[Array]:
    """For each linear relation that holds in a small pilot sample, a mask of the rows that break it.

    Examples are a covariate that is nearly always zero, a sparse cell of an interaction, and two covariates
    that differ in few rows. The pilots do not depend on the coreset's seed.
    """
    matrices = columns_to_tell_apart(model, rows)
    matrices += [(y[None], True) for y in rows.responses]
    widest = max(len(matrix) for matrix, _ in matrices)
    size = max(draws // PILOTS, 2 * widest + 10)
    cumulative = np.cumsum(expected)
    marks = np.random.default_rng(0).random((PILOTS, size)) * cumulative[-1]
    pilots = np.searchsorted(cumulative[:-1], marks, side="right")
    of_each_level = [_one_of_each(codes) for codes in rows.levels]  # which have groups already

    for matrix, is_centred in matrices:
        seen = set()
        for pilot in pilots:
            sample = matrix[:, np.concatenate([pilot, *of_each_level])]
            origin = sample[:, 0] if is_centred else np.zeros(len(matrix))
            for relation in _relations(sample - origin[:, None]):
                used = np.flatnonzero(relation)
                if tuple(used) not in seen:
                    seen.add(tuple(used))
                    terms = relation[used, None] * (matrix[used] - origin[used, None])
                    yield np.abs(terms.sum(axis=0)) > TIED * np.abs(terms).max()


def _one_of_each(codes: Array) -> Array:
    """The place of one row of each level."""
    places = np.full(int(codes.max()) + 1, -1)
    places[codes] = np.arange(len(codes))
    return places[places >= 0]


def _relations(sample: Array) -> Iterator[Array]:
    """For each column of (columns, rows) that others determine, coefficients (columns,) that give zero.

    `determined_columns` finds the same rank. But the order of this QR's pivots is that of the groups'
    draws, so another order would change most seeded coresets that have several rare covariates.
    """
    lengths = np.linalg.norm(sample, axis=1)
    lengths[lengths == 0] = 1
    triangle, order = linalg.qr((sample / lengths[:, None]).T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > TIED)
    for place in range(rank, len(sample)):
        relation = np.zeros(len(sample))
        relation[order[place]] = 1
        if rank:
            relation[order[:rank]] = -linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, place])
        relation[np.abs(relation) < TIED] = 0
        yield relation / lengths
