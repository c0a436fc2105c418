"""A contrast under random intercepts.

Where the variable differs within a grouping's levels, predictions are for those levels. Where it does not,
their intercepts would hide a wrong model's error, so predictions are for a new level. Its rows then count
less the more there are, as in generalized least squares. Otherwise dropouts would bias the result.
"""

from dataclasses import replace

import numpy as np

from mctmstat.estimation.likelihood.groups.likelihood import GroupedLikelihood
from mctmstat.inference.contrasts.question import Evidence, Question
from mctmstat.inputs.design.dataset import TableRows
from mctmstat.inputs.design.groups import holds


def in_groups(question: Question, evidence: Evidence) -> Evidence:
    """The evidence with those weights and groupings. A row holds its gradient as a further block."""
    model = question.design.model
    if model.groups is None:
        return evidence
    assert isinstance(evidence.rows, TableRows)
    table, places, rows = evidence.rows.table, evidence.rows.places, evidence.rows.rows
    codes = rows.covariates[model.groups.block].astype(int)
    if rows.clusters is None:  # no residuals are independent, so the model's covariance is all there is
        gradients, new_groupings = np.zeros((model.size, len(rows))), list(range(len(codes)))
    else:
        gradients = GroupedLikelihood.of(model, rows).row_gradients(evidence.params)
        values = question.labels(table.take(places, [question.variable]), question.variable).codes
        new_groupings = [place for place, own in enumerate(codes) if holds(values, own)]

    is_shift = np.isin(model.groups.responses, question.responses) & ~np.array(model.groups.in_scale)
    loadings = model.groups.loadings(evidence.params[model.groups_slice])
    counts = np.ones(len(rows)) if model.groups.weighs_groups else rows.weights
    factors = np.ones(len(rows))
    finest_first = sorted(new_groupings, key=lambda place: -codes[place].max())
    for grouping in finest_first if rows.clusters is not None else ():
        variance = (loadings[grouping][is_shift] ** 2).sum() / max(is_shift.sum(), 1)
        factors /= 1 + variance * np.bincount(codes[grouping], counts * factors)[codes[grouping]]
    rows = replace(rows, weights=rows.weights * factors, covariates=(*rows.covariates, gradients / factors))
    return evidence._replace(rows=TableRows(table, places, rows), new_groupings=tuple(new_groupings))
