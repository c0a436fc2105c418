"""New rows from a fitted model, observed as the original ones were."""

from dataclasses import replace

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import CHUNK_ROWS, Rows
from mctmstat.model.groups.groups import Groups
from mctmstat.model.groups.units import connected_rows
from mctmstat.model.groups.within import in_new_groups
from mctmstat.model.margins.massed import MassedMargin
from mctmstat.model.model import Model
from mctmstat.prediction.conditional import Conditional
from mctmstat.prediction.entry import entered_draws

LEAST_SURVIVING = 1e-12  # at one step, so that rows which enter after all have left can still be censored
LOW, HIGH = range(2)  # the ends in `Rows.bounds`


def check_simulable(model: Model, rows: Rows) -> None:
    """Refuse rows that were observed in a way that the model cannot imitate."""
    if rows.clusters is not None and not (model.groups and _are_groups(model.groups, rows)):
        raise MctmError('The model says nothing of dependence within clusters. Use kind="bayesian".')
    if rows.bounds is None:
        return
    for margin, low, high in zip(model.margins, *_as_observed(model, rows), strict=True):
        if margin.is_discrete:
            continue
        right_censored = np.isfinite(low) & (high == np.inf)
        left_censored = np.isfinite(high) & (low == -np.inf)
        two_ended = np.isfinite(high - low) & (low < high)
        if two_ended.any() or (right_censored.any() and left_censored.any()):
            raise MctmError(
                f'The model does not say how the intervals of {margin.name!r} arise. Use kind="bayesian".'
            )


def _are_groups(groups: Groups, rows: Rows) -> bool:
    """Whether the clusters are no larger than the groups make them."""
    return len(np.unique(rows.clusters)) == len(np.unique(connected_rows(rows.covariates[groups.block])))  # type: ignore[arg-type]


def _as_observed(model: Model, rows: Rows) -> Array:
    """The rows' bounds, with each value at a point mass as the exact one that it was."""
    assert rows.bounds is not None
    bounds = rows.bounds.copy()
    for j in model.massed:
        margin = model.margins[j]
        for value in margin.mass_values:
            interval = np.array(margin.intervals(np.array([value]), np.array([value])))
            bounds[:, j, (bounds[:, j] == interval).all(axis=0)] = value
    return bounds


def simulate_rows(model: Model, params: Array, rows: Rows, rng: np.random.Generator) -> Rows:
    """The rows with responses drawn from the model. Covariates, weights and missing values stay."""
    if model.groups:
        drawn = simulate_rows(*in_new_groups(model, params, rows, rng), rng)
        return replace(drawn, covariates=rows.covariates)
    # The chunks' length decides which random numbers a row gets, so it does not follow the memory budget.
    y = np.hstack([_draws(model, params, chunk, rng) for chunk in rows.chunks(4 * CHUNK_ROWS)])
    for j, margin in enumerate(model.margins):
        if isinstance(margin, MassedMargin) and j not in model.massed:  # whose likelihood has only densities
            y[j] = np.minimum(y[j], np.nextafter(margin.masses.high, -np.inf))
    if rows.bounds is None:
        return replace(rows, responses=y)

    bounds = np.array([y, y])
    observed = _as_observed(model, rows)
    known = rows.known
    for j, margin in enumerate(model.margins):
        if margin.is_discrete:
            bounds[LOW, j] -= 1  # a margin puts places beyond its thresholds at infinity
        else:
            entries = np.full(len(rows), -np.inf) if rows.entries is None else rows.entries[j]
            for open_end in (HIGH, LOW):
                _censor(y[j], bounds[:, j], observed[:, j], entries, known[j], open_end, rng)
        bounds[LOW, j, ~known[j]] = -np.inf
        bounds[HIGH, j, ~known[j]] = np.inf
    return model.with_intervals(replace(rows, responses=y, bounds=bounds), model.massed)


def _draws(model: Model, params: Array, rows: Rows, rng: np.random.Generator) -> Array:
    """One draw of every response for each row, (responses, rows)."""
    if model.truncated:
        return entered_draws(model, params, rows, rng)
    everyone = tuple(range(len(model.margins)))
    return Conditional.of(model, params, everyone, (), rows).draws(1, rng)[..., 0]


def _censor(
    y: Array,
    bounds: Array,
    original: Array,
    entries: Array,
    known: Array,
    open_end: int,
    rng: np.random.Generator,
) -> None:
    """Censor one response's draws on one side, as the original rows were. Overwrites `y` and `bounds`.

    `y`, the `entries` and the mask `known` are `(rows,)`. `bounds` and the `original` bounds are `(2, rows)`.
    """
    # Censoring from the left is censoring from the right of the negated values.
    if open_end == HIGH:
        sign = 1
        closed_end = LOW
    else:
        sign = -1
        closed_end = HIGH
    censored = original[open_end, known] == sign * np.inf
    if not censored.any():
        return
    times = _censoring_times(sign * original[closed_end, known], entries[known], censored, rng)
    beyond = sign * y[known] > times
    places = np.flatnonzero(known)[beyond]
    y[places] = sign * times[beyond]
    bounds[closed_end, places] = y[places]
    bounds[open_end, places] = sign * np.inf


def _censoring_times(times: Array, entries: Array, censored: Array, rng: np.random.Generator) -> Array:
    """A time at which each row would be censored, perhaps infinite. All arrays are `(rows,)`.

    A censored row keeps its time. Another gets a later one, from the censoring's Kaplan-Meier estimate.
    This is Davison and Hinkley's (1997) conditional bootstrap. For one detection limit it gives that limit.
    """
    steps, counts = np.unique(times[censored], return_counts=True)
    at_risk = counts + len(times) - np.searchsorted(np.sort(times), steps, side="right")
    at_risk -= len(entries) - np.searchsorted(np.sort(entries), steps)  # those that have yet to enter
    at_risk = np.maximum(at_risk, counts)
    surviving = np.r_[1, np.cumprod(np.maximum(1 - counts / at_risk, LEAST_SURVIVING))]

    # Invert the survivor function, at a uniform share of what survives to the row's own time.
    wanted = surviving[np.searchsorted(steps, times)] * rng.random(len(times))
    drawn_steps = np.searchsorted(-surviving[1:], -wanted)  # negated, since it falls
    drawn_times = np.r_[steps, np.inf][drawn_steps]
    return np.where(censored, times, drawn_times)
