"""Reasons to distrust a fit's numbers. Each is both a warning and a note in the summary."""

from mctmstat.common.arrays import Array
from mctmstat.common.errors import listing
from mctmstat.design.design import Design
from mctmstat.design.selection import Counts

VERY_FEW_CLUSTERS = 10
NOT_CONVERGED = (
    "The fit did not converge, so do not rely on its numbers. The likelihood may have no maximum: try a "
    "lower order, fewer terms, or more rows (for a coreset, a larger k)."
)


def interval_cautions(design: Design, counts: Counts) -> list[str]:
    """Those about the sandwich and the bootstrap, which learn each variance from the rows themselves."""
    cautions = []
    if design.rare_levels:
        cautions.append(
            f"Very few rows have {listing(design.rare_levels, 5)}. The fit absorbs their residuals, so "
            "sandwich and bootstrap intervals for those levels are far too narrow. Merge them with others, "
            'or use cov_type="model".'
        )
    if counts.clusters is not None and counts.clusters < VERY_FEW_CLUSTERS:
        cautions.append(
            f"With only {counts.clusters} clusters the intervals are far too narrow. Use the groups as a "
            "covariate."
        )
    return cautions


def fit_cautions(design: Design, counts: Counts, params: Array) -> list[str]:
    """Those about the estimate."""
    model = design.model
    cautions = []
    if design.options.weight_type == "frequency" and counts.weight < min(counts.used / 10, 2 * model.n_free):
        cautions.append(
            f"The weights add up to {counts.weight:.3g}, and as frequencies they stand for only so many "
            'observations. For survey weights use weight_type="sampling".'
        )
    for margin, place in zip(model.margins, model.slices, strict=True):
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
