"""The model within the groups: given the effects, which its rows then hold as offsets."""

from dataclasses import replace

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.covariates import Covariates
from mctmstat.core.rows import Rows
from mctmstat.model.model import Model


def given_effects(model: Model, params: Array, rows: Rows, effects: Array) -> tuple[Model, Array, Rows]:
    """A model without groups, with its parameters and rows. `effects` are (rows, effects)."""
    assert model.groups
    plain = model.without_groups
    margins = list(plain.margins)
    blocks: list[Array] = []
    for j, in_scale, values in zip(model.groups.responses, model.groups.in_scale, effects.T, strict=True):
        margin = margins[j]
        offset = Covariates.unchanged(len(rows.covariates) + len(blocks), ("groups",), ("groups",))
        margins[j] = replace(margin, scale_offset=offset) if in_scale else replace(margin, offset=offset)
        blocks.append(values[None] + (margin.offset(rows) if margin.offset and not in_scale else 0))
    rows = replace(rows, covariates=(*rows.covariates, *blocks))
    return replace(plain, margins=tuple(margins)), params[: plain.size], rows


def within(
    model: Model, params: Array, rows: Rows, rng: np.random.Generator | None = None
) -> tuple[Model, Array, Rows]:
    """As `given_effects`, for one draw of them. The rows' levels must be the fit's.

    Its own rows then have standard normal scores, as they do not at the effects' means.
    """
    if model.groups is None:
        return model, params, rows
    levels, rng = model.groups.levels, rng or np.random.default_rng(0)
    assert levels
    if levels.errors is None:  # as in a file: each row then has a draw of its own
        noise = rng.standard_normal((len(rows), model.groups.n_effects))
        return given_effects(model, params, rows, model.groups.drawn_effects(params, rows, noise))
    codes = rows.covariates[model.groups.block].astype(int)
    effects, _ = levels.effects(params, codes, rng.standard_normal(levels.errors.size))
    return given_effects(model, params, rows, effects)


def in_new_groups(
    model: Model, params: Array, rows: Rows, rng: np.random.Generator
) -> tuple[Model, Array, Rows]:
    """As `given_effects`, with every level's intercepts drawn afresh."""
    assert model.groups
    codes = rows.covariates[model.groups.block].astype(int)
    effects = np.zeros((len(rows), model.groups.n_effects))
    for own, loadings in zip(codes, model.groups.loadings(params[model.groups_slice]), strict=True):
        effects += (rng.standard_normal((own.max() + 1, loadings.shape[1])) @ loadings.T)[own]
    return given_effects(model, params, rows, effects)
