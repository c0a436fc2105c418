"""What a transform such as `poly(x, 2)` would learn from all of a source's rows, from a sketch of them."""

from typing import Any

import numpy as np

from mctmstat.inputs.formulas.expressions import Expression
from mctmstat.inputs.formulas.stateful_calls import stateful_calls
from mctmstat.inputs.sources.sketch import Sketch

MOMENT_TRANSFORMS = ("scale", "center", "standardize")  # the others learn from quantiles
ON_DISTINCT_VALUES = ("cr", "cs", "cc", "s", "_ranks")  # their knots are quantiles of those
EXACT_INPUTS = 2**20  # distinct values, up to which quantiles are those of all the rows


def with_states(expression: Expression, sketches: list[Sketch]) -> Expression:
    """The expression, taught by a sketch of each stateful call's input."""
    calls = stateful_calls(expression.code)
    inputs = []
    for call, sketch in zip(calls, sketches, strict=True):
        values = sketch.stand_in(same_moments=call.function in MOMENT_TRANSFORMS)
        if call.function in ON_DISTINCT_VALUES and not sketch.lost_squares:
            # A thinned stand-in lacks the rare ones.
            values = np.r_[values, np.setdiff1d(sketch.values, values)]
        inputs.append(values)
    learnt = expression.learn_states(inputs)
    for call, sketch in zip(calls, sketches, strict=True):
        state = learnt.states[call.slot]
        if call.function == "poly" and state:
            state.update(_polynomials(sketch, degree=len(state["alpha"])))
    return learnt


def _polynomials(sketch: Sketch, degree: int) -> dict[str, Any]:
    """The three-term recurrence of the polynomials that are orthogonal over all the rows."""
    x = sketch.values
    shifts = {}
    norms = {0: sketch.weights.sum()}
    earlier = np.zeros_like(x)
    latest = np.ones_like(x)
    for k in range(degree):
        shifts[k] = (sketch.weights * x) @ latest**2 / norms[k]
        ratio = norms[k] / norms[k - 1] if k else 0.0
        earlier, latest = latest, (x - shifts[k]) * latest - ratio * earlier
        norms[k + 1] = sketch.weights @ latest**2
    return {"alpha": shifts, "norms2": norms}
