"""One margin that follows its response, wherever the options leave it open."""

from dataclasses import dataclass, replace

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.inputs.design.choices import PLAIN_ORDER, MarginChoice
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.responses.response import Response
from mctmstat.model.margins.bases import Bernstein, Spline
from mctmstat.model.margins.bases.spline import DEGREE
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.margins.massed import Masses
from mctmstat.model.margins.options import AUTO, MAX_ORDER, MarginOptions
from mctmstat.model.margins.thinned_warp import ThinnedWarp
from mctmstat.model.margins.warps import Warp
from mctmstat.selection.margins import masses, size
from mctmstat.selection.margins.cells import Cells
from mctmstat.selection.margins.frequencies import Frequencies
from mctmstat.selection.margins.plain import named_basis
from mctmstat.selection.margins.warp import chosen_warp

ROWS_PER_PARAMETER = 10  # the fewest, for a basis that is larger than the rule's
SAMPLED_MASS_ROWS = 3  # the fewest that a sampled coreset may expect at a mass
LEAST_MENDED_ROWS = 200  # with fewer, no gap is beyond chance that the criterion has left
MOST_MENDINGS = 16
LEAST_FILLED = 0.6  # of a named support, after the warp


@dataclass(frozen=True, eq=False)
class Adaptation:
    """A response, what was asked of its margin, and the room that the fit has for it."""

    response: Response
    profile: Profile
    asked: MarginOptions
    plain: MarginChoice  # it has whatever was asked
    found: Frequencies  # of the rows that are not censored to one side
    share: float  # of the observations that the fit sees: less than 1 for a sampled coreset
    n_strata: int  # which share them. The masses do not depend on that, so that models compare
    spare: int  # thetas that the model's limits allow beyond the plain ones
    allows_intervals: bool  # whether the likelihood can take this response's rows at masses
    names_bounds: bool

    def choice(self) -> MarginChoice:
        if self.n_strata > 1:
            pooled = replace(self, n_strata=1).choice()
            return self._given(np.array(pooled.masses.held if pooled.masses else ()))
        values = self._mass_values()
        choice = self._given(values)
        is_shown = self._takes_masses and self.response.censoring is None  # its distribution, by its values
        if is_shown and self._chooses_basis and self._observations >= LEAST_MENDED_ROWS:
            return self._mended(choice, values)
        return choice

    @property
    def _observations(self) -> float:
        return self.found.size * self.share

    def _cells(self, choice: MarginChoice) -> Cells:
        held = np.array(choice.masses.held if choice.masses else ())
        return Cells(self.found, held, self._observations, is_count=not self._takes_masses)

    def _mended(self, choice: MarginChoice, values: Array) -> MarginChoice:
        """The choice with one more mass or knot at its largest gap, for as long as a gap matters."""
        knots: list[float] = []
        tried = []
        for _ in range(MOST_MENDINGS):
            cells = self._cells(choice)
            gaps, sizes = cells.gaps(self.response.margin(self.profile, choice))
            tried.append((sizes.max(initial=0), choice))
            if not sizes.max(initial=0) > 1 or self._n_thetas(choice) >= PLAIN_ORDER + self.spare:
                break
            worst = np.argmax(sizes.round(6))
            tie = masses.tie_behind(self.found, cells.lasts[worst], abs(gaps[worst]), values)
            if tie is not None and self._finds_masses:
                values = np.union1d(values, tie)
            else:
                knots.append(cells.edges[worst])
            choice = self._with_knots(self._given(values), knots)
            if choice == tried[-1][1]:
                break
        return min(tried, key=lambda pair: round(pair[0], 6))[1]

    def _n_thetas(self, choice: MarginChoice) -> int:
        return choice.basis.order + len(choice.masses.inner if choice.masses else ())

    def _with_knots(self, choice: MarginChoice, values: list[float]) -> MarginChoice:
        """The choice with further knots at those of these values that lie within its support."""
        positions = ContinuousMargin("", choice.warp, choice.support, choice.basis).position(np.array(values))
        inside = positions[(positions > 0) & (positions < 1)]
        if not len(inside) or (choice.masses and choice.masses.hold_all):
            return choice
        usual = choice.basis.knots if isinstance(choice.basis, Spline) else (1 / 3, 2 / 3)
        knots = np.unique(np.r_[usual, inside].round(12))
        return replace(choice, basis=Spline(len(knots) + DEGREE, tuple(knots.tolist())))

    # Bounds and masses

    @property
    def _takes_masses(self) -> bool:
        return self.response.margin_class is ContinuousMargin

    @property
    def _finds_masses(self) -> bool:
        """A pile among a censored response's values may be an interval's midpoint, so it needs naming."""
        is_open = self.asked.masses == AUTO and self.allows_intervals
        return is_open and self._takes_masses and self.response.censoring is None

    def _mass_values(self) -> Array:
        if not self._finds_masses:
            return np.array(() if isinstance(self.asked.masses, str) else self.asked.masses)
        values = masses.piles(self.found)
        if masses.is_discrete(self.found, values):
            values = np.union1d(values, masses.frequent_values(self.found))
        return self._affordable(values)

    def _affordable(self, values: Array) -> Array:
        """The largest of these masses, as far as the fit has rows and room for their jumps."""
        shares = self.found.shares[np.searchsorted(self.found.values, values)]
        is_seen = shares * self._observations >= SAMPLED_MASS_ROWS
        largest_first = np.argsort(-shares.round(12), kind="stable")
        return np.sort(values[largest_first[is_seen[largest_first]][: self.spare]])

    def _masses(self, values: Array) -> Masses | None:
        if not self._takes_masses:
            return None
        bounds = masses.natural_bounds(self.response, self.profile, self.asked)
        found = masses.with_bounds(values, bounds, self.found, self.profile, self.names_bounds)
        if found is None or self.allows_intervals or not found.held:
            return found
        # Rows at a floor then count as exact. At a ceiling they would have no position.
        return Masses(found.low, np.inf if found.high in found.held else found.high)

    # The density between them

    @property
    def _chooses_basis(self) -> bool:
        return self.asked.order is None and self.asked.basis in (AUTO, Spline.name) and self._fills_support

    @property
    def _fills_support(self) -> bool:
        """False if a named one reaches so far beyond the values that a spline would lack rows there."""
        filled = self.plain.warp(np.clip(self.found.values[[0, -1]], *self.plain.support))
        whole = self.plain.warp(np.array(self.plain.support))
        return self.asked.support is None or bool(np.ptp(filled) > LEAST_FILLED * np.ptp(whole))

    def _given(self, values: Array) -> MarginChoice:
        """The choice with masses at these values."""
        found = self._masses(values)
        if found is not None and found.hold_all:
            least, most = self.profile.at(0, 1)
            return MarginChoice(Warp(None, least, most - least), (least, most), Bernstein(1), found)
        rest = self.found.without(np.array(found.held if found else ()))
        warp = self._warp(rest, found)
        observations = rest.observations * self.share / self.n_strata
        support = self.plain.support
        if found and found.held:
            support = self._support(rest, size.POLYNOMIAL_OUTSIDE, size.POLYNOMIAL_OUTSIDE)
        order = self.asked.order or PLAIN_ORDER
        if self._chooses_basis:
            order = size.polynomial_order(rest, observations)
        name = self.asked.basis
        if name == Spline.name:
            order = max(order, Spline.least_order)
        choice = MarginChoice(
            warp, support, named_basis(self.response, self.profile, warp, support, name, order), found
        )
        return self._grown(choice, rest, observations) if self._chooses_basis else choice

    def _warp(self, rest: Frequencies, found: Masses | None) -> Warp:
        warp = self.plain.warp
        if self.asked.warp == AUTO and warp.kind == "asinh" and len(self.found) > 1:
            is_hidden_below, _ = self.profile.censored_sides
            ends = found or Masses()
            is_censored_at_floor = is_hidden_below and self.profile.at(0)[0] == ends.low
            if is_censored_at_floor:
                ends = replace(ends, held=(ends.low, *ends.held))
            low, high = self.plain.support
            if low < ends.low or high > ends.high:  # a named support, which no logarithm could reach across
                ends = Masses()
            warp = chosen_warp(self.found, rest, ends, is_hidden_below, self.response.censoring == "right")
        gaps = masses.rounding_gaps(self.found, found) if found else ()
        return ThinnedWarp(warp.kind, warp.centre, warp.spread, gaps) if gaps else warp

    def _support(self, rest: Frequencies, below: float, above: float) -> tuple[float, float]:
        """On a censored side it is the plain one, which keeps rows beyond it for the tail's slope."""
        if self.asked.support is not None:
            return self.plain.support
        low, high = rest.at(below, 1 - above)
        is_hidden_below, is_hidden_above = self.profile.censored_sides
        if is_hidden_below:
            low = max(low, self.plain.support[0])
        if is_hidden_above:
            high = min(high, self.plain.support[1])
        is_too_narrow = len(rest) < size.VALUES_PER_KNOT or not low < high
        return self.plain.support if is_too_narrow else (low, high)

    def _grown(self, smallest: MarginChoice, rest: Frequencies, observations: float) -> MarginChoice:
        """A spline, if the rows are many or the smallest choice misses their distribution."""
        jumps = len(smallest.masses.inner) if smallest.masses else 0
        most = min(MAX_ORDER, PLAIN_ORDER + self.spare - jumps, int(observations / ROWS_PER_PARAMETER))
        least = size.least_order(observations)
        support = self._support(rest, *size.shares_outside(rest, smallest.warp, observations))
        splines = size.splines(
            rest, smallest.warp, support, min(max(least, PLAIN_ORDER + 1), max(most, PLAIN_ORDER + 1)), most
        )
        larger = [replace(smallest, support=support, basis=spline) for spline in dict.fromkeys(splines)]
        larger = [choice for choice in larger if choice.basis.order >= smallest.basis.order]
        candidates = larger if least > PLAIN_ORDER and larger else [smallest, *larger]
        if len(candidates) == 1 or self.response.censoring:  # whose distribution the values do not show
            return candidates[0]
        margins = [self.response.margin(self.profile, choice) for choice in candidates]
        cells = replace(self._cells(smallest), size=self._observations / self.n_strata)
        return candidates[cells.best(margins)]
