"""The records of the saved format: their names and fields, and which object each stands for.

The names here are the format, and the classes are not. If a class or an attribute is renamed, split or
merged, only the right-hand sides change. Nothing reaches a file unless it is listed, and a test asks for a
decision on every new attribute. A change to the names, or to what a field means, needs a migration.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mctmstat.core.covariates import Covariates
from mctmstat.core.curves import Curve
from mctmstat.core.penalties import Smoothness
from mctmstat.core.rows import Rows
from mctmstat.core.splines import PenalizedSplines
from mctmstat.core.surfaces import Footprint, TensorProduct, ThinPlate
from mctmstat.coresets.calibration import Calibration
from mctmstat.coresets.record import CoresetRecord
from mctmstat.estimation.solvers.newton import Solution
from mctmstat.inference.bootstrap.calibrated import Roles
from mctmstat.inference.checks.diagnostics import Diagnostics
from mctmstat.inference.checks.verdicts import Check
from mctmstat.inference.clusters import LeadingClusters
from mctmstat.inference.degrees import DegreesTable, UnitLeverages
from mctmstat.inference.information import Information
from mctmstat.inference.jackknife import Jackknife
from mctmstat.inference.sampling_strata import Stratification
from mctmstat.inference.units import EffectiveUnits
from mctmstat.inputs.design.axes import Axis, Reach
from mctmstat.inputs.design.choices import Choices, MarginChoice
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.options import Options
from mctmstat.inputs.formulas.expressions import Expression
from mctmstat.inputs.formulas.groupings import Groupings
from mctmstat.inputs.formulas.offsets import Offsets
from mctmstat.inputs.formulas.smooths import Smooth
from mctmstat.inputs.formulas.strata import Strata
from mctmstat.inputs.formulas.syntax import Dialect
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.inputs.responses import Censored, Count, Delayed, Exact, Interval, Ordinal
from mctmstat.inputs.responses.profile import Profile
from mctmstat.inputs.tables.fingerprints import Fingerprint, Hash
from mctmstat.model.copulas import Gaussian, Mixture, Student
from mctmstat.model.copulas.flexible.mixture import FlexibleMixture
from mctmstat.model.copulas.flexible.student import FlexibleStudent
from mctmstat.model.copulas.mixture.prior import Prior
from mctmstat.model.groups.groups import Groups
from mctmstat.model.groups.levels import Levels
from mctmstat.model.margins.bases import Bernstein, Spline
from mctmstat.model.margins.bases.jumps import Jumps
from mctmstat.model.margins.bases.thresholds import Thresholds
from mctmstat.model.margins.continuous import ContinuousMargin
from mctmstat.model.margins.count import CountMargin
from mctmstat.model.margins.massed import MassedMargin, Masses
from mctmstat.model.margins.ordinal import OrdinalMargin
from mctmstat.model.margins.thinned_warp import ThinnedWarp
from mctmstat.model.margins.warps import Warp
from mctmstat.model.model import Model
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.storage import formulas
from mctmstat.results.storage.migrations.earlier_readings import FirstDialect, FirstHash, SeventhDialect


class Record:
    """How the objects of one class are saved.

    `fields` names those that hold the attribute of the same name. Each keyword names another, with its
    attribute, or with the function of the object that gives it. `build` makes the object, by default through
    its class. It takes the attributes by their names, and a function's value by its field's.
    """

    def __init__(
        self, kind: type, fields: str = "", /, build: Callable[..., Any] | None = None, **others: Any
    ) -> None:
        self.kind = kind
        self.sources: dict[str, Any] = {name: name for name in fields.split()} | others
        self._build = build or kind

    def values_of(self, item: Any) -> dict[str, Any]:
        values = {}
        for name, source in self.sources.items():
            values[name] = source(item) if callable(source) else getattr(item, source)
        return values

    def build(self, values: dict[str, Any]) -> Any:
        if set(values) != set(self.sources):  # a default must not stand in for a lost value
            raise ValueError(f"a record has the fields {list(values)}, and not {list(self.sources)}")
        arguments = {}
        for name, source in self.sources.items():
            arguments[name if callable(source) else source] = values[name]
        return self._build(**arguments)


def _fit(
    solution: Solution, llf: float, information: Information, diagnostics: Diagnostics, **fields: Any
) -> FitRecord:
    jackknife = fields.pop("lasting_jackknife")
    tails = fields.pop("lasting_tails")
    fields["asked_cov_type"] = fields.pop("cov_type")
    fit = FitRecord(solution=replace(solution, hessian=information.hessian), known_llf=llf, **fields)
    fit.remember(information=information, diagnostics=diagnostics, jackknife=jackknife, tails=tails)
    return fit


MARGIN = "name warp support basis link shift scale strata offset scale_shift reached groups"

RECORDS = {
    # What a file is
    "fit": Record(
        FitRecord,
        "design solution solver counts fingerprint coreset llf information diagnostics",
        cov_type=lambda fit: fit.cov_type,
        jackknife="lasting_jackknife",
        tails="lasting_tails",
        build=_fit,
    ),
    "coreset": Record(
        CoresetRecord,
        "method data positions hull rows design counts fingerprint alpha k seed calibration hides_ids",
    ),
    # What was asked, and what was chosen
    "design": Record(
        Design,
        "formula options choices expressions responses blocks binaries rare_levels profiles axes hash "
        "tidies_labels model",
        build=formulas.checked_design,
    ),
    "options": Record(
        Options,
        "adapt order basis warp support bounds masses link scale strata scale_shift copula components "
        "dependence parametrization fixed weights weight_type cluster sampling_strata block missing",
    ),
    "choices": Record(Choices, "margins weight_type components is_complete seeks_copula reason"),
    "margin choice": Record(MarginChoice, "warp support basis masses"),
    # From a table to rows
    "expression": Record(
        Expression,
        "is_plain columns scope levels numeric_columns may_be_ordinal orders dialect",
        text=formulas.savable_text,
        states=formulas.savable_states,
        build=formulas.checked_expression,
    ),
    "dialect": Record(Dialect),
    "seventh dialect": Record(SeventhDialect),
    "first dialect": Record(FirstDialect),
    "exact response": Record(Exact, "value"),
    "ordinal response": Record(Ordinal, "value"),
    "count response": Record(Count, "value"),
    "censored response": Record(Censored, "value event side"),
    "delayed response": Record(Delayed, "value event side entry"),
    "interval response": Record(Interval, "value upper"),
    "terms": Record(
        Terms, "terms spans_intercept keeps_intercept names labels smooths curves left_out relations"
    ),
    "strata": Record(Strata, "factors ranges cells names labels"),
    "offsets": Record(Offsets, "factors"),
    "groupings": Record(Groupings, "groupings values cells"),
    "smooth": Record(Smooth, "term x by z"),
    "curve": Record(
        Curve, "label term x_input by_input line_columns first_column mean covariance splines footprint"
    ),
    "penalized splines": Record(PenalizedSplines, "knots is_periodic heights roughness"),
    "thin plate": Record(ThinPlate, "knots loadings roughness"),
    "tensor product": Record(TensorProduct, "margins"),
    "footprint": Record(Footprint, "corner sides centres"),
    # What is known of all the rows
    "counts": Record(
        Counts,
        "used incomplete zero_weight weight squared_weight clusters are_whole "
        "weight_type block partial scales_llf",
    ),
    "profile": Record(Profile, "quantiles shares open_shares totals"),
    "axis": Record(Axis, "name term levels low high is_smoothable is_logged origin reaches"),
    "reach": Record(Reach, "factor level ends"),
    "fingerprint": Record(Fingerprint, "responses everything"),
    "hash": Record(Hash),
    "first hash": Record(FirstHash),
    # The model
    "model": Record(
        Model,
        "margins family groups fixed inexact truncated start smoothness ridges scale_priors cuts "
        "slight_share",
    ),
    "groups": Record(Groups, "names members responses in_scale block nobs weighs_groups levels"),
    "levels": Record(Levels, "params means covariances crossed between"),
    "continuous margin": Record(ContinuousMargin, MARGIN),
    "ordinal margin": Record(OrdinalMargin, MARGIN),
    "count margin": Record(CountMargin, MARGIN),
    "massed margin": Record(MassedMargin, f"{MARGIN} masses"),
    "masses": Record(Masses, "low high inner held hold_all spans"),
    "jumps": Record(Jumps, "order smooth places"),
    "thinned warp": Record(ThinnedWarp, "kind centre spread gaps"),
    "warp": Record(Warp, "kind centre spread"),
    "bernstein basis": Record(Bernstein, "order"),
    "spline basis": Record(Spline, "order knots"),
    "thresholds": Record(Thresholds, "order scores"),
    "covariates": Record(Covariates, "block names labels centre whitening mean curves roughness"),
    "smoothness": Record(Smoothness, "weight noise edf test_df balance"),
    "gaussian family": Record(Gaussian, "size covariates conditional independent"),
    "t family": Record(Student, "size covariates"),
    "mixture family": Record(Mixture, "size covariates count is_anchored prior"),
    "flexible t family": Record(FlexibleStudent, "size covariates"),
    "flexible mixture family": Record(FlexibleMixture, "size covariates count is_anchored prior imaginary"),
    "mixture prior": Record(Prior, "share moments offsets slopes"),
    # The estimate, its precision and its checks
    "solution": Record(Solution, "params loss converged iterations"),
    "information": Record(
        Information, "weight gradient hessian row_moments meat coreset_meat units clusters coupling strata"
    ),
    "stratification": Record(Stratification, "n_strata n_lone n_units"),
    "units": Record(EffectiveUnits, "terms counts totals rows are_clusters are_sampled"),
    "jackknife": Record(Jackknife, "covariance unknown units is_rough"),
    "degrees table": Record(DegreesTable, "slopes degrees"),
    "diagnostics": Record(
        Diagnostics,
        "gaps net_gaps tail_rates trends typical checked_rows sampled_rows on_all_rows before_entry "
        "margin_advice others has_all_checks",
    ),
    "check": Record(Check, "check subject observed fitted size is_beyond_chance finding advice"),
    # Of single rows and clusters, so only beside a coreset
    "rows": Record(Rows, "responses covariates weights clusters levels draws bounds entries axes strata"),
    "calibration": Record(Calibration, "params llf information jackknife roles"),
    "roles": Record(Roles, "is_certain follows_cluster left_out", weights="original_weights"),
    "leading clusters": Record(LeadingClusters, "codes weights gradients shares"),
    "unit leverages": Record(UnitLeverages, "directions owners copies overall_units"),
}
