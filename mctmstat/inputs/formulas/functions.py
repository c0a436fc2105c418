"""The functions and constants that a formula may use, by name."""

from typing import Any

import numpy as np
from scipy import special

from mctmstat.core.errors import MctmError
from mctmstat.inputs.formulas import splines
from mctmstat.inputs.formulas.coding import TRANSFORMS
from mctmstat.inputs.formulas.factors import FactorCall, factor, ordered
from mctmstat.inputs.formulas.r_functions import (
    OPERATORS,
    R_FUNCTIONS,
    bounded_range,
    combined,
    log,
    on_numbers,
    rounded,
)


def offset(x: Any) -> Any:
    """A shift with the coefficient 1."""
    x = np.asarray(x, dtype=float)
    if x.ndim != 1:
        raise MctmError("an offset is a single number")
    return x


WHOLE_TERMS = ("s", "te", "offset")  # nothing may be wrapped around these
FROM_FORMULAIC = "center scale standardize I contr Treatment Sum Helmert Poly Diff"
FROM_NUMPY = "log2 log10 log1p exp exp2 expm1 sqrt abs sign floor ceil sin cos tan arcsinh"

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in FROM_FORMULAIC.split()},
    **{name: on_numbers(getattr(np, name)) for name in FROM_NUMPY.split()},
    **{name: splines.cubic_spline(name) for name in ("cr", "cs", "cc")},
    **{name: getattr(splines, name) for name in ("poly", "bs", "ns", "bernstein", "s")},
    **R_FUNCTIONS,
    **OPERATORS,
    "C": FactorCall,
    "factor": factor,
    "ordered": ordered,
    "offset": offset,
    "log": log,
    "round": rounded,
    "asinh": on_numbers(np.arcsinh),
    "logit": special.logit,
    "c": combined,
    "range": bounded_range,
    "pi": np.pi,
    "Inf": np.inf,
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
    "np": np,
}
