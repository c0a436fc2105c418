"""Priors that keep a scale from collapsing.

Where a shift can pass through a few rows, a scale gains without limit by narrowing around them. A shift can
do that with a rare level, and with smooths. A precision is that of s'gamma, to which each row adds a half.
"""

from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from mctmstat.core.arrays import Array, weighted_gram
from mctmstat.core.covariates import Covariates
from mctmstat.core.rows import AnyRows, Rows, Sums
from mctmstat.estimation.solvers.stages import margins_alone
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.formulas.terms import Terms
from mctmstat.selection.curves import smoothed

LEVEL_PRECISION = 8  # for a level without rows. It falls to zero at that which is not rare
MOST_RARE = 30  # rows. Among fewer levels, fewer rows are ample: two for each level, and one more
CURVE_PRECISION = 2  # for each pair of a margin's curve and a term of its scale
STUDENT_DEGREES = 4
NOTICEABLE = 0.005  # a share by which the prior shrinks gamma
PILOT_ROWS = 10_000


def with_scale_priors(design: Design, rows: AnyRows, nobs: float) -> Design:
    """`nobs` is the number of observations that the rows stand for."""
    priors = {}
    for j, margin in enumerate(design.model.margins):
        if margin.scale and design.options.adapt:
            block = design.blocks[margin.scale.block]
            assert isinstance(block, Terms)
            prior = _of_rare_levels(design, margin.scale, block, rows)
            precision = CURVE_PRECISION * len(margin.curves()) * (len(block.terms) + len(block.smooths))
            prior += precision / nobs * np.eye(len(prior))
            if 2 * precision / nobs > NOTICEABLE:
                prior -= _release(design, j, prior, precision, rows, nobs)
            if prior.any():
                priors[margin.name] = prior
    return replace(design, model=replace(design.model, scale_priors=priors))


def _release(design: Design, j: int, prior: Array, precision: float, rows: AnyRows, nobs: float) -> Array:
    """What a Student prior takes back of the precision, along the scale that margin j shows despite it."""
    margin = design.model.margins[j]
    model = replace(design.model.without_groups, scale_priors={margin.name: prior})
    pilot = rows.thinned(PILOT_ROWS)
    alone = margins_alone(model, pilot)[j]
    start = smoothed(alone.model, alone.rows, design.choices.weight_type, progress=False).start
    if start is None:
        return np.zeros_like(prior)
    gamma = start[margin.gamma] * (1 + 2 * precision / nobs)  # as it would be without the prior
    kept = (STUDENT_DEGREES + 1) / (STUDENT_DEGREES / precision + gamma @ gamma)
    return np.outer(gamma, gamma) / (gamma @ gamma + 1e-300) * max(precision - float(kept), 0) / nobs


def _of_rare_levels(design: Design, scale: Covariates, block: Terms, rows: AnyRows) -> Array:
    """A Hessian (gammas, gammas) for each unit of weight, which draws rare cells towards the average."""
    sizes = {text: len(own.levels) for text, own in design.covariates.items() if own.levels}
    sizes |= dict.fromkeys(design.binaries, 2)
    by_term = [(set(term) & set(sizes), places) for term, places in block.columns_by_term().items()]

    prior = np.zeros((len(scale), len(scale)))
    for place, factors in enumerate(design.factor_sets(set(sizes))):  # as `Rows.levels` has them
        if set(factors) not in [own for own, _ in by_term]:
            continue
        n_cells = prod(sizes[text] for text in factors)
        (counts,) = rows.total(partial(_counts, place, n_cells, design.choices.weight_type == "frequency"))
        rarity = (1 - counts / min(2 * np.count_nonzero(counts) + 1, MOST_RARE)).clip(0) * (counts > 0)
        if rarity.any():
            columns = [k for own, places in by_term if own and own <= set(factors) for k in places]
            precisions = LEVEL_PRECISION * rarity / counts.clip(1)
            prior[np.ix_(columns, columns)] += rows.total(partial(_gram, scale, columns, place, precisions))[
                0
            ]
    return scale.whitening @ prior @ scale.whitening.T / rows.weight


def _counts(place: int, n_cells: int, are_frequencies: bool, rows: Rows) -> Sums:
    return (np.bincount(rows.levels[place], rows.weights if are_frequencies else None, n_cells),)


def _gram(scale: Covariates, columns: list[int], place: int, precisions: Array, rows: Rows) -> Sums:
    centred = scale.unpenalized_columns(rows)[columns] - scale.mean[columns, None]
    return (weighted_gram(centred, rows.weights * precisions[rows.levels[place]]),)
