"""What a contrast asks, checked against the model, and what it has to go on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, check_choice, listing, suggestion
from mctmstat.inference.covariance import Covariance
from mctmstat.inference.information import Information
from mctmstat.inputs.design.dataset import TableRows
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.expressions import columns_of
from mctmstat.inputs.formulas.factors import as_labels
from mctmstat.inputs.formulas.parsing import quoted
from mctmstat.inputs.sources.rows import SourceRows
from mctmstat.inputs.tables.names import Names
from mctmstat.inputs.tables.table import Table
from mctmstat.prediction.cautions import checked_probabilities
from mctmstat.prediction.outcomes.expression import Outcome, numbers_of

KINDS = ("difference", "ratio", "superiority")


class Evidence(NamedTuple):
    """The fit's precision is costly, and is asked for only if the parameters matter."""

    rows: TableRows | SourceRows
    params: Array
    precision: Callable[[], tuple[Covariance, Information]]
    weight_type: str
    new_groupings: tuple[int, ...] = ()  # of random intercepts, for which predictions are of a new level


@dataclass(frozen=True, eq=False)
class Question:
    design: Design
    variable: str  # a column
    outcomes: list[Outcome]
    values: tuple[Any, Any] | None
    quantiles: Array | None  # (quantiles,)
    kind: str
    by: str | None

    @classmethod
    def of(
        cls,
        design: Design,
        variable: Any,
        outcomes: Any,
        values: Any,
        quantiles: Any,
        kind: str,
        by: Any,
        scope: Mapping[str, Any],
    ) -> "Question":
        """From the arguments of `Fit.contrast`."""
        check_choice("kind", kind, KINDS)
        variable = _column(design, variable)
        if not (by is None or isinstance(by, str)) or by == variable:
            raise MctmError(f"by must be the name of one column other than {variable!r}, not {by!r:.60}.")
        if by in columns_of(own for response in design.responses for own in response.expressions.values()):
            raise MctmError(f"by={by!r} belongs to a response, whose groups the variable may change.")
        if values is not None:
            values = tuple(values) if is_list_like(values) else ()
            if len(values) != 2 or values[0] == values[1]:
                raise MctmError("values must be two different values (a, b), to compare b with a.")
        if quantiles is not None:
            quantiles = checked_probabilities(quantiles).astype(float)
            if kind == "superiority" or not ((quantiles > 0) & (quantiles < 1)).all() or not len(quantiles):
                raise MctmError("quantiles must lie between 0 and 1, and are for a difference or a ratio.")

        is_of_means = quantiles is None and kind != "superiority"
        texts = design.model.responses if outcomes is None else outcomes
        texts = list(texts) if is_list_like(texts) and len(texts) else [texts]
        everyone = tuple(range(len(design.responses)))
        parsed = []
        for text in texts:
            outcome = Outcome.parse(design, text, everyone, scope)
            parts = _in_numbers(outcome, is_of_means) if kind != "superiority" else None
            parsed += [Outcome.parse(design, part, everyone, {}) for part in parts] if parts else [outcome]
        return cls(design, variable, parsed, values, quantiles, kind, by)

    def labels(self, table: pd.DataFrame, name: str) -> pd.Categorical:
        """A column's values, as the fit reads them."""
        return as_labels(self.design.read(Table(table), [name])[name])

    @property
    def columns(self) -> list[str]:
        """Those of the table that it needs."""
        of_model = columns_of(self.design.covariates.values()) + self.design.group_columns
        return list(dict.fromkeys([*of_model, *filter(None, [self.by])]))

    @property
    def responses(self) -> tuple[int, ...]:
        """The places of all that its outcomes read."""
        return tuple(np.unique([j for outcome in self.outcomes for j in outcome.places]).tolist())


def _column(design: Design, variable: Any) -> str:
    """The covariate's column that a name means. `C(dose)` means `dose`."""
    columns = Names(columns_of(design.covariates.values()))
    if not isinstance(variable, str):
        raise MctmError(f"The variable must be the name of one of the covariates {listing(columns)}.")
    if variable in design.covariates and design.covariates[variable].labelled_column:
        return design.covariates[variable].columns[0]
    if variable not in columns:
        raise MctmError(f"{variable!r} is not a covariate of this fit. {suggestion(variable, columns)}")
    return str(columns.spelt(variable))


def _in_numbers(outcome: Outcome, is_of_means: bool) -> list[str] | None:
    """What stands for a response whose levels are labels: the shares that reach each, or else its ranks."""
    response = outcome.responses[0]
    if not (outcome.is_plain and response.levels and numbers_of(response) is None):
        return None
    name = quoted(response.name) if response.value.is_plain else response.name
    if not is_of_means:
        return [f"as.numeric({name})"]
    sign = "==" if len(response.levels) == 2 else ">="
    return [f"{name} {sign} {level!r}" for level in response.levels[1:]]
