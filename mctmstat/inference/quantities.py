"""What an interval can be asked for: parameters, correlations, or any function of the distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.common.arrays import Array, spans
from mctmstat.common.errors import MctmError, check_choice
from mctmstat.design.design import Design
from mctmstat.distribution.joint import JointDistribution, dependence_rows
from mctmstat.normal.matrices import lower_entries
from mctmstat.rows.rows import Rows

KIND_OF = {"correlation": "latent", "spearman": "spearman", "kendall": "kendall", "partial": "partial"}
DIFFERENCE_STEP = 5e-3  # large enough that the integration error of a joint probability does not show
WORK_NUMBERS = 2**21


class Quantity(ABC):
    """A vector of labelled numbers that depends on the working parameters."""

    labels: pd.Index
    limits = (-np.inf, np.inf)

    def __init__(self, design: Design, params: Array) -> None:
        self.design, self.model, self.params = design, design.model, params

    @abstractmethod
    def __call__(self, replicates: Array) -> Array:
        """A row of values for each row of working parameters."""

    @abstractmethod
    def errors(self, covariance: Array) -> Array:
        """Standard errors by the delta method."""

    @property
    def estimate(self) -> Array:
        return self(self.params[None])[0]

    def interval(self, covariance: Array, level: float) -> pd.DataFrame:
        estimate, margin = self.estimate, special.ndtri((1 + level) / 2) * self.errors(covariance)
        return self.table(estimate, estimate - margin, estimate + margin)

    def table(self, estimate: Array, lower: Array, upper: Array) -> pd.DataFrame:
        ends = {"lower": lower.clip(*self.limits), "upper": upper.clip(*self.limits)}
        return pd.DataFrame({"estimate": estimate, **ends}, self.labels)


def quantity(design: Design, params: Array, what: Any, newdata: Any) -> Quantity:
    if isinstance(what, float):
        raise MctmError(
            "The first argument says what to estimate. For the coverage write "
            f"level={1 - what if what < 0.5 else what:g}."
        )
    if not callable(what):
        check_choice("what", what, ("params", *KIND_OF))
    if callable(what) or what == "params":
        if newdata is not None:
            raise MctmError(
                "newdata is for correlations. A function names its own, as in lambda d: d.cdf(points)."
            )
        return Function(design, params, what) if callable(what) else Parameters(design, params)
    return Correlations(design, params, KIND_OF[what], newdata)


def _deviations(slopes: Any, covariance: Array) -> Array:
    return np.sqrt(np.maximum((slopes * (slopes @ covariance)).sum(axis=1), 0))


class Parameters(Quantity):
    def __init__(self, design: Design, params: Array) -> None:
        super().__init__(design, params)
        self.labels = pd.Index(self.model.parameters.names)

    def __call__(self, replicates: Array) -> Array:
        return self.model.report(replicates)

    def by_symbol(self) -> dict[str, dict[int, str]]:
        """For each kind of parameter, the labels within that kind by their places."""
        groups: dict[str, dict[int, str]] = {}
        for parameter in self.model.parameters:
            groups.setdefault(parameter.kind.symbol, {})[parameter.place] = parameter.label
        return groups

    def errors(self, covariance: Array) -> Array:
        return _deviations(self.model.report_jacobian(self.params), covariance)


class Correlations(Quantity):
    """Those below the diagonal. `newdata` may also be the model's own average row."""

    limits = (-1.0, 1.0)

    def __init__(self, design: Design, params: Array, kind: str, newdata: Any) -> None:
        super().__init__(design, params)
        if not self.model.family.n_pairs:
            raise MctmError("A model of one response has no correlation.")
        self.kind, names = kind, [f"corr[{j},{k}]" for j, k in self.model.pairs]
        if isinstance(newdata, Rows):
            self.rows, self.usable, self.labels = newdata, np.ones(1, dtype=bool), pd.Index(names)
        else:
            new = dependence_rows(design, newdata)
            self.rows, self.usable = new.rows, new.usable
            self.labels = pd.Index(names) if newdata is None else new.index_with(names, "name")

    def by_symbol(self) -> dict[str, dict[int, str]]:
        """As `Parameters.by_symbol`, for a single row."""
        return {"corr": {place: ",".join(pair) for place, pair in enumerate(self.model.pairs)}}

    def _values(self, replicates: Array, kind: str) -> Array:
        size = len(self.model.margins)
        values = np.full((len(replicates), len(self.usable), self.model.family.n_pairs), np.nan)
        for span in spans(len(replicates), max(1, WORK_NUMBERS // (size**2 * max(len(self.rows), 1)))):
            lower = self.model.correlation(replicates[span], self.rows, kind)[lower_entries(size)]
            values[span, self.usable] = np.moveaxis(
                lower if self.model.family.covariates else lower[..., None], 0, -1
            )
        return values.reshape(len(replicates), len(self.labels))

    def __call__(self, replicates: Array) -> Array:
        return self._values(replicates, self.kind)

    def errors(self, covariance: Array) -> Array:
        """Of the latent or partial correlations; intervals of rank correlations follow from the former."""
        model, errors = self.model, np.full((len(self.usable), self.model.family.n_pairs), np.nan)
        rows = self.rows.chunks(1) if model.family.covariates else [self.rows]
        slopes = (
            model.family.correlation_slopes(
                self.params[model.family_slice], row, model.family.interval_kind(self.kind)
            )
            for row in rows
        )
        found = [_deviations(matrix, covariance[model.family_slice, model.family_slice]) for matrix in slopes]
        errors[self.usable] = np.reshape(found, (-1, model.family.n_pairs))
        return errors.ravel()

    def interval(self, covariance: Array, level: float) -> pd.DataFrame:
        """On Fisher's scale, which keeps the ends within [-1, 1]."""
        base = self._values(self.params[None], self.model.family.interval_kind(self.kind))[0]
        inner = base.clip(-1 + 1e-15, 1 - 1e-15)
        margin = special.ndtri((1 + level) / 2) * self.errors(covariance) / (1 - inner**2)
        ends = (np.where(margin == 0, base, np.tanh(np.arctanh(inner) + sign * margin)) for sign in (-1, 1))
        return self.table(
            *(self.model.family.from_interval_kind(values, self.kind) for values in (base, *ends))
        )


class Function(Quantity):
    def __init__(self, design: Design, params: Array, function: Callable[[JointDistribution], Any]) -> None:
        super().__init__(design, params)
        self.function = function
        self.labels = _labels(function(JointDistribution._at(design, params)))

    def __call__(self, replicates: Array) -> Array:
        values = np.empty((len(replicates), len(self.labels)))
        for row, params in zip(values, replicates, strict=True):
            numbers = _numbers(self.function(JointDistribution._at(self.design, params)))
            if len(numbers) != len(row):
                raise MctmError(
                    f"The function gave {len(row)} numbers once, and {len(numbers)} another time."
                )
            row[:] = numbers
        return values

    def errors(self, covariance: Array) -> Array:
        """By central differences along the covariance's own axes, whose variances add up."""
        if np.isnan(covariance).any():
            return np.full(len(self.labels), np.nan)
        if not np.array_equal(self.estimate, self.estimate, equal_nan=True):
            raise MctmError(
                "The delta method needs a smooth function, and this one is random. Use bootstrap()."
            )
        variances, axes = np.linalg.eigh(covariance)
        kept = variances > 1e-14 * variances[-1]
        axes = np.where(np.diag(covariance) > 0, axes[:, kept].T, 0)
        slack = np.maximum(self.params - self.model.parameters.floors, 1e-9)
        steps = np.minimum(DIFFERENCE_STEP, 0.5 / (np.abs(axes) / slack + 1e-300).max(axis=1))[:, None]
        slopes = (self(self.params + steps * axes) - self(self.params - steps * axes)) / (2 * steps)
        return np.sqrt(variances[kept] @ slopes**2)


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
