"""Objects to JSON values and back. `RECORDS` is the format: a change to it needs a new version."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.common.arrays import Array
from mctmstat.common.errors import MctmError
from mctmstat.coresets.calibration import Calibration
from mctmstat.design.design import Design
from mctmstat.design.options import UNSAVED_WEIGHTS, Options
from mctmstat.design.profile import Profile
from mctmstat.design.selection import Counts
from mctmstat.fitting.record import Evidence
from mctmstat.formulas.expressions import Expression
from mctmstat.formulas.terms import Strata, Terms
from mctmstat.inference.diagnostics import Diagnostics
from mctmstat.inference.information import Information
from mctmstat.margins.bases import Bernstein, Spline, Thresholds
from mctmstat.margins.margin import Margin
from mctmstat.margins.warps import Warp
from mctmstat.model.model import Model
from mctmstat.responses.response import Response
from mctmstat.results.coreset import Coreset
from mctmstat.results.fit import Fit
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.rows import Rows
from mctmstat.solvers.newton import Solution
from mctmstat.storage import formulas, frames
from mctmstat.tables.fingerprints import Fingerprint


class Record(NamedTuple):
    kind: type
    attributes: str  # in the order that `build` takes them; the file drops a leading underscore
    build: Callable[..., Any] | None = None


def _evidence(*fields: Any) -> Evidence:
    *settled, coreset, information, diagnostics = fields
    evidence = Evidence(*settled, None, coreset)  # type: ignore[call-arg]
    vars(evidence).update(information=information, diagnostics=diagnostics)
    return evidence


RECORDS = {
    "fit": Record(Fit, "_evidence llf cov_type", Fit._of),
    "evidence": Record(
        Evidence, "design solution solver counts fingerprint coreset information diagnostics", _evidence
    ),
    "solution": Record(Solution, "params loss converged iterations"),
    "information": Record(Information, "weight gradient hessian row_moments meat coreset_meat"),
    "diagnostics": Record(Diagnostics, "gaps tail_rates correlations checked_rows sampled_rows on_all_rows"),
    "counts": Record(Counts, "used incomplete zero_weight weight squared_weight clusters"),
    "fingerprint": Record(Fingerprint, "responses everything"),
    "coreset": Record(
        Coreset,
        "method _data _positions _hull _rows _design _counts _fingerprint _alpha _k _calibration",
    ),
    "calibration": Record(Calibration, "params llf information"),
    "rows": Record(Rows, "responses covariates weights clusters levels draws bounds"),
    "design": Record(
        Design,
        "formula options expressions responses blocks binaries rare_levels profiles model",
        formulas.checked_design,
    ),
    "options": Record(
        Options,
        "order basis warp support link scale strata dependence parametrization fixed weights weight_type "
        "cluster missing",
    ),
    "expression": Record(
        Expression,
        "text is_plain columns scope states levels numeric_columns may_be_ordinal",
        formulas.checked_expression,
    ),
    "response": Record(Response, "value censoring second"),
    "terms": Record(Terms, "terms spans_intercept keeps_intercept names"),
    "strata": Record(Strata, "factors ranges cells names"),
    "profile": Record(Profile, "quantiles shares open_shares"),
    "model": Record(Model, "margins marginal dependence independent fixed inexact"),
    "margin": Record(Margin, "name warp support basis link shift scale strata reached"),
    "warp": Record(Warp, "kind centre spread"),
    "bernstein": Record(Bernstein, "order"),
    "spline": Record(Spline, "order knots"),
    "thresholds": Record(Thresholds, "order scores"),
    "covariates": Record(Covariates, "block names centre whitening mean"),
}
NAMES = {record.kind: name for name, record in RECORDS.items()}


class Writer:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._written: dict[int, tuple[int, Any]] = {}  # holding each object keeps its id from being reused

    def write(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if value is UNSAVED_WEIGHTS:
            return {"unsaved": "weights"}
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, pd.DataFrame):
            return {"table": self.write(frames.take_apart(value))}
        if isinstance(value, tuple):
            return {"tuple": [self.write(item) for item in value]}
        if isinstance(value, list | range | np.ndarray | pd.Index):
            return [self.write(item) for item in value]
        if isinstance(value, Mapping | pd.Series):
            return {"dict": [[self.write(key), self.write(item)] for key, item in value.items()]}
        if type(value) not in NAMES:
            raise MctmError(f"Cannot save the value {value!r:.60}. Levels must be text or numbers.")
        return self._record(value)

    def _record(self, value: Any) -> Any:
        if id(value) in self._written:
            return {"same": self._written[id(value)][0]}
        number = len(self._written)
        self._written[id(value)] = number, value
        if isinstance(value, Expression):
            formulas.check_savable(value)
        if isinstance(value, Options) and isinstance(value.weights, np.ndarray):
            value = replace(value, weights=UNSAVED_WEIGHTS)  # they belong to the training rows
        name = NAMES[type(value)]
        fields = {
            field.lstrip("_"): self.write(getattr(value, field)) for field in RECORDS[name].attributes.split()
        }
        return {"record": name, "id": number, "fields": fields}


class Reader:
    def __init__(self, array: Callable[[int], Array]) -> None:
        self._array = array
        self._read: dict[int, Any] = {}

    def read(self, value: Any) -> Any:
        match value:
            case list():
                return [self.read(item) for item in value]
            case {"record": name, "id": number, "fields": fields}:
                kind, attributes, build = RECORDS[name]
                self._read[number] = (build or kind)(
                    *(self.read(fields[a.lstrip("_")]) for a in attributes.split())
                )
                return self._read[number]
            case {"same": number}:
                return self._read[number]
            case {"array": int(number)}:
                return self._array(number)
            case {"float": text}:
                return float(text)
            case {"tuple": items}:
                return tuple(self.read(items))
            case {"dict": pairs}:
                return dict(self.read(pairs))
            case {"table": parts}:
                return frames.put_together(self.read(parts))
            case {"unsaved": _}:
                return UNSAVED_WEIGHTS
            case dict():
                raise ValueError(f"unknown value with the keys {list(value)}")
        return value
