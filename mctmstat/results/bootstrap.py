"""The `Bootstrap` that users hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_choice, check_level, warn
from mctmstat.inference.bootstrap.stretching import Stretching
from mctmstat.inference.covariance import Covariance
from mctmstat.inference.quantities import Correlations, Function, Parameters, Quantity, quantity
from mctmstat.inference.scales import IDENTITY, SCALES, within_scale
from mctmstat.inputs.design.design import Design
from mctmstat.results.folding import folded_coefficients
from mctmstat.results.report import Section, Summary, number


def _widened(ends: Array, values: Array, level: float, is_symmetric: bool) -> Array:
    """Intervals' ends (2, labels), moved out by one factor until they hold this share of the replicates."""
    middle = np.median(values, axis=0)
    centre = ends.mean(axis=0) if is_symmetric else middle
    reaches = ends - centre
    ratios = (values - middle)[:, None] / reaches  # (replicates, 2, labels)
    largest = np.where(np.isfinite(ratios), ratios, 0).max(axis=(1, 2))
    widened = centre + max(np.quantile(largest, level), 1) * reaches
    return np.where(np.isfinite(widened), widened, ends)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The replicates of a fit, from `Fit.bootstrap`. Ask it for intervals of anything, as often as you like.

    Its methods take `what`, which is one of

    - `"params"`;
    - `"correlation"`, `"spearman"`, `"kendall"`, `"partial"` or `"tail"`, named as in `corr[y2,y1]` and
      `spearman[y2,y1]`. Covariates in `dependence` need `newdata`, and the labels are then (row, name);
    - a function that takes a `Distribution` with `params`, and returns numbers.

    Where the fit takes t quantiles, for few units or a survey's strata, each quantity's replicates are
    stretched about its estimate until they reach those. A row of `draws` is then no longer one model.

    Examples
    --------
    >>> from mctmstat import datasets, mctm
    >>> fit = mctm("weight_kg + waist_cm ~ 1", datasets.nhanes().query("age >= 20"))
    >>> boot = fit.bootstrap(500, k=500, seed=1)
    >>> boot.conf_int(lambda d: d.sf({"weight_kg": 100, "waist_cm": 110})).round(2)
       estimate  lower  upper
    0      0.17   0.16   0.18
    """

    _design: Design
    _estimate: Array
    _replicates: Array  # working parameters; NaN for a replicate that failed
    _scheme: str
    _cautions: list[str]
    _covariance: Covariance | None  # to whose spread the replicates are stretched

    def __repr__(self) -> str:
        count = len(self._replicates)
        return f"<Bootstrap of {self._design.title}: {count:,} replicates, {self.n_failed} failed>"

    @property
    def _converged(self) -> Array:
        return ~np.isnan(self._replicates[:, 0])

    @property
    def n_failed(self) -> int:
        """The number of replicates that did not converge. They are NaN in `draws`, and not in intervals."""
        return int((~self._converged).sum())

    def _values(
        self, asked: Quantity, level: float = 0.95, method: str = "percentile", scale: str | None = None
    ) -> Array:
        """Those of the converged replicates, (replicates, labels), for an interval of this kind."""
        replicates = self._replicates[self._converged]
        values = asked.of_replicates(replicates)
        is_lost = np.isnan(values)
        if is_lost.any() and (undefined := (is_lost & ~np.isnan(asked.estimate)).any(axis=1).sum()):
            warn(
                f"The value is NaN in {undefined:,} of {len(values):,} replicates, and so is its interval. "
                "Leaving them out would bias it. Ask for what is defined in all of them, such as a ratio in "
                "place of its logarithm."
            )
        if self._covariance is None or len(replicates) < 2:
            return values
        on = asked.natural_scale if scale is None else SCALES[scale]
        return Stretching(self._covariance, replicates, level)(asked, values, on, method != "normal")

    def draws(self, what: Any = "params", newdata: Any = None) -> pd.DataFrame:
        """Each replicate's values.

        Parameters
        ----------
        what : str or callable
            "params", a kind of correlation, or a function of the distribution.
        newdata : table or dict, optional
            The covariates at which to take correlations.

        Returns
        -------
        pandas.DataFrame
            A row for each replicate.
        """
        asked = quantity(self._design, self._estimate, what, newdata)
        values = np.full((len(self._replicates), len(asked.labels)), np.nan)
        values[self._converged] = self._values(asked)
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="replicate"), asked.labels)

    def conf_int(
        self,
        what: Any = "params",
        level: float = 0.95,
        *,
        method: str = "percentile",
        newdata: Any = None,
        scale: str | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Confidence intervals. Those of correlations stay within [-1, 1].

        Parameters
        ----------
        what : str or callable
            "params", a kind of correlation, or a function of the distribution.
        level : float
            The confidence level.
        method : {"percentile", "basic", "normal"}
            The replicates' quantiles; their mirror image about the estimate; or the estimate plus and
            minus a multiple of their standard deviation.
        newdata : table or dict, optional
            The covariates at which to take correlations.
        scale : {"identity", "log", "logit"}, optional
            On which replicates are stretched, and "basic" and "normal" intervals are taken. By default that
            is the logit for a probability.
        simultaneous : bool
            Widen all the intervals by one factor, until that share of the replicates lies within all of them.

        Returns
        -------
        pandas.DataFrame
            With the columns `estimate`, `lower` and `upper`.
        """
        check_choice("method", method, ("percentile", "basic", "normal"))
        check_choice("scale", scale, (None, *SCALES))
        tail = (1 - check_level(level)) / 2
        count = int(self._converged.sum())
        if method != "normal" and 1 < count < 0.999 / tail - 1:
            warn(
                f"{count} replicates are too few for a {level:.4g} interval, which is then too narrow. "
                "Raise n_boot."
            )
        table = self._table(
            quantity(self._design, self._estimate, what, newdata), tail, method, scale, simultaneous
        )
        return table.drop(columns=["bias", "std_error"])

    def _table(
        self, asked: Quantity, tail: float, method: str, scale: str | None = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        if self._converged.sum() < 2:
            raise MctmError(f"An interval needs replicates, and only {self._converged.sum()} converged.")
        estimate = asked.estimate
        values = self._values(asked, 1 - 2 * tail, method, scale)
        on = asked.natural_scale if isinstance(asked, Function) else IDENTITY
        inner = estimate
        if scale is not None:
            on, inner = SCALES[scale], within_scale(scale, asked.labels, estimate)
        with np.errstate(all="ignore"):
            errors = values.std(axis=0, ddof=1)
            biases = values.mean(axis=0) - estimate
            ends = np.quantile(values, [tail, 1 - tail], axis=0)
            if method == "normal":
                margins = np.outer(special.ndtri([tail, 1 - tail]), on.forward(values).std(axis=0, ddof=1))
                ends = on.backward(on.forward(inner) + margins)
            if simultaneous:
                ends = on.backward(
                    _widened(on.forward(ends), on.forward(values), 1 - 2 * tail, method == "normal")
                )
            if method == "basic":
                ends = on.backward(2 * on.forward(inner) - on.forward(ends[::-1]))
            table = asked.table(estimate, *ends).assign(bias=biases, std_error=errors)
        return table[["estimate", "bias", "std_error", "lower", "upper"]]

    def _standard_quantities(self) -> dict[str, Parameters | Correlations]:
        model = self._design.model
        asked: dict[str, Parameters | Correlations] = {
            "coefficients": Parameters(self._design, self._estimate)
        }
        if model.family.n_parameters and model.family.n_pairs:
            asked["correlations"] = Correlations(self._design, self._estimate, "latent", model.average_row)
        return asked

    def summary(self) -> Summary:
        """The bias, standard error and 95% percentile interval of each correlation and parameter."""
        tables = {
            name: self._table(asked, 0.025, "percentile")
            for name, asked in self._standard_quantities().items()
        }
        model = self._design.model
        # Such as df: its replicates can be all but infinite, so only their quantiles mean anything.
        tables["coefficients"].loc[model.parameters.is_reciprocal, ["bias", "std_error"]] = np.nan
        if model.groups:
            tables["groups"] = tables["coefficients"].iloc[model.groups_slice]
        tables["coefficients"] = tables["coefficients"][model.parameters.is_shown]
        if "correlations" in tables and not model.family.has_lambda:
            spearman = Correlations(self._design, self._estimate, "spearman", model.average_row)
            tables["spearman"] = self._table(spearman, 0.025, "percentile")
        sections = [self._section(name, table) for name, table in reversed(tables.items())]
        facts = {
            "Formula": self._design.title,
            "Scheme": self._scheme,
            "Replicates": f"{len(self._replicates):,}, of which {self.n_failed:,} failed",
            "Intervals": "percentile" if self._covariance is None else "percentile, stretched to t quantiles",
        }
        notes = list(self._cautions)
        if self.n_failed:
            notes.append(self._failure_note)
        return Summary(tables, notes, "Bootstrap", facts, sections)

    def _section(self, name: str, table: pd.DataFrame) -> Section:
        family = self._design.model.family
        headers = ("Estimate", "Bias", "Std. error", "2.5%", "97.5%")
        cells = table.map(number).set_axis(headers, axis=1)
        if name != "coefficients":
            return Section(
                name.capitalize(),
                cells,
                family.average_words if family.covariates and name != "groups" else "",
                headers,
            )
        unfolded = Section("Coefficients", cells, "", headers)
        return Section("Coefficients", *folded_coefficients(self._design, cells), headers, unfolded)

    @property
    def _failure_note(self) -> str:
        return (
            f"{self.n_failed:,} of {len(self._replicates):,} replicates did not converge. Intervals leave "
            "them out, and may be too narrow. Lower the order, or use more rows (for a coreset, a larger "
            "k)."
        )

    def to_arviz(self) -> Any:
        """The converged replicates as one chain, for `arviz.summary` and ArviZ's plots.

        Returns
        -------
        xarray.Dataset
            The variables `theta`, `beta`, `gamma`, `lambda`, `df`, `component` and `corr`, and the random
            intercepts' `sd` and `cor`, as far as the model has them.
            Their coordinates are named so that ArviZ's labels are those of `params`. Under Lambda(x),
            `corr` is at the average Lambda.
        """
        import xarray

        variables: dict[str, Any] = {}
        coordinates: dict[str, Any] = {"chain": [0], "draw": np.flatnonzero(self._converged)}
        for asked in self._standard_quantities().values():
            values = self._values(asked)
            for symbol, labels in asked.by_symbol().items():
                draws = values[None, :, list(labels)]
                if not any(labels.values()):  # the only one of its kind, such as df
                    variables[symbol] = (("chain", "draw"), draws[..., 0])
                    continue
                variables[symbol] = (("chain", "draw", f"{symbol}_name"), draws)
                coordinates[f"{symbol}_name"] = list(labels.values())
        return xarray.Dataset(variables, coordinates)
