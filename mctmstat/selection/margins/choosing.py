"""Every margin's choice, from a first pass over the rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mctmstat.core.errors import BadRows, MctmError
from mctmstat.core.normal.rectangles import MOST_DIMENSIONS
from mctmstat.core.progress import steps
from mctmstat.inputs.design.checks import check_size
from mctmstat.inputs.design.choices import MarginChoice
from mctmstat.inputs.design.first_pass import FirstPass
from mctmstat.inputs.responses.count import Count
from mctmstat.model.margins.options import AUTO, MarginOptions
from mctmstat.selection.margins import masses
from mctmstat.selection.margins.adaptive import Adaptation
from mctmstat.selection.margins.frequencies import Frequencies
from mctmstat.selection.margins.plain import plain_margin

MOST_RESPONSES = 30  # beside one with rows at masses, whose Hessian goes through their fourth power
ROWS_PER_BOOST, MOST_BOOST = 100, 5


class Room(NamedTuple):
    """What the way of fitting leaves to the choices."""

    rows: float = np.inf  # of a sampled coreset
    follows_basis: bool = False  # whether that has many of them in the tails, as leverage puts them there
    is_conic: bool = False  # that solver takes only exact rows, and the Gaussian copula
    earlier: Mapping[str, MarginChoice] = {}  # by response: choices that stand

    @property
    def worth(self) -> float:
        """The rows that a margin is chosen for. With many in the tails, a small basis's bias would show."""
        return self.rows * (
            float(np.clip(self.rows / ROWS_PER_BOOST, 1, MOST_BOOST)) if self.follows_basis else 1
        )


def choose_margins(first: FirstPass, room: Room) -> dict[str, MarginChoice]:
    """By response, for all that have a basis."""
    plan = first.variables.formulas
    nobs = first.overview.counts.nobs
    spare = check_size(plan, first.variables.values, len(first.variables.selection), nobs)
    choices = {}
    adaptations = {}
    for j, response in enumerate(steps(plan.responses, "Choosing the margins", "responses")):
        if response.name in room.earlier:
            choices[response.name] = room.earlier[response.name]
        elif response.has_basis:
            found = _adaptation(first, j, room, spare)
            if isinstance(found, Adaptation):
                adaptations[response.name] = found
            choices[response.name] = found.choice() if isinstance(found, Adaptation) else found
    for name in _beyond_limits(first, choices, adaptations):
        choices[name] = replace(adaptations[name], allows_intervals=False).choice()
    return choices


def _adaptation(first: FirstPass, j: int, room: Room, spare: int) -> Adaptation | MarginChoice:
    """What there is to choose for response j, or else its plain margin."""
    variables = first.variables
    overview = first.overview
    plan = variables.formulas
    response = plan.responses[j]
    profile, _, closed = overview.responses[response.name]
    asked = plan.margins[j].options
    plain = plain_margin(response, variables.bounds[j], profile, asked)
    if not (plan.options.adapt or asked.names_limits):
        return plain

    counts = overview.counts
    are_frequencies = counts.weight_type == "frequency" and not first.is_sample
    found = None if closed is None else Frequencies.of(closed, counts, are_frequencies)
    _check_named(first, j, found)
    if found is None or closed is None:  # then nothing shows the shape of the distribution
        bounds = masses.natural_bounds(response, profile, _as_asked(asked, plan.options.adapt))
        return replace(plain, masses=masses.with_bounds(np.empty(0), bounds, None, profile))

    has_fixed_theta = any(
        name.startswith(f"theta[{response.name},") for name in map(str, plan.options.fixed or ())
    )
    if has_fixed_theta or not plan.options.adapt:  # a theta's meaning must not change with the rows
        asked = _pinned(_as_asked(asked, plan.options.adapt), plain)
    strata = plan.margins[j].strata
    n_strata = 1 if strata is None else plan.blocks[strata].least_width(variables.values)
    all_observations = found.size * counts.weight / closed.cumulative[-1]
    share = min(room.worth / all_observations, 1)
    allows_intervals = not room.is_conic or _names_masses(plan.margins[j].options)
    names_bounds = plan.margins[j].options.bounds != AUTO
    return Adaptation(
        response, profile, asked, plain, found, share, n_strata, spare, allows_intervals, names_bounds
    )


def _as_asked(asked: MarginOptions, adapt: bool) -> MarginOptions:
    """The plain model has no bounds or masses but those that are named."""
    if adapt:
        return asked
    bounds = (-np.inf, np.inf) if asked.bounds == AUTO else asked.bounds
    return replace(asked, bounds=bounds, masses=() if asked.masses == AUTO else asked.masses)


def _pinned(asked: MarginOptions, plain: MarginChoice) -> MarginOptions:
    """The options with the plain margin's warp, support and order."""
    return replace(asked, warp=plain.warp.kind, support=plain.support, order=plain.basis.order)


def _names_masses(asked: MarginOptions) -> bool:
    has_bound = not isinstance(asked.bounds, str) and np.isfinite(asked.bounds).any()
    return bool(has_bound or (not isinstance(asked.masses, str) and asked.masses))


def _check_named(first: FirstPass, j: int, found: Frequencies | None) -> None:
    variables = first.variables
    response = variables.formulas.responses[j]
    asked = variables.formulas.margins[j].options
    if not isinstance(asked.bounds, str):
        if isinstance(response, Count) and (asked.bounds[0] > 0 or asked.bounds[1] < np.inf):
            raise MctmError(
                f"Count({response.name}) takes no bounds but 0. Leave out Count(), or use ordered()."
            )
        try:
            masses.check_within(response.name, variables.bounds[j], *asked.bounds)
        except BadRows as fault:
            raise fault.naming(variables.selection.index[variables.selection.kept]) from None
    if not isinstance(asked.masses, str) and not first.is_sample:
        masses.check_held(response.name, asked.masses, found)


def _beyond_limits(
    first: FirstPass, choices: dict[str, MarginChoice], adaptations: dict[str, Adaptation]
) -> list[str]:
    """The responses whose rows at masses the likelihood cannot take: those with the fewest such rows."""
    responses = first.variables.formulas.responses
    shares = {}
    n_others = 0
    for response in responses:
        choice = choices.get(response.name)
        held = choice.masses.held if choice and choice.masses else ()
        adaptation = adaptations.get(response.name)
        if held and adaptation and not (response.censoring or _names_masses(adaptation.asked)):
            shares[response.name] = 1 - adaptation.found.without(np.array(held)).shares.sum()
        else:
            n_others += bool(held or response.censoring or response.levels or isinstance(response, Count))
    places = max(MOST_DIMENSIONS - n_others, 0) if len(responses) <= MOST_RESPONSES else 0
    return sorted(shares, key=shares.__getitem__, reverse=True)[places:]
