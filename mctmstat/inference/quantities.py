"""What an interval can be asked for: parameters, correlations, or any function of the distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array, spans
from mctmstat.core.errors import MctmError, check_choice, listing, warn
from mctmstat.core.normal.matrices import lower_entries
from mctmstat.core.parameters import GROUP_CORRELATION, SD, THETA
from mctmstat.core.progress import steps
from mctmstat.core.repeats import Repeats
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import check_at_most, rows_at_a_time
from mctmstat.estimation.solvers.constraints import Constraints
from mctmstat.inference.covariance import Covariance, Spread
from mctmstat.inference.joint import MOST_TOGETHER, LargestError
from mctmstat.inference.scales import (
    FISHER,
    IDENTITY,
    LOG,
    LOGIT,
    SCALES,
    Scale,
    deviation_ends,
    reciprocal_ends,
    within_scale,
)
from mctmstat.inputs.design.design import Design
from mctmstat.model.copulas.family import CORRELATION_KINDS
from mctmstat.prediction.joint import JointDistribution, dependence_rows
from mctmstat.prediction.probabilities import are_probabilities, noting_probabilities
from mctmstat.prediction.regions import is_boundary

KIND_OF = {"correlation": "latent"} | {kind: kind for kind in CORRELATION_KINDS if kind != "latent"}
DIFFERENCE_STEP = 5e-3  # large enough that the integration error of a joint probability does not show
MANY_PARAMETERS = 60
TIED_STEP = 1e-5  # of a family's parameter, for the slopes of a rank correlation with ties
LEAST_SLOPE = 1e-200  # of a correlation in its base kind, so that underflow does not lose an interval's width
STEPPED = (
    "The function moves in whole steps, as a count's quantile does, so the delta method gives it no "
    "interval. Use bootstrap()."
)
AT_MASS = (
    "The value lies on a point mass, and within its error may leave it, so the delta method gives it no "
    "interval. Use bootstrap()."
)
TRIALS, TRIAL_REACH = 30, 1.3  # the farthest of so many normal draws, times this, is about three deviations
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

    def of_replicates(self, replicates: Array) -> Array:
        """As a call, with any error that a bootstrap's parameters do not hold."""
        return self(replicates)

    @abstractmethod
    def _spread(self, covariance: Covariance) -> Spread: ...

    @abstractmethod
    def slopes(self, covariance: Covariance) -> Array:
        """Its derivatives in the working parameters, (labels, params), each up to a positive factor."""

    def pointwise_level(self, covariance: Covariance, level: float) -> float:
        """At which its intervals hold together at this level."""
        check_at_most("The number of simultaneous intervals", len(self.labels), MOST_TOGETHER)
        if not covariance.is_known:
            return level
        slopes = np.nan_to_num(self.slopes(covariance))
        slopes = slopes[covariance.spread(slopes).errors > 0]
        return LargestError.of(slopes @ covariance.matrix @ slopes.T).pointwise_level(level)

    @property
    def estimate(self) -> Array:
        return self(self.params[None])[0]

    @property
    def _is_infinite(self) -> Array:
        """A mask (params,) of the parameters, such as df, whose reciprocals are estimated at their floors."""
        table = self.model.parameters
        return table.is_reciprocal & ~table.is_fixed & Constraints.of(self.model).active(self.params)

    def spread(self, covariance: Covariance) -> Spread:
        """Standard errors by the delta method, with a warning for those that are lost."""
        spread = self._spread(covariance)
        self.warn_of_lost(spread, covariance)
        return spread

    def warn_of_lost(self, spread: Spread, covariance: Covariance) -> None:
        if spread.is_lost.any():
            warn(lost_variance(self.labels[spread.is_lost], covariance))

    def interval(self, spread: Spread, level: float, scale: str | None = None) -> pd.DataFrame:
        """Wald intervals, on a scale from `SCALES` or on the quantity's own."""
        estimate = self.estimate
        if scale is None:
            return self.table(estimate, *self._default_ends(estimate, spread.margins(level)))
        inner = within_scale(scale, self.labels, estimate)
        return self.table(estimate, *SCALES[scale].interval(inner, spread.margins(level)))

    def _default_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        return self.natural_scale.interval(estimate, margins)

    @property
    def natural_scale(self) -> Scale:
        """The one on which it has no ends."""
        return IDENTITY

    def rough_spreads(self, *covariances: Covariance) -> list[Spread]:
        """Under covariances of one fit, to compare those. The quantity need not be smooth."""
        return [self._spread(covariance) for covariance in covariances]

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
    """The parameters as they are reported."""

    def __init__(self, design: Design, params: Array) -> None:
        super().__init__(design, params)
        self.labels = pd.Index(self.model.parameters.names)
        table = self.model.parameters
        highest = np.where(table.is_of(GROUP_CORRELATION), 1, np.inf)
        self.limits = (np.where(table.is_reciprocal | table.is_of(SD), 0, -highest), highest)

    def __call__(self, replicates: Array) -> Array:
        return self.model.report(replicates)

    def warn_of_lost(self, spread: Spread, covariance: Covariance) -> None:
        """Not of theta alone: one cluster often holds all the rows in a margin's far tail."""
        if (spread.is_lost & ~self.model.parameters.is_of(THETA)).any():
            super().warn_of_lost(spread, covariance)

    def by_symbol(self) -> dict[str, dict[int, str]]:
        """For each kind of parameter, the labels within that kind by their places."""
        groups: dict[str, dict[int, str]] = {}
        for parameter in self.model.parameters:
            groups.setdefault(parameter.kind.symbol, {})[parameter.place] = parameter.label
        return groups

    def slopes(self, covariance: Covariance) -> Array:
        return self.model.report_jacobian(self.params).toarray()

    def _spread(self, covariance: Covariance) -> Spread:
        spread = covariance.spread(self.model.report_jacobian(self.params))
        # The covariance treats a parameter at its bound as fixed, but its error is unknown, and not zero.
        return spread._replace(errors=np.where(self._is_infinite, np.nan, spread.errors))

    def _default_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        """A reciprocal's interval is that of its working parameter."""
        lower, upper = estimate - margins, estimate + margins
        mask = self.model.parameters.is_reciprocal
        lower[mask], upper[mask] = reciprocal_ends(estimate[mask], margins[mask])
        upper[self._is_infinite] = np.inf
        for kind, ends in ((SD, deviation_ends), (GROUP_CORRELATION, FISHER.interval)):
            mask = self.model.parameters.is_of(kind)
            lower[mask], upper[mask] = ends(estimate[mask], margins[mask])
        return lower, upper

    @property
    def natural_scale(self) -> Scale:
        return LOG.only_where(self.model.parameters.is_reciprocal)


def symbol_of(kind: str) -> str:
    """What the rows of a kind of correlation are named by."""
    return "corr" if kind == "latent" else kind


class Correlations(Quantity):
    """The correlations below the diagonal. `newdata` may also be the model's own average row."""

    limits = (-1.0, 1.0)

    def __init__(self, design: Design, params: Array, kind: str, newdata: Any) -> None:
        super().__init__(design, params)
        if not self.model.family.n_pairs:
            raise MctmError("A model of one response has no correlation.")
        self.kind = kind
        if kind == "tail":
            self.limits = (0.0, 1.0)
        names = [f"{symbol_of(kind)}[{j},{k}]" for j, k in self.model.pairs]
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
        """The correlations of one kind, (replicates, labels)."""
        size = len(self.model.margins)
        values = np.full((len(replicates), len(self.usable), self.model.family.n_pairs), np.nan)
        batch_size = rows_at_a_time(size**2 * len(self.rows))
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
        """The estimates of the base kind, whose intervals are transformed into those of this kind."""
        return self._values(self.params[None], self._base_kind)[0]

    @property
    def _base_kind(self) -> str:
        return self.kind if self.model.has_ties(self.kind) else self.model.family.interval_kind(self.kind)

    def _from_base(self, values: Array) -> Array:
        return (
            values
            if self.model.has_ties(self.kind)
            else self.model.family.from_interval_kind(values, self.kind)
        )

    def _slopes(self, row: Rows) -> Array:
        """The derivatives of one row's correlations of the base kind, (pairs, the family's parameters)."""
        model = self.model
        if not model.has_ties(self.kind):
            return model.family.correlation_slopes(self.params[model.family_slice], row, self._base_kind)
        moves = TIED_STEP * np.eye(model.size)[model.family_slice]
        matrices = model.correlation(np.vstack([self.params, self.params + moves]), row, self.kind)
        here, *moved = matrices[lower_entries(model.family.size)].reshape(model.family.n_pairs, -1).T
        return (np.reshape(moved, (-1, len(here))) - here).T / TIED_STEP

    def slopes(self, covariance: Covariance) -> Array:
        rows = self.rows.chunks(1) if self.model.family.covariates else [self.rows]
        of_family = np.vstack([self._slopes(row) for row in rows])
        return np.pad(
            of_family, ((0, 0), (self.model.margins_size, self.model.size - self.model.family_slice.stop))
        )

    @cached_property
    def _slopes_in_base(self) -> Array:
        low = np.maximum(self._base - 1e-7, -1)
        high = np.minimum(self._base + 1e-7, 1)
        rise = self._from_base(high) - self._from_base(low)
        return np.maximum(rise / (high - low), LEAST_SLOPE)

    def _spread(self, covariance: Covariance) -> Spread:
        if self.kind == "tail" and self._is_infinite.any():
            warn(TAIL_AT_BOUND)
            return Spread.unknown(len(self.labels))
        family = self.model.family
        places = self.model.family_slice
        rows = self.rows.chunks(1) if family.covariates else [self.rows]
        found = [covariance.spread(self._slopes(row), places.start) for row in rows]
        by_row = iter(found) if family.covariates else repeat(found[0])
        unknown = Spread.unknown(family.n_pairs)
        spread = Spread.joined(
            [Spread.unknown(0), *(next(by_row) if usable else unknown for usable in self.usable)]
        )
        return spread._replace(errors=spread.errors * self._slopes_in_base)

    def _default_ends(self, estimate: Array, margins: Array) -> tuple[Array, Array]:
        """The ends from Fisher's scale, which keeps them within [-1, 1]."""
        inner = self._base.clip(-1 + 1e-15, 1 - 1e-15)
        fisher_margins = margins / self._slopes_in_base / (1 - inner**2)

        def end(sign: int) -> Array:
            base_end = np.tanh(np.arctanh(inner) + sign * fisher_margins)
            return np.where(margins == 0, estimate, self._from_base(base_end))

        return end(-1), end(1)

    @property
    def natural_scale(self) -> Scale:
        return FISHER


class Function(Quantity):
    """A user's function of the fitted distribution."""

    def __init__(self, design: Design, params: Array, function: Callable[[JointDistribution], Any]) -> None:
        super().__init__(design, params)
        self.function = function
        self._last_slopes: Array | None = None
        self._repeats = Repeats(params.copy())
        with noting_probabilities() as given:
            result = function(JointDistribution._at(design, params))
        if is_boundary(result):
            raise MctmError(
                "The points of a region's boundary have no intervals, because those of one fit do not "
                "match those of another. Ask for the interval of region_level at points of your choice."
            )
        self.labels = _labels(result)
        self._are_probabilities = are_probabilities(_numbers(result), given)

    @property
    def natural_scale(self) -> Scale:
        return LOGIT.only_where(self._are_probabilities)

    def __call__(self, replicates: Array) -> Array:
        values = np.empty((len(replicates), len(self.labels)))
        for place in steps(range(len(replicates)), "Evaluating", "parameter sets"):
            row = values[place]
            with self._repeats.at(replicates[place:]):
                numbers = _numbers(self.function(JointDistribution._at(self.design, replicates[place])))
            if len(numbers) != len(row):
                raise MctmError(
                    f"The function gave {len(row)} numbers once, and {len(numbers)} another time."
                )
            row[:] = numbers
        return values

    @property
    def _n_probes(self) -> int:
        groups = self.model.groups
        return groups.levels.n_probes if groups and groups.levels else 0

    def of_replicates(self, replicates: Array) -> Array:
        probes = np.random.default_rng(0).standard_normal((len(replicates), self._n_probes))
        return self(np.hstack([replicates, probes]))

    @cached_property
    def _errors_of_levels(self) -> Array:
        """What the uncertain intercepts of the fit's own levels add to the standard errors, (labels,)."""
        count = self._n_probes
        if not count or np.allclose(self.of_replicates(self.params[None]), self.estimate, 1e-12, 0, True):
            return np.zeros(len(self.labels))
        probed = np.hstack([np.tile(self.params, (count, 1)), DIFFERENCE_STEP * np.eye(count)])
        return np.linalg.norm(self(probed) - self.estimate, axis=0) / DIFFERENCE_STEP

    def _spread_along(self, slopes: Array, covariance: Covariance) -> Spread:
        spread = covariance.spread(slopes)
        if not self._errors_of_levels.any():
            return spread
        errors = np.hypot(spread.errors, self._errors_of_levels)
        with np.errstate(all="ignore"):  # Satterthwaite's, as the levels' part is the model's
            return spread._replace(
                errors=errors, degrees=np.fmax(spread.degrees * (errors / spread.errors) ** 4, 1)
            )

    @property
    def _is_random(self) -> bool:
        return not np.array_equal(self.estimate, self.estimate, equal_nan=True)

    def _differences(self, covariance: Covariance) -> tuple[Array, Array]:
        """Its slopes (labels, params), and a mask of the labels that are whole numbers nearby.

        They are central differences along the inverse Hessian's axes, which are all free.
        """
        used = self._parameters_used(covariance)
        variances, of_used = np.linalg.eigh(covariance.bread[np.ix_(used, used)])
        axes = np.zeros((np.count_nonzero(variances > 1e-14 * variances[-1]), len(self.params)))
        axes[:, used] = of_used.T[len(used) - len(axes) :]
        axes = np.where(np.diag(covariance.bread) > 0, axes, 0)
        lengths = self._steps(axes)
        with np.errstate(invalid="ignore"):  # an infinite value has no slope
            ahead, behind = np.split(self(self.params + np.vstack([lengths * axes, -lengths * axes])), 2)
            along_axes = (ahead - behind) / (2 * lengths)
            return along_axes.T @ axes, (ahead % 1 == 0).all(axis=0)

    def _steps(self, axes: Array) -> Array:
        """How far to go along each, (axes, 1), well above the floors."""
        room = np.maximum(self.params - self.model.parameters.floors, 1e-9)
        return np.minimum(DIFFERENCE_STEP, 0.5 / (np.abs(axes) / room + 1e-300).max(axis=1))[:, None]

    def _parameters_used(self, covariance: Covariance) -> Array:
        """The places of all but the margins that it does not depend on, as one random move of each shows."""
        everything = np.arange(self.model.size)
        if self.model.size < MANY_PARAMETERS:
            return everything
        moves = np.zeros((len(self.model.margins), self.model.size))
        for move, place in zip(moves, self.model.slices, strict=True):
            move[place] = covariance.bread[place, place] @ np.random.default_rng(0).normal(
                size=place.stop - place.start
            )
        moves /= np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300
        is_same = (self(self.params + self._steps(moves) * moves) == self.estimate).all(axis=1)
        unused = [everything[place] for place, same in zip(self.model.slices, is_same, strict=True) if same]
        return everything if is_same.all() or not unused else np.delete(everything, np.concatenate(unused))

    def slopes(self, covariance: Covariance) -> Array:
        if self._errors_of_levels.any():
            raise MctmError(
                "A joint test or interval takes no level of the fit's own groups. Leave their column out of "
                "newdata, or ask conf_int for each difference."
            )
        if self._last_slopes is None:
            self._spread(covariance)
        return (
            np.full((len(self.labels), len(self.params)), np.nan)
            if self._last_slopes is None
            else self._last_slopes
        )

    def rough_spreads(self, *covariances: Covariance) -> list[Spread]:
        if self._is_random:
            return [Spread.unknown(len(self.labels))] * len(covariances)
        slopes, _ = self._differences(covariances[0])
        return [self._spread_along(slopes, covariance) for covariance in covariances]

    def _spread(self, covariance: Covariance) -> Spread:
        if not covariance.is_known:
            return Spread.unknown(len(self.labels))
        if self._is_random:
            raise MctmError(
                "The delta method needs a smooth function, and this one is random. Use bootstrap()."
            )
        slopes, is_stepped = self._differences(covariance)
        self._last_slopes = slopes
        if is_stepped.any() and any(margin.is_discrete for margin in self.model.margins):
            warn(STEPPED)
            slopes[is_stepped] = np.nan
        masses = np.concatenate([margin.mass_values for margin in self.model.margins])
        is_at_mass = np.isin(self.estimate, masses) & ~slopes.any(axis=1)
        if is_at_mass.any() and (may_leave := is_at_mass & self._may_change(covariance)).any():
            warn(AT_MASS)
            slopes[may_leave] = np.nan
        return self._spread_along(slopes, covariance)

    def _may_change(self, covariance: Covariance) -> Array:
        """A mask of the values that differ at some parameters within about three standard errors."""
        rng = np.random.default_rng(0)
        moves = rng.multivariate_normal(
            np.zeros(len(self.params)), covariance.matrix, TRIALS, "ignore", method="eigh"
        )
        floors = self.model.parameters.floors
        probes = np.maximum(self.params + TRIAL_REACH * np.vstack([moves, -moves]), floors)
        return np.asarray((self(probes) != self.estimate).any(axis=0))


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
