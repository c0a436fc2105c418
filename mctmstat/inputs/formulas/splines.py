"""The bases that a formula may call.

Each `x` is one column, of shape (rows,). A stateful function stores what it learns from the training data in
`_state`, and uses that on new data.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mctmstat.core.errors import MctmError, check_count, listing
from mctmstat.core.sizes import MAX_COVARIATE_CELLS, MOST_BASIS_COLUMNS, MOST_DEGREE, check_at_most
from mctmstat.inputs.formulas.coding import TRANSFORMS, numbered_columns, stateful_transform
from mctmstat.model.margins.bases.bernstein import Bernstein

FEWEST_KNOTS, DEFAULT_KNOTS, MOST_KNOTS = 5, 20, 500  # of a smooth
ROWS_PER_KNOT = 4
MOST_CYCLE_STEPS = 2000  # beyond so many, joining the first and the last hardly distorts a cycle
FULL_TURNS = (1, 2 * np.pi, 12, 24, 60, 360)  # counted from zero or around it, as 0 to 360 degrees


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


def _ends(x: Any, given: Any) -> list[float]:
    """A spline's outer knots: those that are given, or else the ends of the data."""
    if np.shape(given) != (2,):
        raise MctmError("Boundary.knots must be two numbers")
    low, high = given
    return [float(x.min() if low is None else low), float(x.max() if high is None else high)]


def _inner_knots(x: Any, ends: list[float], count: int, given: Any, most_tied: int) -> list[float]:
    """Those that are given, or so many evenly spaced quantiles. As in R, any at an end move inwards."""
    low, high = ends
    if given is None:
        knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
        others = knots[(low < knots) & (knots < high)]
        if len(others):
            knots[knots == low] += (others[0] - low) / 8
            knots[knots == high] -= (high - others[-1]) / 8
    else:
        knots = np.sort(np.asarray(given, dtype=float), axis=None)
    distinct, counts = np.unique(knots, return_counts=True)
    is_unfit = (distinct <= low) | (distinct >= high) | (counts > most_tied)
    if is_unfit.any() or not low < high:
        tied = f", whose values are tied at {distinct[is_unfit][0]:g}" if given is None and len(knots) else ""
        raise MctmError(
            f"the knots {listing(knots.tolist())} are not distinct and inside the data{tied}; lower df, or "
            "give other knots="
        )
    return knots.tolist()


def _refuse_intercept(intercept: bool) -> None:
    if intercept:
        raise MctmError("a basis never has an intercept, which every margin holds already")


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    intercept: bool = False,
    Boundary_knots: Any = (None, None),
    _state: Any = None,
) -> Any:
    """A natural cubic spline without an intercept, with R's knots, linear outside the data's range.

    Coefficient k is the curve's value at the k-th knot after the first, less its value at the first. If
    knots are tied, their moving averages stand in for them.
    """
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        _check_size(x, df, knots)
        _refuse_intercept(intercept)
        low, high = ends = _ends(x, Boundary_knots)
        _state["knots"] = [low, *_inner_knots(x, ends, check_count("df", df or 1) - 1, knots, 4), high]
    places = np.array(_state["knots"])

    splines = BSpline(np.pad(places, 3, mode="edge"), np.eye(len(places) + 2), 3)
    nodes = places.copy()
    if not np.diff(places).all():
        nodes[1:-1] = np.convolve(np.pad(places, 1, mode="edge"), np.full(5, 0.2), "valid")
    conditions = np.vstack([splines(nodes), splines(places[[0, -1]], 2)])
    curves = BSpline(splines.t, np.linalg.inv(conditions)[:, 1:-2], 3)
    nearest = x.clip(places[0], places[-1])
    values = curves(nearest) + curves(nearest, 1) * (x - nearest)[:, None]  # (rows, columns)
    return numbered_columns(values.T)


@stateful_transform
def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str = "extend",
    *,
    Boundary_knots: Any = None,
    include_intercept: bool = False,
    _state: Any = None,
) -> Any:
    """formulaic's B-splines, with R's knots. Beyond their range the outer polynomials continue."""
    x = np.asarray(x, dtype=float)
    degree = check_count("degree", degree, 0)
    if "knots" not in _state:
        _check_size(x, df, knots, degree)
        _refuse_intercept(intercept)
        count = int(df or 0) - degree - include_intercept
        if df and knots is None and count < 0:
            raise MctmError(f"df must be at least its degree, {degree}")
        given_ends = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
        low, high = ends = _ends(x, given_ends)
        inner = _inner_knots(x, ends, max(count, 0), knots, degree + 1)
        _state.update(
            lower_bound=low, upper_bound=high, knots=np.pad([low, *inner, high], degree, "edge").tolist()
        )
    options = {"include_intercept": include_intercept, "extrapolation": extrapolation}
    return TRANSFORMS["bs"](x, degree=degree, _state=_state, **options)


@stateful_transform
def s(x: Any, period: float | None = None, k: int | None = None, _state: Any = None) -> Any:
    """The input of a smooth. It learns at most `k` knots, spread evenly over the distinct values."""
    x = np.asarray(x, dtype=float)
    if x.ndim != 1:
        raise MctmError("a smooth takes a single number")
    if "places" not in _state:
        _state.update(places=_smooth_knots(x[np.isfinite(x)], period, k), is_periodic=period is not None)
        _state["k"] = None if k is None else int(k)  # for a surface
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
            if name == "cc" and not (ends or "upper_bound" in options):
                options["upper_bound"] = _end_of_cycle(np.unique(x), options.get("lower_bound"))
        return TRANSFORMS[name](x, df, knots, *ends, constraints=constraints, _state=_state, **options)

    return spline


def _end_of_cycle(values: Any, start: float | None) -> float:
    """Where a cycle is back at its start. For months or hours that is one step after the largest value."""
    last = float(values[-1])
    if len(values) < 3:
        return last
    step = np.diff(values).min()
    steps = np.diff(values) / step
    is_on_grid = steps.sum() <= MOST_CYCLE_STEPS and np.abs(steps - steps.round()).max() < 0.01
    span = last - (values[0] if start is None else start)
    is_full_turn = np.isclose(span, FULL_TURNS).any() and np.isclose(last / span, (0.5, 1)).any()
    return last + step if is_on_grid and not is_full_turn else last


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
