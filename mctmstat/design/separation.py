"""Perfect separation: data for which censored or ordinal responses have no finite estimate."""

from functools import partial

import numpy as np
from scipy import optimize

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.common.errors import MctmError, listing
from mctmstat.likelihood.features import Features, chunk_rows
from mctmstat.model.model import Model
from mctmstat.normal.matrices import diagonal
from mctmstat.rows.rows import AnyRows, Rows, Sums

FIRST_ROWS, ADDED_PER_CHUNK = 300, 20
SLACK = 1e-7
LEAST_RESIDUAL_VARIANCE = 1e-4


def check_separation(model: Model, rows: AnyRows) -> None:
    if model.inexact and (problem := separation(model, rows)):
        raise MctmError(problem)


def separation(model: Model, rows: AnyRows) -> str | None:
    """What is separated, in words, or None."""
    for j, (margin, place) in enumerate(zip(model.margins, model.slices, strict=True)):
        fixed = any(place.start <= model.places[name] < place.stop for name in model.fixed)
        if (
            not fixed
            and (margin.shift or margin.strata)
            and (direction := _escape(model, j, rows)) is not None
        ):
            causes = ["its strata"]
            if margin.shift and np.abs(direction[margin.beta]).max() > 1e-6:
                slopes = np.abs(margin.shift.whitening.T @ direction[margin.beta]) / np.diag(
                    margin.shift.whitening
                )
                causes = [
                    name
                    for name, slope in zip(margin.shift.names, slopes, strict=True)
                    if slope > 1e-3 * slopes.max()
                ]
            return (
                f"Perfect separation: {listing(causes)} can predict {margin.name!r} without error, in all "
                "rows or in a group of them, so a coefficient would be infinite. Leave the term out, or "
                "merge sparse levels."
            )
    return None if model.independent or model.fixed else _between_responses(model, rows)


def _between_responses(model: Model, rows: AnyRows) -> str | None:
    names, ordinal = model.responses, [j for j, margin in enumerate(model.margins) if margin.is_ordinal]
    together, *ranges = rows.total(partial(_ranges_by_level, model, ordinal))
    for a, b in np.argwhere(together == 0):
        return (
            f"{names[a]!r} and {names[b]!r} are never observed together, so their correlation is unknown. "
            "Leave one out."
        )
    for a, parts in zip(ordinal, ranges, strict=True):
        highest, negated_lowest = np.max(parts, axis=0)
        # A pair of rows against a trend is what keeps a correlation from its end.
        rising, falling = (
            (np.maximum.accumulate(highest[::step])[:-1] >= -negated_lowest[::step][1:]).any(axis=0)
            for step in (-1, 1)
        )
        for b in np.flatnonzero(~(rising & falling) & (np.arange(len(names)) != a)):
            return (
                f"Perfect separation: no two rows order {names[a]!r} and {names[b]!r} against the trend, so "
                "their correlation would be 1 or -1. Leave one out."
            )
    return None


def check_not_determined(model: Model, params: Array) -> None:
    """Several responses together can separate an ordinal one, which shows only in the estimate."""
    copula = model.copula(params, model.average_row)
    precisions = (diagonal(copula.precision) * copula.deviations**2).ravel()
    for margin, precision in zip(model.margins, precisions, strict=True):
        if margin.is_ordinal and precision > 1 / LEAST_RESIDUAL_VARIANCE:
            raise MctmError(
                f"Perfect separation: the other responses predict {margin.name!r} without error. Leave one "
                "out."
            )


def _conditions(alone: Model, j: int, rows: Rows) -> Array:
    """A move d in theta and beta makes no row less likely if `d @ conditions >= 0`."""
    features = Features.of(alone, rows.of_responses([j]))
    known, first, upper = features.censoring, features.margins[0], features.upper_ends[0]
    assert known
    at_first, at_upper = (np.vstack([end.values, -end.shift]) for end in (first, upper or first))
    return np.hstack([-at_first[:, np.isfinite(known.low[0])], at_upper[:, np.isfinite(known.high[0])]])


def _escape(model: Model, j: int, rows: AnyRows) -> Array | None:
    """A direction in which margin j's likelihood rises for ever. The linear program adds rows as needed."""
    margin = model.margins[j]
    conditions_of = partial(_conditions, Model((margin,), inexact=True), j)
    conditions = conditions_of(rows.thinned(FIRST_ROWS))
    if (
        conditions.shape[1]
        and np.linalg.matrix_rank(conditions) == len(conditions)
        and _best_move(conditions.sum(axis=1), conditions, margin.floors) is None
    ):
        return None  # these few rows rule every direction out already

    (gain,) = rows.total(lambda chunk: (conditions_of(chunk).sum(axis=1),), chunk_rows(margin.size))
    while (direction := _best_move(gain, conditions, margin.floors)) is not None:
        (violated,) = rows.total(partial(_most_violated, conditions_of, direction), chunk_rows(margin.size))
        if not (added := np.hstack(violated)).size:
            return direction
        conditions = np.hstack([conditions, added[:, np.argsort(direction @ added)[:FIRST_ROWS]]])
    return None


def _best_move(gain: Array, conditions: Array, floors: Array) -> Array | None:
    least = np.full(len(gain), -1.0)
    least[: len(floors)][np.isfinite(floors)] = 0
    result = optimize.linprog(
        -gain, -conditions.T, np.zeros(conditions.shape[1]), bounds=np.c_[least, np.ones(len(gain))]
    )
    return result.x if result.status == 0 and -result.fun > 1e-4 else None


def _most_violated(conditions_of: partial[Array], direction: Array, rows: Rows) -> Sums:
    conditions = conditions_of(rows)
    worst = np.argsort(room := direction @ conditions)[:ADDED_PER_CHUNK]
    return ([conditions[:, worst[room[worst] < -10 * SLACK]]],)


def _ranges_by_level(model: Model, ordinal: list[int], rows: Rows) -> Sums:
    """For each ordinal level, how high and how low every response is known to reach."""
    assert rows.bounds is not None
    known = rows.known
    ends, ranges = np.array([rows.bounds[0], -rows.bounds[1]]), []
    for j in ordinal:
        members = (
            known[j] & (rows.responses[j] == level) for level in range(model.margins[j].basis.order + 2)
        )
        ranges.append([np.stack([ends[..., own].max(axis=-1, initial=-np.inf) for own in members], axis=1)])
    return weighted_gram(known, np.ones(len(rows))), *ranges
