"""The records of the saved format: which classes a file may hold, under which names and with which fields.

A record holds every field of its class, by name, unless the field is declared transient here. So a new
field changes the format, and needs a migration; a test compares the fields with those of the version.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mctmstat.checks.diagnostics import Diagnostics
from mctmstat.checks.verdicts import Check
from mctmstat.coresets.calibration import Calibration
from mctmstat.coresets.record import CoresetRecord
from mctmstat.dependence import FAMILIES
from mctmstat.dependence.mixture.prior import Prior
from mctmstat.design.axes import Axis
from mctmstat.design.design import Design
from mctmstat.design.options import UNSAVED_WEIGHTS, Options
from mctmstat.design.selection import Counts
from mctmstat.fitting.record import FitRecord
from mctmstat.formulas.expressions import Expression
from mctmstat.formulas.offsets import Offsets
from mctmstat.formulas.smooths import Smooth
from mctmstat.formulas.strata import Strata
from mctmstat.formulas.terms import Terms
from mctmstat.inference.calibrated import Roles
from mctmstat.inference.clusters import LeadingClusters
from mctmstat.inference.information import Information
from mctmstat.inference.jackknife import Jackknife
from mctmstat.inference.units import EffectiveUnits
from mctmstat.margins.bases import BASES
from mctmstat.margins.bases.thresholds import Thresholds
from mctmstat.margins.continuous import ContinuousMargin
from mctmstat.margins.count import CountMargin
from mctmstat.margins.ordinal import OrdinalMargin
from mctmstat.margins.warps import Warp
from mctmstat.model.model import Model
from mctmstat.parameters.smooths import Smoothness
from mctmstat.responses import KINDS
from mctmstat.responses.profile import Profile
from mctmstat.rows.covariates import Covariates
from mctmstat.rows.curves import Curve, Wiggles
from mctmstat.rows.rows import Rows
from mctmstat.solvers.newton import Solution
from mctmstat.storage import formulas
from mctmstat.storage.states import STATES
from mctmstat.tables.fingerprints import Fingerprint


@dataclass(frozen=True)
class Record:
    """How the objects of one dataclass are saved."""

    kind: type
    transient: tuple[str, ...] = ()  # fields that are not saved
    computed: tuple[str, ...] = ()  # properties that are saved besides
    prepare: Callable[[Any], Any] | None = None  # gives the object to save in its place
    build: Callable[..., Any] | None = None  # takes the saved values by name, in place of the class

    @property
    def names(self) -> list[str]:
        """The names of the saved values."""
        saved = [field.name for field in fields(self.kind) if field.name not in self.transient]
        return saved + list(self.computed)


def _fit_record(
    llf: float,
    information: Information,
    diagnostics: Diagnostics,
    lasting_jackknife: Jackknife | None,
    **own_fields: Any,
) -> FitRecord:
    record = FitRecord(known_llf=llf, **own_fields)
    vars(record).update(information=information, diagnostics=diagnostics)  # where cached properties look
    if lasting_jackknife is not None:
        vars(record).update(jackknife=lasting_jackknife)
    return record


def _without_weight_array(options: Options) -> Options:
    """An array of weights belongs to the training rows, which a file does not hold."""
    if isinstance(options.weights, np.ndarray):
        return replace(options, weights=UNSAVED_WEIGHTS)
    return options


RECORDS = {
    "fit": Record(
        FitRecord,
        ("dataset", "known_llf"),
        ("llf", "information", "diagnostics", "lasting_jackknife"),
        build=_fit_record,
    ),
    "solution": Record(Solution, transient=("hessian",)),
    "information": Record(Information),
    "units": Record(EffectiveUnits),
    "leading clusters": Record(LeadingClusters),
    "jackknife": Record(Jackknife),
    "diagnostics": Record(Diagnostics),
    "check": Record(Check),
    "axis": Record(Axis),
    "counts": Record(Counts),
    "fingerprint": Record(Fingerprint),
    "coreset": Record(CoresetRecord),
    "calibration": Record(Calibration),
    "roles": Record(Roles),
    "rows": Record(Rows),
    "design": Record(Design, build=formulas.checked_design),
    "options": Record(Options, prepare=_without_weight_array),
    "expression": Record(
        Expression, ("code",), ("is_plain",), formulas.savable_expression, formulas.checked_expression
    ),
    "terms": Record(Terms),
    "strata": Record(Strata),
    "offsets": Record(Offsets),
    "smooth": Record(Smooth),
    "curve": Record(Curve),
    "wiggles": Record(Wiggles),
    "smoothness": Record(Smoothness),
    "profile": Record(Profile),
    "model": Record(Model),
    "mixture prior": Record(Prior),
    "continuous margin": Record(ContinuousMargin),
    "ordinal margin": Record(OrdinalMargin),
    "count margin": Record(CountMargin),
    "warp": Record(Warp),
    "thresholds": Record(Thresholds),
    "covariates": Record(Covariates),
}


def records() -> dict[str, Record]:
    """All the records by name: those above, and one for each registered class."""
    registries: dict[str, Any] = {"basis": BASES, "response": KINDS, "family": FAMILIES, "state": STATES}
    found = dict(RECORDS)
    for noun, registry in registries.items():
        for name, kind in registry.items():
            found[f"{name} {noun}"] = Record(kind)
    return found
