"""Weights that match given totals: raking finds them, and cube sampling keeps them on fewer rows.

`features` is `(totals, rows)`, so that weights `(rows,)` give the totals `features @ weights`.
"""

import numpy as np
from scipy import linalg

from mctmstat.core.arrays import Array, inclusion_probabilities, weighted_gram, whitener
from mctmstat.estimation.solvers.line_search import line_search

RAKING_STEPS = 40
RAKING_TOLERANCE = 1e-12  # on each total, for each unit of weight
MOST_LOG_CHANGE = 5  # of a weight, in one raking step
LEAST_DIRECTIONS = 64  # in a full block of the random walk, so that its QR factorization serves many steps


def rake(features: Array, weights: Array, totals: Array) -> Array | None:
    """Tilt the weights exponentially until `features @ weights` equals the totals. None if it cannot.

    The new weights are `weights * exp(tilt @ features)`. Newton's method finds the tilt `(totals,)` as the
    minimum of the convex dual, `sum(new weights) - tilt @ totals`.

    The bootstrap's `SoftRaking` without its softness finds the same weights to about 1e-12. But with
    clusters `cut` turns even that difference into other rows, so sharing it would change seeded coresets.
    """
    for _ in range(RAKING_STEPS):
        gaps = totals - features @ weights
        if np.abs(gaps).max() < RAKING_TOLERANCE * weights.sum():
            return weights
        # A pseudo-inverse of the dual's Hessian, since some features may be redundant.
        inverse_root = whitener(weighted_gram(features, weights), tolerance=1e-14)
        tilt = inverse_root.T @ (inverse_root @ gaps)
        changes = _raking_step(weights, tilt @ features, slope=-tilt @ gaps)
        if changes is None:
            return None
        weights = weights * np.exp(changes)
    return None


def _raking_step(weights: Array, exponents: Array, slope: float) -> Array | None:
    """The changes `(rows,)` in the log weights, a share of Newton's `exponents`. None if no share gains."""

    def try_length(length: float) -> tuple[float, Array]:
        changes = length * exponents
        above_tangent = float(weights @ (np.expm1(changes) - changes))  # of the dual, without cancellation
        return length * slope + above_tangent, changes

    longest = min(1.0, MOST_LOG_CHANGE / max(np.abs(exponents).max(), 1e-300))
    return line_search(try_length, slope, length=longest, share=0.1, most_trials=20)


def cut(features: Array, weights: Array, sizes: Array, k: int, rng: np.random.Generator) -> Array:
    """Weights `(rows,)` with the same totals and the same expectation, of which at most k are not zero.

    First a cube sample (Deville and Tillé, 2004) with probabilities in proportion to `sizes` `(rows,)` keeps
    the weights even. It leaves up to one undecided row for each total, and if that makes more than k,
    Carathéodory's steps remove the surplus.
    """
    expected_count = max(k - len(features) / 2, k / 2)  # an undecided row counts about half in it
    probabilities = inclusion_probabilities(sizes, expected_count)
    weights_if_drawn = weights / probabilities
    drawn = _walk(features * weights_if_drawn, probabilities, cap=1.0, enough=0, rng=rng)
    weights = weights_if_drawn * drawn

    kept = (weights > 0).astype(float)
    multipliers = _walk(features * weights, kept, cap=np.inf, enough=k, rng=rng)
    return weights * multipliers


def _walk(features: Array, start: Array, cap: float, enough: int, rng: np.random.Generator) -> Array:
    """Values `(rows,)` with the expectation `start` and the same `features @ values`, mostly 0 or the cap.

    It takes fair random steps in the features' null space, each until one more value hits 0 or the cap.
    It stops when the undecided values number at most `enough`, or at most one for each total.
    """
    n_totals = len(features)
    block_size = n_totals + max(n_totals, LEAST_DIRECTIONS)
    values = start.copy()
    queue = rng.permutation(np.flatnonzero(_is_undecided(values, cap)))
    while len(queue) > max(n_totals, enough):
        surplus = len(queue) - enough
        block = queue[:block_size]
        directions = _null_directions(features[:, block])
        uniforms = rng.random(min(len(directions), surplus))
        values[block] = _walk_in_block(values[block], directions, cap, uniforms)
        undecided = block[_is_undecided(values[block], cap)]
        queue = np.r_[undecided, queue[block_size:]]
    return values


def _is_undecided(values: Array, cap: float) -> Array:
    return (values > 0) & (values < cap)


def _null_directions(features: Array) -> Array:
    """Independent changes of the values that change no total, `(rows - totals, rows)`, in C order."""
    lengths = np.linalg.norm(features, axis=0)  # so that rows of any size are treated equally accurately
    orthogonal, _ = linalg.qr((features / lengths).T)
    null_space = orthogonal[:, len(features) :]
    return np.ascontiguousarray(null_space.T / lengths)


def _walk_in_block(values: Array, directions: Array, cap: float, uniforms: Array) -> Array:
    """The values `(rows,)` after one step for each uniform number. Overwrites `directions`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        for uniform in uniforms:
            values, decided = _fair_step(values, directions[0], cap, uniform)
            directions = _eliminate(directions, decided)
    return values


def _fair_step(values: Array, direction: Array, cap: float, uniform: float) -> tuple[Array, np.intp]:
    """Move the values along or against `direction`, both `(rows,)`, until one hits 0 or the cap.

    Returns the new values, and which one hit.
    """
    # How fast each value uses up its room, going forward and going back.
    per_room_below = direction / np.maximum(values, 1e-300)
    per_room_above = direction / np.maximum(cap - values, 1e-300)
    forward_speeds = np.maximum(-per_room_below, per_room_above)
    backward_speeds = np.maximum(per_room_below, -per_room_above)
    first_ahead = forward_speeds.argmax()
    first_behind = backward_speeds.argmax()
    forward_speed = forward_speeds[first_ahead]
    backward_speed = backward_speeds[first_behind]

    # Each way is chosen in inverse proportion to its length, so that the expected move is zero.
    if uniform * (forward_speed + backward_speed) < forward_speed:
        decided = first_ahead
        length = 1 / forward_speed
    else:
        decided = first_behind
        length = -1 / backward_speed
    values = (values + length * direction).clip(0, cap)
    values[decided] = 0 if length * direction[decided] < 0 else cap  # exactly, whatever the rounding
    return values, decided


def _eliminate(directions: Array, decided: np.intp) -> Array:
    """Combinations of `directions` `(directions, rows)`, one fewer, that leave the `decided` value alone.

    This is Gaussian elimination on the largest pivot, done in place.
    """
    pivot = np.abs(directions[:, decided]).argmax()
    leading = directions[pivot] / directions[pivot, decided]
    directions[pivot] = directions[-1]
    directions = directions[:-1]
    if len(directions) > 0:
        # directions -= outer(multiples, leading), with no temporary. The transpose is in BLAS's order.
        multiples = directions[:, decided].copy()
        linalg.blas.dger(-1.0, leading, multiples, a=directions.T, overwrite_a=True)
        directions[:, decided] = 0
    return directions
