"""BFGS for many replicates at once. On few rows, a replicate alone would spend its time in Python."""

from collections.abc import Callable

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.estimation.solvers.quasi_newton import PATIENCE

SUFFICIENT = 1e-4  # of the gain that a step's slope promises
SHORTENING, SHORTEST = 0.3, 1e-6

# From some replicates' places and parameters (those, params), their losses and gradients.
Slopes = Callable[[Array, Array], tuple[Array, Array]]


def descend_together(
    slopes: Slopes, starts: Array, inverse: Array, floors: Array, most_rounds: int, least_gains: Array
) -> Array:
    """As `descend`, from `starts` (replicates, params). It keeps above the floors, and never rests on one.

    A replicate that does not converge gets NaN.
    """
    count = len(starts)
    found = np.full(starts.shape, np.nan)
    places, params = np.arange(count), starts.copy()
    losses, gradients = slopes(places, params)
    inverses = np.tile(inverse, (count, 1, 1))
    lengths = np.ones(count)
    earlier = np.column_stack([np.full((count, PATIENCE), np.inf), losses])  # the losses of the last steps
    for _ in range(most_rounds):
        steps = -(inverses @ gradients[..., None])[..., 0]
        promises = -(gradients * steps).sum(axis=1)
        is_done = (earlier[:, 0] - losses < least_gains[places]) | (promises < 1e-2 * least_gains[places])
        found[places[is_done]] = params[is_done]
        goes_on = ~is_done & (lengths > SHORTEST) & np.isfinite(promises)
        if not goes_on.all():
            state = (places, params, losses, gradients, inverses, lengths, earlier, steps, promises)
            places, params, losses, gradients, inverses, lengths, earlier, steps, promises = (
                own[goes_on] for own in state
            )
        if not len(places):
            break

        moves = lengths[:, None] * steps
        new_losses, new_gradients = slopes(places, params + moves)
        is_better = (new_losses < losses - SUFFICIENT * lengths * promises) & (params + moves > floors).all(
            axis=1
        )
        _update(inverses, moves, np.where(is_better[:, None], new_gradients - gradients, 0))
        params[is_better] += moves[is_better]
        losses[is_better], gradients[is_better] = new_losses[is_better], new_gradients[is_better]
        earlier[is_better] = np.column_stack([earlier[:, 1:], losses])[is_better]
        lengths = np.where(is_better, 1, SHORTENING * lengths)
    return found


def _update(inverses: Array, moves: Array, changes: Array) -> None:
    """In place, wherever the gradient's change shows a positive curvature."""
    expected_moves = (inverses @ changes[..., None])[..., 0]
    curvatures, expected = ((own * changes).sum(axis=1, keepdims=True) for own in (moves, expected_moves))
    curvatures = np.where((expected > 0) & (curvatures > 1e-6 * expected), curvatures, np.inf)
    partners = ((1 + expected / curvatures) / 2 * moves - expected_moves) / curvatures
    inverses += np.stack([moves, partners], axis=2) @ np.stack([partners, moves], axis=1)
