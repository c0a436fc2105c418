"""Reasons to distrust a fit's numbers, though it converged."""

import numpy as np

from mctmstat.common.arrays import Array
from mctmstat.common.errors import listing
from mctmstat.design.design import Design
from mctmstat.design.selection import Counts
from mctmstat.margins.margin import END_FLOOR

VERY_FEW_CLUSTERS = 10


def interval_cautions(design: Design, counts: Counts) -> list[str]:
    """Of the sandwich and the bootstrap, which learn each variance from the rows themselves."""
    cautions = []
    if design.rare_levels:
        cautions.append(
            f"Very few rows have {listing(design.rare_levels, 5)}. The fit absorbs their residuals, so "
            "sandwich and "
            "bootstrap intervals for those levels are far too narrow. Merge them with others, or use "
            'cov_type="model".'
        )
    if counts.clusters is not None and counts.clusters < VERY_FEW_CLUSTERS:
        cautions.append(
            f"With only {counts.clusters} clusters the intervals are far too narrow. Use the groups as a "
            "covariate."
        )
    return cautions


def fit_cautions(design: Design, counts: Counts, params: Array) -> list[str]:
    model, cautions = design.model, []
    if design.options.weight_type == "frequency" and counts.weight < min(counts.used / 10, 2 * model.n_free):
        cautions.append(
            f"The weights add up to {counts.weight:.3g}, and as frequencies they stand for only so many "
            "observations. "
            'For survey weights use weight_type="sampling".'
        )
    for margin, place in zip(model.margins, model.slices, strict=True):
        if not margin.is_ordinal:
            ends = params[place][margin.theta].reshape(margin.n_strata, -1)[:, [1, -1]].min(axis=0)
            flat = (ends <= 1.001 * END_FLOOR) & np.array(design.profiles[margin.name].censored_sides)
            cautions += [
                f"The censored {side} tail of {margin.name!r} is all but flat, so quantiles, means and "
                f"draws beyond {end:.4g} mean nothing. Lower the order, or narrow the support."
                for side, end, is_flat in zip(("lower", "upper"), margin.support, flat, strict=True)
                if is_flat
            ]
    return cautions
