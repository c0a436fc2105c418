"""A fit as one column of a table of models, and the attributes by which maketables reads that."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.parameters import THETA
from mctmstat.inference.covariance import Spread
from mctmstat.inference.quantities import Correlations
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.report import LATEX_ESCAPES
from mctmstat.results.summary.facts import COVARIANCE_WORDS, cluster_name
from mctmstat.results.summary.smooths import smooths

TOKENS = {"estimate": "b", "std_error": "se", "z": "t", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
STAND_INS = {ord(character): chr(0xE000 + ord(character)) for character in LATEX_ESCAPES}  # of private use
_ESCAPED: dict[str, str] = {}


class ModelColumn(NamedTuple):
    responses: str
    estimates: pd.DataFrame  # under maketables' names for the columns
    statistics: dict[str, Any]  # and for the rows at the foot
    covariance: dict[str, Any]

    @classmethod
    def of(
        cls, fit: FitRecord, coefficients: pd.DataFrame, tables: Mapping[str, pd.DataFrame] = {}
    ) -> "ModelColumn":
        """From a summary's coefficients and other `tables`. It has smooths and correlations, not theta."""
        model = fit.model
        is_theta = model.parameters.is_of(THETA)[model.parameters.is_shown]
        parts = [coefficients[~is_theta]]
        if model.curves:
            curves = smooths(fit)
            parts.append(
                curves[["edf", "p_value"]].rename(columns={"edf": "estimate"}, index="edf of {}".format)
            )
        if model.family.n_parameters and model.family.n_pairs and not model.family.covariates:
            parts.append(_correlations(fit, tables))
        estimates = pd.concat([part.reindex(columns=list(TOKENS)) for part in parts]).rename(columns=TOKENS)
        if estimates.empty:  # which maketables cannot take
            estimates = estimates.reindex(["no covariates"])

        cluster = None if fit.cov_type == "model" else cluster_name(fit)
        kind = COVARIANCE_WORDS[fit.cov_type]
        statistics = {
            "N": fit.nobs,
            "n_clusters": fit.counts.clusters,
            "ll": fit.scaled_llf,
            "aic": fit.aic,
            "bic": fit.bic,
            "df_model": model.n_effective,
            "se_type": f"{kind}, by {cluster}" if cluster else kind,
            "copula": model.family.title if model.family.n_pairs or model.family.n_parameters else None,
        }
        covariance = {"vcov_type": kind, "clustervar": cluster}
        return cls(", ".join(model.responses), estimates.rename_axis("Coefficient"), statistics, covariance)


def _correlations(fit: FitRecord, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Those that the summary prints, each tested against zero on Fisher's scale, as its interval is taken."""
    kind = "latent" if fit.model.family.has_lambda else "spearman"
    asked = Correlations(fit.design, fit.params, kind, fit.model.average_row)
    known = tables.get("correlations" if kind == "latent" else kind)
    if known is None or fit.has_degrees:
        spread = fit.spread(asked)
    else:  # which is costly with many responses
        spread = Spread.normal(known["std_error"].to_numpy())
    table = asked.interval(spread, 0.95)
    r = table["estimate"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(spread.errors > 0, np.arctanh(r) * (1 - r**2) / spread.errors, np.nan)
    return table.assign(std_error=spread.errors, z=z, p_value=spread.p_values(z))


def escape_in_latex(heading: str, names: list[str]) -> None:
    """Enter names in maketables' table of symbols, the one place where it tells LaTeX from other formats.

    It replaces symbols in turn. So longer names go first, and each gets stand-ins for its special
    characters, which no shorter name can match, and which the last entries escape. The heading is
    entered as a whole cell, so that it leaves the user's own $x_1$ alone.
    """
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", {})
    parts = {part for name in names for part in (name, name.partition("[")[2][:-1])}  # as it may split them
    _ESCAPED.update({part: part.translate(STAND_INS) for part in parts if "," in part})
    _ESCAPED[f"}}{{{heading}}}"] = f"}}{{{heading.translate(STAND_INS)}}}"
    entries = {
        name: _ESCAPED[name] for name in sorted(_ESCAPED, key=len, reverse=True) if _ESCAPED[name] != name
    }
    entries |= {STAND_INS[ord(character)]: escaped for character, escaped in LATEX_ESCAPES.items()}
    others = {symbol: forms for symbol, forms in symbols.items() if symbol not in entries}
    symbols.clear()
    symbols.update({symbol: {"tex": form} for symbol, form in entries.items()} | others)


class MaketablesPlugin(ABC):
    """Needs nothing from maketables, which looks for these names."""

    @property
    @abstractmethod
    def _column(self) -> ModelColumn: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        column = self._column
        escape_in_latex(column.responses, [*column.estimates.index, column.statistics["se_type"]])
        return column.estimates.copy()

    @property
    def __maketables_depvar__(self) -> str:
        return self._column.responses

    def __maketables_stat__(self, key: str) -> Any:
        return self._column.statistics.get(key)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return dict(self._column.covariance)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "copula", "ll", "aic"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"copula": "Copula"}
