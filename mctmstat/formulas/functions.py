"""The functions that a formula may call: formulaic's, and those that R users expect.

Each `x` is one column, of shape (rows,). A stateful function stores what it learns from the training data in
`_state`, and uses that on new data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from scipy import special

from mctmstat.common.errors import MctmError, check_count
from mctmstat.margins.bases.bernstein import Bernstein

FEWEST_KNOTS, DEFAULT_KNOTS, MOST_KNOTS = 5, 20, 200  # of a smooth
ROWS_PER_KNOT = 4


@dataclass(frozen=True)
class FactorCall:
    """The arguments of a call to `C(...)`. The levels are settled and checked before formulaic codes them."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None

    @property
    def declared_levels(self) -> list[Any]:
        """The levels that the call gives, or else those of the column."""
        if self.levels is None:
            return self.values.categories.tolist()
        return list(self.levels)

    @property
    def used_levels(self) -> list[Any]:
        """The declared levels that occur in the values."""
        used = set(self.values.remove_unused_categories().categories.tolist())
        return [level for level in self.declared_levels if level in used]


def ordered(x: Any, levels: Sequence[Any] | None = None) -> FactorCall:
    """An ordinal response from numbers, or from text with its `levels` in order."""
    if levels is None and not (x.dtype.kind == "f" or x.cat.ordered):
        raise MctmError("text needs its levels in order, as in ordered(y, ['low', 'mid', 'high'])")
    return FactorCall(pd.Categorical(x, ordered=True), levels=levels)


def _spline_columns(columns: Any) -> FactorValues:
    """A basis of shape (columns, rows) as formulaic's columns, numbered from 1 as in R."""
    numbered = dict(enumerate(columns, start=1))
    return FactorValues(numbered, kind="numerical", format="{name}[{field}]")


@stateful_transform
def bernstein(x: Any, order: int = 6, support: Sequence[float] | None = None, _state: Any = None) -> Any:
    """A Bernstein basis without its first column, linear outside the support."""
    x = np.asarray(x, dtype=float)
    if "support" not in _state:
        if support is None:
            support = (x.min(), x.max())
        _state["support"] = [float(end) for end in support]
    low, high = _state["support"]
    if not low < high:
        raise MctmError(f"the support must be (low, high) with low < high, not {(low, high)}")
    basis = Bernstein(check_count("order", order))
    rising, _ = basis((x - low) / (high - low))
    # Row k of `rising` is the sum of the polynomials from k on, so differences give the polynomials.
    polynomials = -np.diff(rising, axis=0, append=0)
    return _spline_columns(polynomials[1:])


def _natural_knots(x: Any, df: int | None, inner: Sequence[float] | None) -> list[float]:
    """The ends of the data with the `inner` knots between them, or else `df + 1` evenly spaced quantiles."""
    if inner is None:
        intervals = check_count("df", df or 1)
        return np.quantile(x, np.linspace(0, 1, intervals + 1)).tolist()
    in_order = np.sort(np.atleast_1d(inner)).tolist()
    return [float(x.min()), *in_order, float(x.max())]


@stateful_transform
def ns(x: Any, df: int | None = None, knots: Sequence[float] | None = None, _state: Any = None) -> Any:
    """A natural cubic spline without an intercept, with R's knots, linear outside the data's range.

    Coefficient k is the curve's value at the k-th knot after the first, less its value at the first.
    """
    from scipy.interpolate import CubicSpline

    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        _state["knots"] = _natural_knots(x, df, knots)
    places = np.array(_state["knots"])
    if (np.diff(places) <= 0).any():
        raise MctmError(f"the knots {places.tolist()} are not distinct and inside the data; lower df")

    # One curve for each knot but the first, which is 1 at that knot and 0 at the others.
    values_at_knots = np.eye(len(places))[:, 1:]
    spline = CubicSpline(places, values_at_knots, bc_type="natural")
    nearest = x.clip(places[0], places[-1])
    slopes = spline(nearest, 1)
    values = spline(nearest) + slopes * (x - nearest)[:, None]  # (rows, columns)
    return _spline_columns(values.T)


@stateful_transform
def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-splines, with an error that gives the range."""
    x = np.asarray(x, dtype=float)
    is_trained = "upper_bound" in _state
    if is_trained and options.get("extrapolation", "raise") == "raise":
        low = _state["lower_bound"]
        high = _state["upper_bound"]
        outside = x[(x < low) | (x > high)]
        if len(outside):
            raise MctmError(
                f"{outside[0]:g} lies outside the spline's range, {low:g} to {high:g}. "
                "Widen it with lower_bound= and upper_bound=, or use ns(), which continues linearly"
            )
    return TRANSFORMS["bs"](x, *args, _state=_state, **options)


@stateful_transform
def s(x: Any, period: float | None = None, k: int | None = None, _state: Any = None) -> Any:
    """The input of a smooth. It learns at most `k` knots, spread evenly over the distinct values."""
    x = np.asarray(x, dtype=float)
    if x.ndim != 1:
        raise MctmError("a smooth takes a single number")
    if "places" not in _state:
        _state.update(places=_smooth_knots(x[np.isfinite(x)], period, k), is_periodic=period is not None)
    return x


def _smooth_knots(x: Any, period: float | None, k: int | None) -> list[float]:
    if k is None:  # with a knot for nearly every row, a curve could pass through them all
        k = int(np.clip(len(x) // ROWS_PER_KNOT, FEWEST_KNOTS, DEFAULT_KNOTS))
    if not FEWEST_KNOTS <= check_count("k", k) <= MOST_KNOTS:
        raise MctmError(f"k must be from {FEWEST_KNOTS} to {MOST_KNOTS}, not {k}")
    if period is not None:
        if not (isinstance(period, int | float | np.number) and 0 < period < np.inf):
            raise MctmError(f"period must be a positive number, not {period!r}")
        x = x % period
    values = np.unique(x)
    if len(values):  # those that differ only by rounding are one value
        nearest = 1e-12 * (period or np.ptp(values))
        following = np.inf if period is None else values[0] + period
        values = values[np.diff(values, append=following) > nearest]
    if len(values) < FEWEST_KNOTS:
        raise MctmError(
            f"a smooth needs {FEWEST_KNOTS} distinct values, and this has {len(values)}. Use the number "
            "itself, or C() for a factor"
        )
    if period is not None:
        values = np.r_[values, values[0] + period]
        k += 1
    return np.quantile(values, np.linspace(0, 1, min(int(k), len(values)))).tolist()


def offset(x: Any) -> Any:
    """A shift with the coefficient 1."""
    x = np.asarray(x, dtype=float)
    if x.ndim != 1:
        raise MctmError("an offset is a single number")
    return x


def _centred(name: str) -> Any:
    """formulaic's cubic spline of that name, centred by default.

    Uncentred, these splines span the constant, which every transformation holds already.
    """

    @stateful_transform
    def spline(x: Any, *args: Any, constraints: Any = "center", _state: Any = None, **options: Any) -> Any:
        return TRANSFORMS[name](x, *args, constraints=constraints, _state=_state, **options)

    return spline


WHOLE_TERMS = ("s", "offset")  # nothing may be wrapped around these
FROM_FORMULAIC = "center scale standardize poly I contr Treatment Sum Helmert Poly Diff"
FROM_NUMPY = "log log2 log10 log1p exp exp2 expm1 sqrt abs sign floor ceil round sin cos tan arcsinh pi"

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in FROM_FORMULAIC.split()},
    **{name: getattr(np, name) for name in FROM_NUMPY.split()},
    **{name: _centred(name) for name in ("cr", "cs", "cc")},
    "C": FactorCall,
    "factor": FactorCall,
    "ordered": ordered,
    "bs": bs,
    "ns": ns,
    "bernstein": bernstein,
    "s": s,
    "offset": offset,
    "asinh": np.arcsinh,
    "logit": special.logit,
    "c": lambda *values: list(values),
    "TRUE": True,
    "FALSE": False,
    "np": np,
}
