"""How well a margin can follow its response's values, judged without covariates on groups of those values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.rows import Rows
from mctmstat.estimation.likelihood import likelihood
from mctmstat.estimation.solvers.estimate import estimate
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.selection.margins.frequencies import Frequencies

ROWS_PER_CELL, MOST_CELLS = 5, 160
GROUPS_PER_CELL = 4  # whose means stand for the values in a fit
COST = 4  # of a parameter, in chi-squared. AIC's 2 would often add needless ones
# A gap in the distribution function matters above the first, or in a tail above this share of it.
LARGE_GAP, LARGE_SHARE = 0.015, 0.2
BEYOND_CHANCE = 2.5  # standard errors
LEAST_TAIL = 0.002  # below which no gap is judged


@dataclass(frozen=True, eq=False)
class Cells:
    """Their edges lie between two values, so that rounding is no misfit. A mass has a cell to itself."""

    found: Frequencies
    masses: Array
    size: float  # the observations behind the fit
    is_count: bool = False

    def _lasts(self, count: int, least_rows: float) -> Array:
        """The place of the last value in each of about so many groups, but for the last group."""
        reach = -special.ndtri(min(least_rows / self.size, 0.25))
        by_score = special.ndtr(np.linspace(-reach, reach, count // 2))
        wanted = np.unique(self.found.places(np.r_[by_score, np.linspace(0, 1, count // 2 + 1)[1:-1]]))
        lasts = []
        before = 0.0
        for place, below in zip(wanted.tolist(), self.found.cumulative[wanted].tolist(), strict=True):
            if (below - before) * self.size >= least_rows - 1e-6:
                lasts.append(place)
                before = below
        at_masses = np.searchsorted(self.found.values, self.masses)
        return np.setdiff1d(np.r_[lasts, at_masses, at_masses - 1], [-1, len(self.found) - 1]).astype(int)

    @cached_property
    def lasts(self) -> Array:
        """The place of the value just below each edge, (edges,)."""
        return self._lasts(int(min(self.size / ROWS_PER_CELL, MOST_CELLS)), ROWS_PER_CELL)

    @cached_property
    def edges(self) -> Array:
        left = self.found.values[self.lasts]
        right = self.found.values[self.lasts + 1]
        edges = np.where(np.isin(right, self.masses), np.nextafter(right, -np.inf), (left + right) / 2)
        return np.where(np.isin(left, self.masses) | self.is_count, left, edges)

    @property
    def below(self) -> Array:
        """The share of the values below each edge."""
        return self.found.cumulative[self.lasts]

    def best(self, margins: list[Margin]) -> int:
        """The place of the margin with the least penalized chi-squared. They come from small to large."""
        sizes = np.array([margin.size for margin in margins])
        misfits = np.array([self._chi_squared(margin) for margin in margins])
        # What even the largest leaves, such as a preference for round numbers, is noise to all of them.
        noise = max(misfits[-1] / max(len(self.edges) - sizes[-1], 1), 1)
        return int(np.argmin((misfits / noise + COST * sizes).round(6)))

    def _chi_squared(self, margin: Margin) -> float:
        """The least that the margin can reach, with the cells' probabilities taken as linear in theta."""
        scores = special.ndtri(self.below)
        densities = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        functions, _ = margin.basis(margin.position(self.edges))
        by_edge = np.vstack([functions, scores]) * densities
        shares = np.diff(self.below, prepend=0, append=1)
        by_cell = np.diff(by_edge, prepend=0, append=0) * np.sqrt(self.size / shares)
        theta = np.linalg.lstsq(by_cell[:-1].T, by_cell[-1])[0]
        residuals = theta @ by_cell[:-1] - by_cell[-1]
        return float(residuals @ residuals)

    def gaps(self, margin: Margin) -> tuple[Array, Array]:
        """The fitted distribution function less the values', and its size, large from 1 on. Both (edges,)."""
        rows = self._rows()
        model = Model.of_one(margin, inexact=len(self.masses) > 0)
        rows = model.with_intervals(rows, model.massed)
        model = model.reaching(rows)
        params = estimate(likelihood(model, rows)).params
        scores, _ = model.margins[0].normal_score(params, self.edges, rows)
        gaps = special.ndtr(scores) - self.below
        tails = np.minimum(self.below, 1 - self.below).clip(LEAST_TAIL)
        by_chance = BEYOND_CHANCE * np.sqrt(tails * (1 - tails) / self.size)
        return gaps, np.abs(gaps) / np.maximum(np.minimum(LARGE_GAP, LARGE_SHARE * tails), by_chance)

    def _rows(self) -> Rows:
        """The values, or if they are many, the means of small groups."""
        values = self.found.values
        shares = self.found.shares
        if len(values) > GROUPS_PER_CELL * MOST_CELLS:
            starts = np.r_[0, self._lasts(GROUPS_PER_CELL * MOST_CELLS, least_rows=1) + 1]
            offsets = values - np.repeat(values[starts], np.diff(starts, append=len(values)))
            totals = np.add.reduceat(shares, starts)
            values = values[starts] + np.add.reduceat(shares * offsets, starts) / totals
            shares = totals
        return Rows(values[None], (), shares * self.size)
