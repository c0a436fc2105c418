"""What an interval can be asked for: parameters, correlations, or any function of the distribution."""

from typing import Any

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_choice
from mctmstat.inference.quantities.base import Quantity, lost_variance
from mctmstat.inference.quantities.correlations import Correlations, symbol_of
from mctmstat.inference.quantities.function import Function
from mctmstat.inference.quantities.parameters import Parameters
from mctmstat.inputs.design.design import Design
from mctmstat.model.copulas.family import CORRELATION_KINDS

__all__ = ["Correlations", "Function", "Parameters", "Quantity", "lost_variance", "quantity", "symbol_of"]

KIND_OF = {"correlation": "latent"} | {kind: kind for kind in CORRELATION_KINDS if kind != "latent"}


def quantity(design: Design, params: Array, what: Any, newdata: Any) -> Quantity:
    """The quantity that a user's `what` and `newdata` ask for."""
    if isinstance(what, float):
        level = max(what, 1 - what)
        raise MctmError(f"The first argument says what to estimate. For the coverage write level={level:g}.")
    if not callable(what):
        check_choice("what", what, ("params", *KIND_OF))
    if callable(what) or what == "params":
        if newdata is not None:
            raise MctmError(
                "newdata is for correlations. A function names its own, as in lambda d: d.cdf(points)."
            )
        return Function(design, params, what) if callable(what) else Parameters(design, params)
    return Correlations(design, params, KIND_OF[what], newdata)
