"""The bases that a formula may call.

Each `x` is one column, of shape (rows,). A stateful function stores what it learns from the training data in
`_state`, and uses that on new data.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mctmstat.core.errors import MctmError, check_count, listing, warn
from mctmstat.core.sizes import MAX_COVARIATE_CELLS, MOST_BASIS_COLUMNS, MOST_DEGREE, check_at_most
from mctmstat.inputs.formulas.coding import TRANSFORMS, numbered_columns, stateful_transform
from mctmstat.model.margins.bases.bernstein import Bernstein

FEWEST_KNOTS, DEFAULT_KNOTS, MOST_KNOTS = 5, 20, 200  # of a smooth
ROWS_PER_KNOT = 4
COARSE_CYCLE = 100  # distinct values, up to which joining the first and the last distorts a cycle


def _check_size(x: Any, df: Any = None, knots: Any = None, degree: Any = 1) -> None:
    """Of a basis that has yet to be learnt."""
    check_at_most("degree", check_count("degree", degree, 0), MOST_DEGREE)
    columns = max(check_count("df", df or 0, 0), np.size(knots), degree)
    check_at_most("The number of its columns", columns, MOST_BASIS_COLUMNS)
    check_at_most("Its columns times the rows", columns * len(x), MAX_COVARIATE_CELLS)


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
    _check_size(x, df=check_count("order", order))
    basis = Bernstein(int(order))
    rising, _ = basis((x - low) / (high - low))
    # Row k of `rising` is the sum of the polynomials from k on, so differences give the polynomials.
    polynomials = -np.diff(rising, axis=0, append=0)
    return numbered_columns(polynomials[1:])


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
        _check_size(x, df, knots)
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
    return numbered_columns(values.T)


@stateful_transform
def bs(
    x: Any, df: Any = None, knots: Any = None, degree: int = 3, *args: Any, _state: Any = None, **options: Any
) -> Any:
    """formulaic's B-splines, with knots in any order, and errors that give the range or the tied knots."""
    x = np.asarray(x, dtype=float)
    is_trained = "upper_bound" in _state
    if not is_trained:
        _check_size(x, df, knots, degree)
    elif options.get("extrapolation", "raise") == "raise":
        low = _state["lower_bound"]
        high = _state["upper_bound"]
        outside = x[(x < low) | (x > high)]
        if len(outside):
            raise MctmError(
                f"{outside[0]:g} lies outside the spline's range, {low:g} to {high:g}. "
                "Widen it with lower_bound= and upper_bound=, or use ns(), which continues linearly"
            )
    if knots is not None:
        knots = np.sort(np.atleast_1d(knots)).tolist()
    values = TRANSFORMS["bs"](x, df, knots, degree, *args, _state=_state, **options)
    if not is_trained:
        _check_inner_knots(np.array(_state["knots"]), int(degree))
    return values


def _check_inner_knots(knots: Any, degree: int) -> None:
    """Of B-splines, whose `knots` repeat each end `degree + 1` times."""
    distinct, counts = np.unique(knots, return_counts=True)
    if counts.max() > degree + 1:
        inner = knots[degree + 1 : -degree - 1].tolist()
        raise MctmError(
            f"the knots {listing(inner)} are not distinct and inside the data, whose values are tied at "
            f"{distinct[counts.argmax()]:g}; lower df, or give knots="
        )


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


def cubic_spline(name: str) -> Any:
    """formulaic's spline of that name, centred by default.

    Uncentred, these splines span the constant, which every transformation holds already.
    """

    @stateful_transform
    def spline(
        x: Any,
        df: Any = None,
        knots: Any = None,
        *ends: Any,
        constraints: Any = "center",
        _state: Any = None,
        **options: Any,
    ) -> Any:
        if not _state:
            _check_size(x, df, knots)
            if name == "cc" and not (ends or {"lower_bound", "upper_bound"} & set(options)):
                _warn_of_joined_ends(np.unique(x))
        return TRANSFORMS[name](x, df, knots, *ends, constraints=constraints, _state=_state, **options)

    return spline


def _warn_of_joined_ends(values: Any) -> None:
    """A cycle's ends are one point, which is wrong for months or hours."""
    if 2 < len(values) <= COARSE_CYCLE:
        step = np.diff(values).min()
        if (
            np.allclose(np.diff(values) / step, np.round(np.diff(values) / step))
            and np.ptp(values) <= COARSE_CYCLE * step
        ):
            first, last = values[[0, -1]]
            warn(
                f"cc() takes its least value, {first:g}, and its largest, {last:g}, for the same point of "
                f"the cycle. If they are a step apart, give it lower_bound={first:g}, "
                f"upper_bound={last + step:g}."
            )


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """formulaic's polynomials."""
    if np.ndim(degree):
        raise MctmError("it takes one column. For two, write poly(x, 2) * poly(z, 2)")
    if not _state:
        _check_size(x, degree=degree)
        if not raw and len(np.unique(x)) <= degree:
            raise MctmError(
                f"its degree must be less than the number of distinct values, {len(np.unique(x))}"
            )
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)
