"""Faults in the data or the model's size that would spoil a fit."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mctmstat.common.arrays import Array, weighted_gram
from mctmstat.common.errors import MctmError, listing
from mctmstat.margins.warps import DOMAINS
from mctmstat.model.model import Model
from mctmstat.rows.rows import Rows

MAX_PARAMETERS = 8_000  # 120 responses without covariates; the Hessian then takes half a gigabyte
MAX_COVARIATE_CELLS = 500_000_000
COLLINEAR = 1e-12  # the least share of a column's variance that the others must leave unexplained


def check_size(margin_sizes: Sequence[int], terms: int, columns: int, rows: int, widest: str) -> None:
    """Refuse a model that is too large, from counts alone. `widest` describes its largest factor."""
    responses = len(margin_sizes)
    size = sum(margin_sizes) + responses * (responses - 1) // 2 * terms
    if size > MAX_PARAMETERS:
        raise MctmError(
            f"The model would have {size:,} parameters for its {responses} responses, and the limit is "
            f"{MAX_PARAMETERS:,}.{widest}"
        )
    if columns * rows > MAX_COVARIATE_CELLS:
        raise MctmError(
            f"The covariates would fill {columns:,} columns of {rows:,} rows, and the limit is "
            f"{MAX_COVARIATE_CELLS:,} cells.{widest}"
        )
    least = _least_rows(margin_sizes, terms)
    if rows < least:
        raise MctmError(
            f"The model needs at least {least:,} complete rows, and the data has {rows:,}. Lower the order "
            f"or use fewer terms.{widest}"
        )


def _least_rows(margin_sizes: Sequence[int], terms: int) -> int:
    return max(margin_sizes) + (len(margin_sizes) - 1) * terms + 1


def least_rows(model: Model) -> int:
    """One more than the coefficients of the largest regression of a response on the earlier ones."""
    return _least_rows([margin.size for margin in model.margins], len(model.dependence_terms))


def check_finite(name: str, values: Array, is_column: bool) -> None:
    if count := np.count_nonzero(~np.isfinite(values).all(axis=0)):
        if is_column:
            raise MctmError(f"Column {name!r} is infinite in {count:,} rows. Drop them, or set them to NaN.")
        raise MctmError(f"{name} is undefined or infinite in {count:,} rows. Drop them, or change the term.")


def check_informative(name: str, kinds: Array) -> None:
    """`kinds` has the weights of the rows that are open below, open above, and neither."""
    if not kinds.any():
        raise MctmError(f"The response {name!r} is entirely missing. Leave it out.")
    if not kinds[2] and not kinds[:2].all():
        raise MctmError(
            f"The response {name!r} is entirely censored, so its distribution is unknown. Is the event "
            "reversed?"
        )


def check_domain(name: str, rows: Rows, j: int, warp: str | None) -> None:
    low, high = DOMAINS[warp]
    # An interval may reach past the domain, but not lie outside it.
    lower, upper = (rows.responses[j],) * 2 if rows.bounds is None else rows.bounds[:, j]
    if np.isfinite(low) and (count := np.count_nonzero((upper <= low) | (lower >= high))):
        outside = "at or below 0" if warp == "log" else "not strictly between 0 and 1"
        raise MctmError(
            f"warp={warp!r} does not suit {name!r}: {count:,} of its values are {outside}. Use the default "
            "warp."
        )


def moments(matrix: Array, weights: Array, centred: bool = True) -> tuple[Array, Array]:
    """The weighted mean (or zero), and the second moments about it."""
    shares = weights / weights.sum()
    mean = np.zeros(len(matrix))
    if centred:  # measured from the first row, a constant column is exactly zero
        mean = matrix[:, 0] + np.array([(column - column[0]) @ shares for column in matrix])
    (gram,) = Rows(matrix, (), shares).total(
        lambda c: (weighted_gram(c.responses - mean[:, None], c.weights),)
    )
    return mean, gram


def dependent_columns(gram: Array) -> list[int]:
    """The first column that earlier ones determine, after those that it depends on. Empty if none."""
    scale = np.sqrt(np.diag(gram))
    if (scale == 0).any():
        return [int(scale.argmin())]
    correlation = gram / np.outer(scale, scale)
    factor, failed_at = linalg.lapack.dpotrf(correlation, lower=True)
    weak = np.flatnonzero(np.diag(factor)[: failed_at - 1 if failed_at else None] ** 2 < COLLINEAR)
    if not len(weak) and not failed_at:
        return []
    last = int(weak[0] if len(weak) else failed_at - 1)
    coefficients = np.abs(linalg.cho_solve((factor[:last, :last], True), correlation[:last, last]))
    return [*np.flatnonzero(coefficients > 1e-4 * coefficients.max()).tolist(), last]


def check_independent(gram: Array, names: Sequence[str], role: str) -> None:
    involved = [names[column] for column in dependent_columns(gram)]
    if len(involved) == 1:
        raise MctmError(f"The {role} {involved[0]!r} is constant in the rows used. Leave it out.")
    if involved:
        raise MctmError(
            f"The {role}s {listing(involved)} are collinear: each is a linear function of the others and a "
            "constant, so their effects cannot be told apart. Leave one out."
        )


def check_responses_vary_freely(model: Model, rows: Rows) -> None:
    """A response that others determine has no joint density, and the likelihood no maximum."""
    if rows.bounds is not None:  # only exact values can be tied so
        exact = rows.exact
        mostly = np.flatnonzero(exact.mean(axis=1) > 0.5)
        rows = rows.of_responses(mostly.tolist())[np.flatnonzero(exact[mostly].all(axis=0))]
        if not len(mostly) or len(rows) < max(least_rows(model), 30):
            return
        model = Model(tuple(model.margins[j] for j in mostly))
    sample = rows.thinned(2000)
    tied = _monotone_pair(model, sample, rows) or (_linear_set(model, sample) and _linear_set(model, rows))
    if tied:
        raise MctmError(
            f"{listing(tied)} determine one another exactly, so the responses have no joint density. "
            "Leave one of them out."
        )


def _monotone_pair(model: Model, sample: Rows, rows: Rows) -> list[str]:
    def ranks(y: Array) -> Array:
        return np.unique(y, return_inverse=True)[1]

    seen: dict[bytes, int] = {}
    for j, y in enumerate(sample.responses):
        for sign in (1, -1):
            other = seen.get(ranks(sign * y).tobytes())
            if other is not None and (ranks(sign * rows.responses[j]) == ranks(rows.responses[other])).all():
                return [model.responses[other], model.responses[j]]
        seen[ranks(y).tobytes()] = j
    return []


def _linear_set(model: Model, rows: Rows) -> list[str]:
    # Rows beyond the supports are left out: one wild row would make any columns look collinear.
    inside = [
        (m.support[0] <= y) & (y <= m.support[1]) for m, y in zip(model.margins, rows.responses, strict=True)
    ]
    central = rows[np.flatnonzero(np.all(inside, axis=0))]
    rows = central if len(central) > len(rows) / 2 > least_rows(model) else rows
    for shift in dict.fromkeys(margin.shift for margin in model.margins):
        names = [*(shift.names if shift else ()), *model.responses]
        columns = np.vstack([rows.covariates[shift.block], rows.responses]) if shift else rows.responses
        involved = dependent_columns(moments(columns, rows.weights)[1])
        if len(involved) > 1 and involved[-1] >= len(shift or ()):
            return [names[column] for column in involved]
    return []
