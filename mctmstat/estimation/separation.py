"""Perfect separation: data for which censored or ordinal responses have no finite estimate."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.errors import MctmError, listing
from mctmstat.core.parameters import BETA, GAMMA, INTERCEPT, LAMBDA, Parameter
from mctmstat.core.rows import AnyRows, Rows, Sums
from mctmstat.estimation.likelihood.features import Features, chunk_rows
from mctmstat.model.margins.margin import Margin
from mctmstat.model.margins.ordinal import OrdinalMargin
from mctmstat.model.model import Model

FIRST_ROWS = 300  # that the linear program starts with, and the most that one pass adds to it
ADDED_PER_CHUNK = 20
VIOLATION = 1e-6  # the least by which a row counts as made less likely
LEAST_GAIN = 1e-4
NULL = 1e-10  # a relative eigenvalue
ROUNDING = 1e-9  # of a null space's entries
LEAST_RESIDUAL_VARIANCE = 1e-4
STRATA = "its strata"  # as a cause


def check_separation(model: Model, rows: AnyRows) -> None:
    """Refuse rows in which a response is perfectly separated."""
    problem = separation(model, rows)
    if not problem:
        return
    if isinstance(rows, Rows) and rows.draws is not None and np.isfinite(rows.draws).any():
        problem += f" That is so in a sample of {len(rows):,} rows, so a larger k may also help."
    raise MctmError(problem)


def separation(model: Model, rows: AnyRows) -> str | None:
    """What is separated, in words, or None."""
    if not model.inexact:
        return None
    for j, margin in enumerate(model.margins):
        direction = None if j in model.massed else _separating_direction(model, j, rows)
        if direction is not None:
            return (
                f"Perfect separation: {listing(_causes(margin, direction))} can predict {margin.name!r} "
                "without error, in all rows or in a group of them, so a coefficient would be infinite. "
                "Leave the term out, or merge sparse levels."
            )
    return _between_responses(model, rows) if model.family.n_parameters else None


def separating_terms(model: Model, j: int, rows: AnyRows) -> list[str]:
    """The terms whose coefficients in margin j would be infinite."""
    direction = _separating_direction(model, j, rows)
    return [] if direction is None else _causes(model.margins[j], direction)


def check_not_determined(model: Model, params: Array) -> None:
    """Refuse an ordinal response that several others separate together, which shows only in the estimate."""
    size = len(model.margins)
    correlation = model.correlation(params, model.average_row).reshape(size, size)
    if not np.isfinite(correlation).all():
        return
    values, vectors = np.linalg.eigh(correlation)
    precisions = vectors**2 @ (1 / values.clip(1e-15))  # one over each score's variance given the others
    for margin, precision in zip(model.margins, precisions, strict=True):
        if margin.is_discrete and precision > 1 / LEAST_RESIDUAL_VARIANCE:
            raise MctmError(
                f"Perfect separation: the other responses predict {margin.name!r} without error. Leave one "
                "out."
            )


# By covariates


def _separating_direction(model: Model, j: int, rows: AnyRows) -> Array | None:
    """A direction in margin j's theta and beta in which its likelihood rises for ever, or None.

    A linear program looks for one on a few rows. The rows that this makes less likely are added to it,
    until there are none or no direction is left.
    """
    margin = model.margins[j]
    if not (margin.shift or margin.strata):
        return None
    conditions_of = partial(_conditions, Model.of_one(margin, inexact=True), j)
    best_move = partial(_best_move, _move_limits(model, j), _held(model, j))
    conditions = conditions_of(rows.thinned(FIRST_ROWS))
    sees_every_direction = conditions.size and np.linalg.matrix_rank(conditions) == len(conditions)
    if sees_every_direction and best_move(conditions.sum(axis=1), conditions) is None:
        return None

    size = chunk_rows(margin.size)
    gain, of_exact = rows.total(partial(_gain_and_gram, conditions_of, j), size)
    if of_exact.any():
        best_move = partial(best_move, span=_null_space(of_exact))
    while True:
        direction = best_move(gain, conditions)
        if direction is None:
            return None
        (by_chunk,) = rows.total(partial(_most_violated, conditions_of, direction), size)
        violated = np.hstack(by_chunk)
        if not violated.size:
            return direction
        worst = np.argsort(direction @ violated)[:FIRST_ROWS]
        conditions = np.hstack([conditions, violated[:, worst]])


def _conditions(alone: Model, j: int, rows: Rows) -> Array:
    """The matrix (theta and beta, finite ends) with `d @ matrix >= 0` if a move d harms no row."""
    features = Features.of(alone, rows.of_responses([j]))
    assert features.censoring
    first = features.margins[0]
    upper = features.upper_ends[0] or first
    at_low = np.vstack([first.values, -first.shift])[:, np.isfinite(features.censoring.low[0])]
    at_high = np.vstack([upper.values, -upper.shift])[:, np.isfinite(features.censoring.high[0])]
    return np.hstack([-at_low, at_high])


def _gain_and_gram(conditions_of: Callable[[Rows], Array], j: int, rows: Rows) -> Sums:
    """The sum of the conditions, and the Gram matrix of the exact rows', which no move may change."""
    assert rows.bounds is not None
    low, high = rows.bounds[:, j]
    conditions = conditions_of(rows)
    of_exact = conditions[:, np.flatnonzero((low == high)[np.isfinite(low)])]  # the low ends come first
    return conditions.sum(axis=1), of_exact @ of_exact.T


def _null_space(gram: Array) -> Array:
    """Orthonormal moves (theta and beta, moves) that span it, and perhaps a little more."""
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values <= NULL * values.max()]


def _move_limits(model: Model, j: int) -> Array:
    """The least and the greatest move, (theta and beta, 2). An increment cannot fall for ever.

    Nor can a penalized parameter move for ever.
    """
    margin = model.margins[j]
    floors = model.parameters.floors[model.slices[j]][: margin.beta.stop]
    limits = np.column_stack([np.where(np.isfinite(floors), 0.0, -1.0), np.ones(len(floors))])
    if margin.shift:
        limits[margin.beta][margin.shift.n_unpenalized :] = 0
    return limits


def _held(model: Model, j: int) -> Array:
    """The matrix (fixed parameters, theta and beta) with `matrix @ d == 0` if a move d changes none."""
    margin = model.margins[j]
    places = [
        parameter.place - model.slices[j].start for parameter in model.parameters.fixed(None, (margin.name,))
    ]
    held = margin.linear_report[places, : margin.beta.stop]
    held = held[held.any(axis=1)]  # a fixed gamma holds none of them
    return held / np.linalg.norm(held, axis=1, keepdims=True)


def _best_move(
    limits: Array, held: Array, gain: Array, conditions: Array, span: Array | None = None
) -> Array | None:
    """The allowed move that gains most, or None if none gains.

    It may be known to lie in the `span` of a few moves (theta and beta, moves). That makes the program small.
    """
    if span is None:
        result = optimize.linprog(
            -gain, -conditions.T, np.zeros(conditions.shape[1]), held, np.zeros(len(held)), limits
        )
        return result.x if result.status == 0 and -result.fun > LEAST_GAIN else None
    if not span.size:
        return None
    slopes = np.vstack([-conditions.T @ span, -span, span])
    room = np.r_[np.zeros(conditions.shape[1]), -limits[:, 0], limits[:, 1]] + ROUNDING
    result = optimize.linprog(-gain @ span, slopes, room, held @ span, np.zeros(len(held)), (None, None))
    return span @ result.x if result.status == 0 and -result.fun > LEAST_GAIN else None


def _most_violated(conditions_of: Callable[[Rows], Array], direction: Array, rows: Rows) -> Sums:
    conditions = conditions_of(rows)
    room = direction @ conditions
    worst = np.argsort(room)[:ADDED_PER_CHUNK]
    violated = worst[room[worst] < -VIOLATION]
    return ([conditions[:, violated]],)


def _causes(margin: Margin, direction: Array) -> list[str]:
    """The terms that take part in a separating direction."""
    if margin.shift is None or np.abs(direction[margin.beta]).max() <= 1e-6:
        return [STRATA]
    free = slice(margin.shift.n_unpenalized)
    whitening = margin.shift.whitening[free, free]
    coefficients = whitening.T @ direction[margin.beta][free]
    sizes = np.abs(coefficients) / np.diag(whitening)  # free of the terms' units
    names = margin.shift.names[free]
    return [name for name, size in zip(names, sizes, strict=True) if size > 1e-3 * sizes.max()]


# By another response


def _between_responses(model: Model, rows: AnyRows) -> str | None:
    """A pair whose correlation is unknown or would be 1 or -1, in words, or None."""
    names = model.responses
    n_levels = {j: m.n_levels for j, m in enumerate(model.margins) if isinstance(m, OrdinalMargin)}
    together, *reaches = rows.total(partial(_pair_evidence, n_levels))
    fixed = model.parameters.fixed()
    held = {
        frozenset(parameter.responses)
        for parameter in fixed
        if parameter.responses and not _only_drops_term(model, parameter)
    }

    # A fixed entry of Lambda can tie an unseen correlation to the others.
    if not any(len(responses) > 1 for responses in held) and not together.all():
        a, b = np.argwhere(together == 0)[0]
        return (
            f"{names[a]!r} and {names[b]!r} are never observed together, so their correlation is unknown. "
            "Leave one out."
        )

    for a, by_chunk in zip(n_levels, reaches, strict=True):
        for b in np.flatnonzero(_follows_one_trend(np.max(by_chunk, axis=0))):
            is_held = any(responses <= {names[a], names[b]} for responses in held)
            if a != b and together[a, b] and not is_held:
                return (
                    f"Perfect separation: no two rows order {names[a]!r} and {names[b]!r} against the trend, "
                    "so their correlation would be 1 or -1. Leave one out."
                )
    return None


def _only_drops_term(model: Model, fixed: Parameter) -> bool:
    """Whether fixing it is the same as leaving a covariate out, which restrains no correlation."""
    if fixed.fixed != 0:
        return False
    if fixed.kind != LAMBDA:
        return fixed.kind in (BETA, GAMMA)
    of_pair = [entry for entry in model.parameters if entry.responses == fixed.responses]
    return any(entry.term == INTERCEPT and entry.fixed is None for entry in of_pair)


def _follows_one_trend(reaches: Array) -> Array:
    """Which responses never fall, or never rise, with an ordinal one's level: (responses,).

    A pair of rows against a trend is what keeps a correlation from its end.
    """
    highest = reaches[0]  # (levels, responses)
    lowest = -reaches[1]
    falls = (np.maximum.accumulate(highest)[:-1] >= lowest[1:]).any(axis=0)
    rises = (np.maximum.accumulate(highest[::-1])[:-1] >= lowest[::-1][1:]).any(axis=0)
    return ~(rises & falls)


def _pair_evidence(n_levels: dict[int, int], rows: Rows) -> Sums:
    """How often each pair is seen together, and for each ordinal response how far the others reach.

    A reach is (2, levels, responses): the greatest lower bound at a level, and minus the least upper one.
    Each is wrapped in a list, so that adding up the chunks collects them.
    """
    assert rows.bounds is not None
    known = rows.known
    ends = np.array([rows.bounds[0], -rows.bounds[1]])
    reaches = []
    for j, count in n_levels.items():
        by_level = []
        for level in range(count):
            members = known[j] & (rows.responses[j] == level)
            by_level.append(ends[..., members].max(axis=-1, initial=-np.inf))
        reaches.append([np.stack(by_level, axis=1)])
    return weighted_gram(known, np.ones(len(rows))), *reaches
