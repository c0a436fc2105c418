"""Covariates, or responses, that determine one another."""

from collections.abc import Sequence

import numpy as np

from mctmstat.core.arrays import Array, spans, weighted_gram, whitener
from mctmstat.core.covariates import Covariates
from mctmstat.core.errors import MctmError, listing
from mctmstat.core.factored import Gram
from mctmstat.core.rank import determined_columns
from mctmstat.core.rows import CHUNK_ROWS, Rows, add_up
from mctmstat.core.wide_blocks import WIDE_BLOCK, centred_map
from mctmstat.inputs.design.checks import least_rows
from mctmstat.model.copulas.gaussian.family import Gaussian
from mctmstat.model.model import Model

COLLINEAR = 1e-12  # the least share of a column's variance that the others must leave unexplained
PROBE_ROWS = 2000  # on which an exact relation between responses is first looked for
LEAST_EXACT_ROWS = 30  # fewer can have the same ranks by chance


def moments(matrix: Array, weights: Array, centred: bool = True) -> tuple[Array, Array]:
    """The weighted mean of (columns, rows), or zero, and the second moments about it."""
    shares = weights / weights.sum()
    mean = np.zeros(len(matrix))
    if centred:  # measured from the first row, a constant column is exactly zero
        mean = matrix[:, 0] + np.array([(column - column[0]) @ shares for column in matrix])
    chunks = spans(len(shares), CHUNK_ROWS)
    if len(matrix) < WIDE_BLOCK or np.mean(matrix[:, :PROBE_ROWS] == 0) < 0.1:  # too few zeros to gain from
        grams = (weighted_gram(matrix[:, span] - mean[:, None], shares[span]) for span in chunks)
        return mean, sum(grams, start=np.zeros((len(matrix), len(matrix))))
    identity = np.eye(len(matrix))
    is_mostly_zero = np.array([shares @ (column != 0) < 0.5 for column in matrix])
    centred_chunks = (centred_map(identity, matrix[:, span], mean, is_mostly_zero) for span in chunks)
    (gram,) = add_up((Gram.of(own, shares[span]),) for own, span in zip(centred_chunks, chunks, strict=True))
    return mean, gram.matrix()


def dependent_columns(gram: Array) -> list[int]:
    """The first column that earlier ones determine, listed after those it depends on. Empty if none."""
    scale = np.sqrt(np.diag(gram))
    if (scale == 0).any():
        return [int(scale.argmin())]
    correlation = gram / np.outer(scale, scale)
    last = next(determined_columns(correlation, COLLINEAR), None)
    if last is None:
        return []
    coefficients = np.abs(np.linalg.solve(correlation[:last, :last], correlation[:last, last]))
    return [*np.flatnonzero(coefficients > 1e-4 * coefficients.max()).tolist(), last]


def check_independent(gram: Array, names: Sequence[str], role: str) -> None:
    """Refuse columns, with these second moments, of which one is constant or determined by others."""
    involved = [names[column] for column in dependent_columns(gram)]
    if len(involved) == 1:
        raise MctmError(f"The {role} {involved[0]!r} is constant in the rows used. Leave it out.")
    if involved:
        raise MctmError(
            f"The {role}s {listing(involved)} are collinear: each is a linear function of the others and a "
            "constant, so their effects cannot be told apart. Leave one out."
        )


def check_curves_have_levels(covariates: Covariates, strata: Covariates | None, rows: Rows) -> None:
    """Refuse a smooth with `by` if the other terms do not give each of its groups an intercept."""
    curves = [curve for curve in covariates.curves if curve.by_input is not None]
    if not curves:
        return
    held = [covariates.unpenalized_columns(rows), *([strata(rows)] if strata else [])]
    multipliers = [curve.multipliers(rows.covariates[covariates.block]) for curve in curves]
    _, gram = moments(np.vstack([*held, *multipliers]), rows.weights)
    first = len(gram) - len(curves)
    explained = whitener(gram[:first, :first]) @ gram[:first, first:]
    is_free = (explained**2).sum(axis=0) < (1 - 1e-6) * np.diag(gram)[first:]
    if is_free.any():
        raise MctmError(
            f"The groups of {curves[is_free.argmax()].term} each need a level, but another term or the "
            "strata use that column as a number. Write it as a factor there too, with C()."
        )


def check_responses_vary_freely(model: Model, rows: Rows) -> None:
    """Refuse a response that others determine: it has no joint density, and the likelihood no maximum."""
    places = np.arange(len(rows))
    responses = list(range(len(model.margins)))
    if rows.bounds is not None:  # only exact values can determine one another
        exact = rows.exact
        responses = np.flatnonzero(exact.mean(axis=1) > 0.5).tolist()
        places = np.flatnonzero(exact[responses].all(axis=0))
        if not responses or len(places) < max(least_rows(model), LEAST_EXACT_ROWS):
            return
        model = Model(tuple(model.margins[j] for j in responses), Gaussian(len(responses)))

    def tied_among(chosen: Array) -> list[str]:
        some = rows[chosen].of_responses(responses)
        return _monotone_pair(model, some) or _linear_set(model, some)

    probe = np.random.default_rng(0).choice(places, min(PROBE_ROWS, len(places)), replace=False)
    tied = tied_among(probe) and tied_among(places)
    if tied:
        raise MctmError(
            f"{listing(tied)} determine one another exactly, so the responses have no joint density. "
            "Leave one of them out."
        )


def _ranks(y: Array) -> Array:
    return np.unique(y, return_inverse=True)[1]


def _monotone_pair(model: Model, rows: Rows) -> list[str]:
    """Two responses with the same or the opposite ranks."""
    seen: dict[bytes, int] = {}
    for j, y in enumerate(rows.responses):
        ranks = _ranks(y)
        for signed in (ranks, ranks.max() - ranks):
            other = seen.get(signed.tobytes())
            if other is not None:
                return [model.responses[other], model.responses[j]]
        seen[ranks.tobytes()] = j
    return []


def _linear_set(model: Model, rows: Rows) -> list[str]:
    """A response that is a linear function of others and of shift covariates, listed after those."""
    # Rows beyond the supports are left out: one wild row would make any columns look collinear.
    inside = np.ones(len(rows), dtype=bool)
    for margin, y in zip(model.margins, rows.responses, strict=True):
        low, high = margin.support
        inside &= (low <= y) & (y <= high)
    if inside.sum() > len(rows) / 2 > least_rows(model):
        rows = rows[np.flatnonzero(inside)]

    for shift in dict.fromkeys(margin.shift for margin in model.margins):
        covariates = list(shift.names[: shift.n_unpenalized]) if shift else []
        columns = np.vstack([shift.unpenalized_columns(rows), rows.responses]) if shift else rows.responses
        _, gram = moments(columns, rows.weights)
        involved = dependent_columns(gram)
        if len(involved) > 1 and involved[-1] >= len(covariates):
            names = covariates + model.responses
            return [names[column] for column in involved]
    return []
