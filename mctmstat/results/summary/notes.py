"""What the reader of a summary should know before using its numbers."""

import pandas as pd

from mctmstat.core.errors import listing
from mctmstat.core.parameters import DF, THETA
from mctmstat.coresets.calibration import least_size
from mctmstat.coresets.methods.sampled import DRAWS_PER_PARAMETER
from mctmstat.inference.quantities import lost_variance
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.model.model import Model
from mctmstat.results.fitting.cautions import (
    NOT_CONVERGED,
    ROUGH_JACKKNIFE,
    UNSEEN_SHARE,
    entry_cautions,
    fit_cautions,
    interval_cautions,
    shift_cautions,
    shown_term,
)
from mctmstat.results.fitting.record import FitRecord

MANY_GAPS = 0.1  # as a share of the rows


def inference_notes(fit: FitRecord, coefficients: pd.DataFrame) -> list[str]:
    model = fit.model
    notes = [] if fit.solution.converged else [NOT_CONVERGED]
    notes += fit_cautions(fit.design, fit.counts, fit.params)
    notes += shift_cautions(model, fit.diagnostics)
    notes += entry_cautions(fit.diagnostics, UNSEEN_SHARE)
    notes += _shifts_beside_weights(model)
    if fit.cov_type == "sandwich" and not fit.has_even_strata:
        notes += interval_cautions(fit.design, fit.counts, fit.units) or _fairly_few_units(fit)
    if fit.cov_type == "jackknife" and fit.needed_jackknife().is_rough:
        notes.append(ROUGH_JACKKNIFE)
    lost = coefficients.index[coefficients["std_error"].isna() & (coefficients.index != DF.symbol)]
    if not lost.str.startswith(THETA.symbol).all() and fit.covariance().is_known:
        notes.append(lost_variance(lost, fit.covariance()))
    if fit.coreset is not None and fit.is_sampled:
        notes += _sampling_notes(model, len(fit.coreset.rows))
    strata = fit.strata
    if strata and strata.n_lone:
        notes.append(
            f"{strata.n_lone:,} of the {strata.n_strata:,} strata have a single unit. It is compared with "
            "the mean of all the strata, which is conservative."
        )
    if any(isinstance(block, Terms) and block.relations is not None for block in fit.design.blocks):
        notes.append("Some combinations of the factors have no rows, so their interactions are left out.")
    if _fills_in_much(fit):
        notes.append(
            "The checks fill in point masses and censored, ordinal and missing values from the model, "
            "so they see less misfit the less is observed."
        )
    return notes


def _fills_in_much(fit: FitRecord) -> bool:
    model = fit.model
    if model.massed or any(margin.is_discrete for margin in model.margins):
        return True
    has_many_gaps = fit.counts.partial is None or fit.counts.partial > MANY_GAPS * fit.counts.used
    return model.inexact and (has_many_gaps or any(response.censoring for response in fit.design.responses))


def _shifts_beside_weights(model: Model) -> list[str]:
    """A note for covariates that move a mixture's margins in two ways."""
    covariates = model.family.covariates
    if not (covariates and model.family.reshapes_margins):
        return []
    shifts = {label for margin in model.margins if margin.shift for label in margin.shift.labels}
    shared = [label for label in dict.fromkeys(covariates.labels) if label in shifts]
    names = {name for margin in model.margins if margin.shift for name in margin.shift.names}
    shared = shared or [name for name in covariates.names if name in names]
    if not shared:
        return []
    return [
        f"The components' weights also move with {listing(shared)}, so beta is only the shift within a "
        "component. For the whole effect compare quantiles or means."
    ]


def _fairly_few_units(fit: FitRecord) -> list[str]:
    """A note for counts that are too large for a warning."""
    units = fit.units
    if not units.are_fairly_few:
        return []
    counts = units.by_term()
    term = min(counts, key=counts.__getitem__)
    noun = "clusters" if fit.counts.clusters else "rows"
    return [
        f"With in effect only {counts[term]:.0f} {noun} behind {shown_term(term)}, intervals may be a little "
        'too narrow. cov_type="jackknife" allows for that.'
    ]


def _sampling_notes(model: Model, n_rows: int) -> list[str]:
    notes = [
        'The intervals include the error of sampling the coreset. With coreset="calibrated" and k of at '
        f"least {least_size(model):,}, estimates and intervals are those of all the rows."
    ]
    if n_rows < model.n_effective:
        notes.append(
            f"{n_rows:,} sampled rows are few for {model.n_effective:,.0f} parameters: the intervals are "
            f"wide, and may still be too narrow. Use k={DRAWS_PER_PARAMETER * model.n_free}."
        )
    return notes
