"""What a first pass learns of all the rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.variables import Variables
from mctmstat.inputs.formulas.expressions import as_matrix
from mctmstat.inputs.formulas.factors import FactorCall
from mctmstat.inputs.responses.bounds import EXACT, OPEN_ABOVE, OPEN_BELOW, TWO_ENDED, Bounds
from mctmstat.inputs.responses.profile import Profile, SortedValues
from mctmstat.inputs.responses.response import Response
from mctmstat.inputs.responses.ties import Tie, heavy_tie


class ResponseOverview(NamedTuple):
    """One response over all the rows."""

    profile: Profile
    tie: Tie | None = None  # one that a density cannot fit
    closed: SortedValues | None = None  # the typical values of the rows that are not censored to one side

    @classmethod
    def of_rows(cls, response: Response, bounds: Bounds, weights: Array) -> "ResponseOverview":
        y = response.typical(bounds)
        known = slice(None) if bounds.is_exact else ~np.isnan(y)
        if response.levels:
            return cls.of_levels(response, np.bincount(y[known].astype(int), weights[known]))
        totals = bounds.totals(weights)
        check_informative(response.name, totals)
        variable = SortedValues.of(y[known], weights[known])
        closed: SortedValues | None = variable
        if response.censoring:
            closed = (
                SortedValues.of(y[bounds.is_closed], weights[bounds.is_closed])
                if bounds.is_closed.any()
                else None
            )
        return cls.of_values(response, variable, closed, totals)

    @classmethod
    def of_sample(
        cls, profile: Profile, response: Response, bounds: Bounds, weights: Array
    ) -> "ResponseOverview":
        """From the full data's profile, for a coreset's rows. The response may now be censored otherwise."""
        if response.levels:
            return cls(profile)
        totals = bounds.totals(weights)
        check_informative(response.name, totals)
        is_closed = bounds.is_closed
        closed = (
            SortedValues.of(response.typical(bounds)[is_closed], weights[is_closed])
            if is_closed.any()
            else None
        )
        return cls(replace(profile, totals=totals), None, closed)

    @classmethod
    def of_levels(cls, response: Response, weights: Array) -> "ResponseOverview":
        """From the weight of each level of an ordinal response."""
        assert response.levels
        present = np.flatnonzero(weights)
        if len(present) == 1:
            _refuse_constant(response.name, repr(response.levels[present[0]]))
        places = SortedValues(np.arange(len(weights), dtype=float), np.cumsum(weights))
        return cls(Profile(places.quantiles(), weights / weights.sum()))

    @classmethod
    def of_values(
        cls, response: Response, variable: SortedValues, closed: SortedValues | None, totals: Array
    ) -> "ResponseOverview":
        """From any other response's typical values, and its `Bounds.totals`."""
        if variable.values[0] == variable.values[-1]:
            _refuse_constant(response.name, f"{variable.values[0]:g}")
        shares = totals[:, 0] / totals[:, 0].sum()
        open_shares = (float(shares[OPEN_BELOW]), float(shares[OPEN_ABOVE]))
        tie = None if response.expects_ties else heavy_tie(variable)
        return cls(Profile(variable.quantiles(), None, open_shares, totals), tie, closed)


@dataclass(frozen=True, eq=False)
class Overview:
    """All that a design must know of the rows that are not at hand."""

    counts: Counts
    responses: dict[str, ResponseOverview]  # by name
    level_weights: dict[str, dict[Any, float]]  # of each factor and two-valued number, by text and level

    @classmethod
    def of_rows(cls, variables: Variables[Any], profiles: Mapping[str, Profile] | None = None) -> "Overview":
        """For rows that are all at hand. A coreset's come with the `profiles` of the full data."""
        formulas = variables.formulas
        weights = variables.selection.weights
        responses = {}
        for response, bounds, margin in zip(
            formulas.responses, variables.bounds, formulas.margins, strict=True
        ):
            name = response.name
            if profiles and name in profiles:
                responses[name] = ResponseOverview.of_sample(profiles[name], response, bounds, weights)
            else:
                responses[name] = ResponseOverview.of_rows(response, bounds, weights)
            is_plain = not (formulas.options.adapt or margin.options.names_limits)
            if is_plain:  # it has no use for the sorted values, which are large
                responses[name] = responses[name]._replace(closed=None)
        return cls(variables.selection.tally.counts(formulas.options), responses, level_weights(variables))


def level_weights(variables: Variables[Any]) -> dict[str, dict[Any, float]]:
    """The weight of each level of the factors and the two-valued numbers, in the rows at hand."""
    weights = variables.selection.weights
    found = {}
    for text, values in variables.values.items():
        if isinstance(values, FactorCall):
            levels = values.levels or ()
            sums = np.bincount(as_matrix(values)[0], weights, len(levels))
            found[text] = dict(zip(levels, sums.tolist(), strict=True))
        elif text in variables.binaries:
            (x,) = as_matrix(values)
            is_high = x == variables.binaries[text]
            found[text] = {float(x.min()): weights @ ~is_high, float(x.max()): weights @ is_high}
    return found


def check_informative(name: str, totals: Array) -> None:
    """Refuse a response of which the rows, with these `Bounds.totals`, say too little."""
    weights = totals[:, 0]
    if not weights.any():
        raise MctmError(f"The response {name!r} is entirely missing. Leave it out.")
    if not weights[[EXACT, TWO_ENDED]].any() and not weights[[OPEN_BELOW, OPEN_ABOVE]].all():
        raise MctmError(
            f"The response {name!r} is entirely censored, so its distribution is unknown. Is the event "
            "reversed?"
        )


def _refuse_constant(name: str, value: str) -> None:
    raise MctmError(f"The response {name!r} is constant: every value is {value}. Leave it out.")
