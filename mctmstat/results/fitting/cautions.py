"""Reasons to distrust a fit's numbers. Each is both a warning and a note in the summary."""

from mctmstat.core.arrays import Array
from mctmstat.core.errors import listing, warn
from mctmstat.core.parameters import INTERCEPT
from mctmstat.coresets.calibration import Calibration, least_size
from mctmstat.inference.checks.diagnostics import Diagnostics
from mctmstat.inference.checks.verdicts import POOR, Check
from mctmstat.inference.units import FEW_CLUSTERS, EffectiveUnits
from mctmstat.inputs.design.checks import least_rows
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.design import Design
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model

MOST_NAMED = 5
LONE_UNIT = 1.5
# Beyond these, the ends of calibrated intervals can be off by more than a tenth of the width.
MOST_LEFT_OUT = 0.05
UNEVEN_UNITS = 30
LEAST_UNEVEN_K = 250
# Of a response, below its earliest entry: from these on there is a note, and a warning.
UNSEEN_SHARE = 0.01
LARGE_UNSEEN_SHARE = 0.25
LEAST_ROWS_PER_FREEDOM = 5  # of a margin with smooths
NARROW_REPLICATES = 0.75
ROUGH_JACKKNIFE = (
    "The source is too large to refit without its largest units, so the jackknife takes one Newton step for "
    "each, and its standard errors can be off by half. For the exact ones, pass the data as a table."
)
NOT_CONVERGED = (
    "The fit did not converge, so do not rely on its numbers. The likelihood may have no maximum: try a "
    "lower order, fewer terms, another copula, or more rows (for a coreset, a larger k)."
)


def warn_of(cautions: list[str]) -> None:
    """One warning for all of them, since they have one consequence."""
    if cautions:
        warn(" ".join(cautions))


def serial_cautions(checks: list[Check]) -> list[str]:
    """For rows that depend on their neighbours, beyond what any clusters allow for."""
    poor = [check for check in checks if check.verdict == POOR]
    if not poor:
        return []
    worst = max(poor, key=lambda check: check.size)
    return [f"{worst.finding} {worst.advice}"]


def interval_cautions(design: Design, counts: Counts, units: EffectiveUnits) -> list[str]:
    """Those about the sandwich and the bootstrap, which learn each variance from the rows themselves."""
    cautions = []
    if design.rare_levels:
        alternative = "" if counts.clusters else ', or use cov_type="model"'
        cautions.append(
            f"Very few rows have {listing(design.rare_levels, MOST_NAMED)}. The fit absorbs their residuals, "
            "so sandwich and bootstrap intervals for those levels are far too narrow. Merge them with "
            f"others{alternative}."
        )
    cause = _few_units(design.model, counts, units)
    if cause:
        cautions.append(f"{cause}, so {_consequence(design.model, counts, units)}")
    return cautions


def _consequence(model: Model, counts: Counts, units: EffectiveUnits) -> str:
    """Which intervals are too narrow, and what to do."""
    is_local = INTERCEPT not in units.few() and not units.lacks_rows(model)
    text = f"{'their ' if is_local else ''}sandwich and bootstrap intervals are too narrow."
    text += ' A fit with cov_type="jackknife" corrects both.'
    if units.least < LONE_UNIT:
        noun = "cluster" if counts.clusters else "row"
        text += f" A level that a single {noun} holds can have none: merge it with another."
    if units.are_sampled:
        text += " If only the coreset has so few, raise k."
    return text


def _few_units(model: Model, counts: Counts, units: EffectiveUnits) -> str | None:
    """What has few effective units, as the start of a sentence."""
    few = units.few()
    if counts.clusters is not None and counts.clusters < FEW_CLUSTERS:
        fewer = {term: count for term, count in few.items() if count < 0.75 * counts.clusters}
        cause = f"There are only {counts.clusters} clusters"
        return f"{cause}, and in effect fewer behind {_with_counts(fewer)}" if fewer else cause
    if few:
        return f"In effect few {'clusters' if counts.clusters else 'rows'} stand behind {_with_counts(few)}"
    if units.lacks_rows(model):
        size = least_rows(model) - 1
        return f"In effect {units.rows:,.0f} rows are few for the {size} parameters that one response has"
    return None


def _with_counts(counts: dict[str, float]) -> str:
    named = [f"{shown_term(term)} ({count:.1f})" for term, count in counts.items()]
    text = ", ".join(named[:MOST_NAMED])
    if len(named) > MOST_NAMED:
        text += f" and {len(named) - MOST_NAMED:,} more terms"
    return text


def shown_term(term: str) -> str:
    return "the margins and correlations" if term == INTERCEPT else repr(term)


def calibration_cautions(design: Design, calibration: Calibration, n_rows: int) -> list[str]:
    """Why the replicates on a calibrated coreset of so many rows may not be those on all the rows."""
    roles = calibration.roles
    units = calibration.information.units
    assert roles is not None
    least = max(LEAST_UNEVEN_K, 2 * least_size(design.model))
    is_cramped = units.least < UNEVEN_UNITS and n_rows < 0.8 * least  # it may fall short of its k
    if not (is_cramped or roles.left_out > MOST_LEFT_OUT):
        return []
    return [
        f"A coreset of {n_rows:,} rows has too little room for the rows or clusters that dominate this fit, "
        f"so its intervals may differ from those on all the rows. Use k={max(4 * n_rows, 2 * least)}, or all "
        "the rows."
    ]


def spread_cautions(least_spread: float) -> list[str]:
    """For a mixture's replicates on a calibrated coreset, with this share of the right spread."""
    if least_spread >= NARROW_REPLICATES:
        return []
    return [
        "A few rows decide some of this mixture's components, and replicates on a coreset cannot follow "
        f"them: one correlation has only {least_spread:.0%} of its standard error. Use bootstrap() of a fit "
        "to all the rows, without k."
    ]


def shift_cautions(model: Model, diagnostics: Diagnostics) -> list[str]:
    """For a mixture whose shifts miss how the covariates move the responses."""
    poor = diagnostics.poor_shifts(model)
    if not poor.any():
        return []
    names = [name for name, is_poor in zip(model.responses, poor, strict=True) if is_poor]
    return [
        f"The covariates move {listing(names)} in a way that the mixture's shifts miss, by up to "
        f"{diagnostics.trends[poor].max():.2f} standard deviations, so do not read beta as their effect. "
        "Name them in dependence too, and compare quantiles. For shifts that say how a response moves on "
        'average, use copula="gaussian".'
    ]


def entry_cautions(diagnostics: Diagnostics, least_share: float) -> list[str]:
    """For responses with this fitted share or more below the earliest entry, where nothing is seen."""
    cautions = []
    for name, (entry, share) in diagnostics.before_entry.items():
        if entry == 0 and share > UNSEEN_SHARE:
            cautions.append(
                f"The fit puts {share:.0%} of {name!r} below 0, where no row has entered, so its survivor "
                'function starts short of 1. For times, use warp="log".'
            )
        elif share > least_share:
            cautions.append(
                f"No row of {name!r} enters before {entry:.4g}, so the {share:.0%} that the fit puts below "
                "that is a guess, on which sf, quantile and mean all rest. Hazards and their ratios do not, "
                f"nor does sf divided by its value at {entry:.4g}. Or count time from there: Surv(entry - "
                f'{entry:.10g}, exit - {entry:.10g}, event) with warp="log".'
            )
    return cautions


def _crowded_curves(model: Model, margin: Margin, nobs: float) -> list[str]:
    curves = [curve for curve in model.curves if curve.responses == (margin.name,)]
    effective = margin.size - sum(curve.places.size - model.smoothness_of(curve).edf for curve in curves)
    if not (curves and nobs < LEAST_ROWS_PER_FREEDOM * effective):
        return []
    return [
        f"With its smooths {margin.name!r} has in effect {effective:.0f} parameters for {nobs:,.0f} rows, so "
        "it follows their noise: its predictions are too narrow, and its tests too eager. Lower the order, "
        "use fewer smooths or a smaller k in s(), or use straight terms."
    ]


def fit_cautions(design: Design, counts: Counts, params: Array) -> list[str]:
    """Those about the estimate."""
    model = design.model
    cautions = []
    if counts.weight_type == "frequency" and counts.weight < min(counts.used / 10, 2 * model.n_free):
        cautions.append(
            f"The weights add up to {counts.weight:.3g}, and as frequencies they stand for only so many "
            'observations. For survey weights use weight_type="sampling".'
        )
    for margin, place in zip(model.margins, model.slices, strict=True):
        cautions += _crowded_curves(model, margin, counts.nobs)
        is_flat = margin.flat_tails(params[place])
        is_censored = design.profiles[margin.name].censored_sides
        for end, side in enumerate(("lower", "upper")):
            if is_flat[end] and is_censored[end]:
                cautions.append(
                    f"The censored {side} tail of {margin.name!r} is all but flat, so quantiles, means and "
                    f"draws beyond {margin.support[end]:.4g} mean nothing. Lower the order, or narrow the "
                    "support."
                )
    return cautions
