"""Rank correlations of values that tie at point masses: Spearman's rho of midranks, and Kendall's tau-b.

Ties take away a part of the scores' own rank correlation. That part comes from a table of the copula's
probabilities, as the change when the cells within each mass are merged.
"""

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.model.copulas.family import Family, Known, Law

Spans = tuple[tuple[float, float], ...]  # of probability, which a response's masses take up

TIED_ROWS = {"spearman": 3, "kendall": 2}  # how many must tie for a correlation's normalizer to change
CELLS = 16  # of each response, before the masses' ends cut them further
NEGLIGIBLE = 1e-3  # a chance of a tie, which is about twice the share of the correlation that it changes


def matter(spans: Spans, kind: str) -> bool:
    return kind in TIED_ROWS and _chance_of_tie(spans, kind) > NEGLIGIBLE


def with_ties(
    untied: float, kind: str, family: Family, params: Array, row: Rows, spans: dict[int, Spans]
) -> float:
    """A pair's rank correlation on one row, from that of its scores. `spans` are by the pair's places."""
    edges = [
        np.unique(np.r_[np.linspace(0, 1, CELLS + 1), np.ravel(own)].round(12)) for own in spans.values()
    ]
    below = _copula(family, params, row, tuple(spans), edges)
    are_kept = [~_is_within(own_edges, own) for own_edges, own in zip(edges, spans.values(), strict=True)]
    between_cells = _concordance(below, kind)
    lost = between_cells - _concordance(below[np.ix_(*are_kept)], kind)

    # The rest of the correlation lies within single cells, and is lost in those of a mass.
    squares = np.diff(np.diff(below, axis=0), axis=1) ** 2
    are_free = [
        ~_is_within((own[1:] + own[:-1]) / 2, tied) for own, tied in zip(edges, spans.values(), strict=True)
    ]
    lost += (untied - between_cells) * (1 - squares[np.ix_(*are_free)].sum() / squares.sum())
    first, second = (1 - _chance_of_tie(own, kind) for own in spans.values())
    return float(np.clip((untied - lost) / np.sqrt(first * second), -1, 1))


def _chance_of_tie(spans: Spans, kind: str) -> float:
    return sum((high - low) ** TIED_ROWS[kind] for low, high in spans)


def _is_within(edges: Array, spans: Spans) -> Array:
    low, high = np.reshape(spans, (-1, 2)).round(12).T
    return np.asarray(((low < edges[:, None]) & (edges[:, None] < high)).any(axis=1))


def _copula(family: Family, params: Array, row: Rows, pair: tuple[int, ...], edges: list[Array]) -> Array:
    """The probabilities (first's edges, second's edges) that both lie below these of their own."""
    nothing = Known((), np.empty((0, 1)), (), np.empty((0, 1)), np.empty((0, 1)))

    def law(targets: tuple[int, ...], count: int) -> Law:
        return family.law(params, row, targets, nothing)[np.zeros(count, dtype=int)]

    scores = [
        law((j,), len(own) - 2).from_noise(special.ndtri(own[None, 1:-1]))[0]
        for j, own in zip(pair, edges, strict=True)
    ]
    grid = np.array(np.meshgrid(*scores, indexing="ij"))
    below = np.minimum.outer(*edges)  # which is right on the border
    inner = law(pair, grid[0].size).log_probability(grid.reshape(2, -1), above=False)
    below[1:-1, 1:-1] = np.exp(inner).reshape(grid[0].shape)
    return below


def _concordance(below: Array, kind: str) -> float:
    """The rank correlation's numerator, if all that lies in one row or column of cells is tied."""
    cells = np.diff(np.diff(below, axis=0), axis=1)
    if kind == "kendall":
        lower_left = below[:-1, :-1]
        lower_right = below[:-1, -1:] - below[:-1, 1:]
        return float(2 * (cells * (lower_left - lower_right)).sum())
    first, second = ((edges[1:] + edges[:-1] - 1) / 2 for edges in (below[:, -1], below[-1]))
    return float(12 * first @ cells @ second)
