"""What an interval can be asked for: parameters, correlations, or any function of the distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array, spans
from mctmstat.common.errors import MctmError, check_choice, listing, warn
from mctmstat.common.repeats import Repeats
from mctmstat.dependence.family import CORRELATION_KINDS
from mctmstat.design.design import Design
from mctmstat.distribution.joint import JointDistribution, dependence_rows
from mctmstat.distribution.regions import is_boundary
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.scales import reciprocal_ends, scaled_ends
from mctmstat.normal.matrices import lower_entries
from mctmstat.rows.rows import Rows
from mctmstat.solvers.constraints import Constraints

KIND_OF = {"correlation": "latent"} | {kind: kind for kind in CORRELATION_KINDS if kind != "latent"}
DIFFERENCE_STEP = 5e-3  # large enough that the integration error of a joint probability does not show
WORK_NUMBERS = 2**21
LEAST_SLOPE = 1e-200  # of a kind of correlation in that of its intervals: underflow must not lose their width
STEPPED = (
    "The function moves in whole steps, as a count's quantile does, so the delta method gives it no "
    "interval. Use bootstrap()."
)
TAIL_AT_BOUND = (
    "df is at its bound, where the copula is Gaussian, so the delta method gives no interval for the tail "
    "dependence. Use bootstrap()."
)


class Quantity(ABC):
    """A vector of labelled numbers that depends on the working parameters."""

    labels: pd.Index
    limits: tuple[Any, Any] = (-np.inf, np.inf)  # of all the numbers, or of each

    def __init__(self, design: Design, params: Array) -> None:
        self.design = design
        self.model = design.model
        self.params = params

    @abstractmethod
    def __call__(self, replicates: Array) -> Array:
        """A row of values for each row of working parameters."""

    @abstractmethod
    def _spread(self, covariance: Covariance) -> Spread: ...

    @property
    def estimate(self) -> Array:
        return self(self.params[None])[0]

    @property
    def _is_endless(self) -> Array:
        """A mask (params,) of the reciprocals that the rows, and not the user, hold at their bounds."""
        table = self.model.parameters
        return table.is_reciprocal & ~table.is_fixed & Constraints.of(self.model).active(self.params)

    def spread(self, covariance: Covariance) -> Spread:
        """Standard errors by the delta method, with a warning for those that are lost."""
        spread = self._spread(covariance)
        if spread.is_lost.any():
            warn(lost_variance(self.labels[spread.is_lost], covariance))
        return spread

    def interval(self, spread: Spread, level: float, scale: str | None = None) -> pd.DataFrame:
        """Wald intervals, on a scale from `SCALES` or on the quantity's own."""
        estimate = self.estimate
        if scale is None:
            return self.table(estimate, *self._own_ends(estimate, spread.margins(level)))
        return self.table(estimate, *scaled_ends(scale, self.labels, estimate, spread.margins(level)))

    def _own_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        return estimate - margins, estimate + margins

    def table(self, estimate: Array, lower: Array, upper: Array) -> pd.DataFrame:
        ends = {"lower": lower.clip(*self.limits), "upper": upper.clip(*self.limits)}
        return pd.DataFrame({"estimate": estimate, **ends}, self.labels)


def lost_variance(labels: pd.Index, covariance: Covariance) -> str:
    """The warning for quantities whose variance cannot be estimated."""
    named = listing(labels, 5)
    if labels.dtype.kind == "i":
        named = f"the value at {named}"
    what = "is zero but for rounding" if covariance.jackknife is None else "cannot be estimated"
    return (
        f"The variance of {named} {what}, so it is NaN. A single row or cluster decides it, and leaves no "
        "residual to learn from. The other estimates are not affected. For an interval, merge the level that "
        "it holds with another, or leave out the term or outlier. If that is the reference level, "
        "choose another."
    )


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


class Parameters(Quantity):
    def __init__(self, design: Design, params: Array) -> None:
        super().__init__(design, params)
        self.labels = pd.Index(self.model.parameters.names)
        self.limits = (np.where(self.model.parameters.is_reciprocal, 0, -np.inf), np.inf)

    def __call__(self, replicates: Array) -> Array:
        return self.model.report(replicates)

    def by_symbol(self) -> dict[str, dict[int, str]]:
        """For each kind of parameter, the labels within that kind by their places."""
        groups: dict[str, dict[int, str]] = {}
        for parameter in self.model.parameters:
            groups.setdefault(parameter.kind.symbol, {})[parameter.place] = parameter.label
        return groups

    def _spread(self, covariance: Covariance) -> Spread:
        spread = covariance.spread(self.model.report_jacobian(self.params))
        # The covariance holds such a parameter, which is far from knowing it.
        return spread._replace(errors=np.where(self._is_endless, np.nan, spread.errors))

    def _own_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        """A reciprocal's interval is that of its working parameter."""
        lower, upper = super()._own_ends(estimate, margins)
        own = self.model.parameters.is_reciprocal
        lower[own], upper[own] = reciprocal_ends(estimate[own], margins[own])
        upper[self._is_endless] = np.inf
        return lower, upper


class Correlations(Quantity):
    """Those below the diagonal. `newdata` may also be the model's own average row."""

    limits = (-1.0, 1.0)

    def __init__(self, design: Design, params: Array, kind: str, newdata: Any) -> None:
        super().__init__(design, params)
        if not self.model.family.n_pairs:
            raise MctmError("A model of one response has no correlation.")
        self.kind = kind
        if kind == "tail":
            self.limits = (0.0, 1.0)
        names = [f"corr[{j},{k}]" for j, k in self.model.pairs]
        self.labels = pd.Index(names)
        if isinstance(newdata, Rows):
            self.rows = newdata
            self.usable = np.ones(1, dtype=bool)
        else:
            new = dependence_rows(design, newdata)
            self.rows = new.rows
            self.usable = new.usable
            if newdata is not None:
                self.labels = new.index_with(names, "name")

    def by_symbol(self) -> dict[str, dict[int, str]]:
        """As `Parameters.by_symbol`, for a single row."""
        return {"corr": {place: ",".join(pair) for place, pair in enumerate(self.model.pairs)}}

    def _values(self, replicates: Array, kind: str) -> Array:
        """(replicates, labels)."""
        size = len(self.model.margins)
        values = np.full((len(replicates), len(self.usable), self.model.family.n_pairs), np.nan)
        batch_size = max(1, WORK_NUMBERS // (size**2 * max(len(self.rows), 1)))
        for span in spans(len(replicates), batch_size):
            lower = self.model.correlation(replicates[span], self.rows, kind)[lower_entries(size)]
            if not self.model.family.covariates:  # all rows share it
                lower = lower[..., None]
            values[span, self.usable] = np.moveaxis(lower, 0, -1)
        return values.reshape(len(replicates), len(self.labels))

    def __call__(self, replicates: Array) -> Array:
        return self._values(replicates, self.kind)

    @cached_property
    def _base(self) -> Array:
        """The estimates of the kind in which the intervals are taken, from which this kind follows."""
        return self._values(self.params[None], self.model.family.interval_kind(self.kind))[0]

    @cached_property
    def _slopes_in_base(self) -> Array:
        family = self.model.family
        low = np.maximum(self._base - 1e-7, -1)
        high = np.minimum(self._base + 1e-7, 1)
        rise = family.from_interval_kind(high, self.kind) - family.from_interval_kind(low, self.kind)
        return np.maximum(rise / (high - low), LEAST_SLOPE)

    def _spread(self, covariance: Covariance) -> Spread:
        if self.kind == "tail" and self._is_endless.any():
            warn(TAIL_AT_BOUND)
            return Spread.unknown(len(self.labels))
        family = self.model.family
        own = self.model.family_slice
        base_kind = family.interval_kind(self.kind)
        rows = self.rows.chunks(1) if family.covariates else [self.rows]
        slopes = (family.correlation_slopes(self.params[own], row, base_kind) for row in rows)
        found = [covariance.spread(matrix, own.start) for matrix in slopes]
        by_row = iter(found) if family.covariates else repeat(found[0])
        unknown = Spread.unknown(family.n_pairs)
        spread = Spread.joined(
            [Spread.unknown(0), *(next(by_row) if usable else unknown for usable in self.usable)]
        )
        return spread._replace(errors=spread.errors * self._slopes_in_base)

    def _own_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        """On Fisher's scale, which keeps the ends within [-1, 1]."""
        inner = self._base.clip(-1 + 1e-15, 1 - 1e-15)
        fisher_margins = margins / self._slopes_in_base / (1 - inner**2)

        def end(sign: int) -> Array:
            base_end = np.tanh(np.arctanh(inner) + sign * fisher_margins)
            return np.where(margins == 0, estimate, self.model.family.from_interval_kind(base_end, self.kind))

        return end(-1), end(1)


class Function(Quantity):
    def __init__(self, design: Design, params: Array, function: Callable[[JointDistribution], Any]) -> None:
        super().__init__(design, params)
        self.function = function
        self._repeats = Repeats()
        result = function(JointDistribution._at(design, params))
        if is_boundary(result):
            raise MctmError(
                "The points of a region's boundary have no intervals, because those of one fit do not "
                "match those of another. Ask for the interval of region_level at points of your choice."
            )
        self.labels = _labels(result)

    def __call__(self, replicates: Array) -> Array:
        values = np.empty((len(replicates), len(self.labels)))
        for place, (row, params) in enumerate(zip(values, replicates, strict=True)):
            with self._repeats.at(replicates[place:]):
                numbers = _numbers(self.function(JointDistribution._at(self.design, params)))
            if len(numbers) != len(row):
                raise MctmError(
                    f"The function gave {len(row)} numbers once, and {len(numbers)} another time."
                )
            row[:] = numbers
        return values

    def _spread(self, covariance: Covariance) -> Spread:
        """By central differences along the axes of the inverse Hessian, which span the free directions."""
        if not covariance.is_known:
            return Spread.unknown(len(self.labels))
        if not np.array_equal(self.estimate, self.estimate, equal_nan=True):
            raise MctmError(
                "The delta method needs a smooth function, and this one is random. Use bootstrap()."
            )
        variances, axes = np.linalg.eigh(covariance.bread)
        axes = axes.T[variances > 1e-14 * variances[-1]]  # (axes, params)
        axes = np.where(np.diag(covariance.bread) > 0, axes, 0)
        room = np.maximum(self.params - self.model.parameters.floors, 1e-9)
        longest = 0.5 / (np.abs(axes) / room + 1e-300).max(axis=1)
        steps = np.minimum(DIFFERENCE_STEP, longest)[:, None]
        with np.errstate(invalid="ignore"):  # an infinite value has no slope
            ahead = self(self.params + steps * axes)
            along_axes = (ahead - self(self.params - steps * axes)) / (2 * steps)
            is_stepped = (ahead % 1 == 0).all(axis=0)
            if is_stepped.any() and any(margin.is_discrete for margin in self.model.margins):
                warn(STEPPED)
                along_axes[:, is_stepped] = np.nan
            return covariance.spread(along_axes.T @ axes)


def _numbers(result: Any) -> Array:
    try:
        if result is not None:
            return np.asarray(
                list(result.values()) if isinstance(result, Mapping) else result, dtype=float
            ).ravel()
    except (TypeError, ValueError):
        pass
    raise MctmError(
        f"The function must return numbers, or a dict, Series or DataFrame of them, not {result!r:.60}."
    )


def _labels(result: Any) -> pd.Index:
    count = len(_numbers(result))
    if isinstance(result, pd.DataFrame):
        rows, columns = result.index.to_flat_index(), result.columns.to_flat_index()
        return pd.MultiIndex.from_arrays([rows.repeat(len(columns)), np.tile(columns, len(rows))])
    if isinstance(result, pd.Series):
        return result.index
    if isinstance(result, Mapping):
        if count == len(result):
            return pd.Index(list(result))
        return pd.MultiIndex.from_product([list(result), range(count // len(result))])
    return pd.RangeIndex(count)
