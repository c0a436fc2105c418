"""From a plan's random intercepts to the model's, with their checks and their independent units."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError
from mctmstat.core.rows import Rows
from mctmstat.core.sizes import check_at_most
from mctmstat.inputs.design.counts import Counts
from mctmstat.inputs.design.options import Options
from mctmstat.model.copulas import Gaussian, Student
from mctmstat.model.groups.groups import Groups
from mctmstat.model.groups.units import connected_rows
from mctmstat.model.margins.options import AUTO
from mctmstat.model.model import Model

MOST_EFFECTS = 12
MOST_CROSSED = 4000  # intercepts, outside the largest grouping
LEAST_UNITS = 4.5  # in effect. Fewer say too little of a variance, so the model's own stands


def groups_of(
    wanted: list[tuple[int, bool, int]], names: tuple[str, ...], block: int, rows: Rows, weight_type: str
) -> Groups:
    """`wanted` has each intercept's response, whether it is in the scale, and its grouping."""
    effects = sorted({(in_scale, j) for j, in_scale, _ in wanted})
    members = tuple(
        tuple(place for place, (in_scale, j) in enumerate(effects) if (j, in_scale, grouping) in wanted)
        for grouping in range(len(names))
    )
    in_scale, responses = zip(*effects, strict=True)
    is_survey = weight_type == "sampling"
    return Groups(
        names, members, responses, in_scale, block, len(rows) if is_survey else rows.weight, is_survey
    )


def check_groups(model: Model, rows: Rows, options: Options) -> None:
    groups = model.groups
    assert groups
    if options.copula not in (AUTO, Gaussian.name, Student.name) or options.components:
        raise MctmError(
            'Random intercepts take copula="gaussian" or "t". For any other, pass cluster= in their place.'
        )
    if model.truncated:
        raise MctmError("Delayed entry selects the groups too, which random intercepts ignore. Use cluster=.")
    check_at_most("The number of shifts and scales with random intercepts", groups.n_effects, MOST_EFFECTS)

    codes = rows.covariates[groups.block].astype(int)
    counts = np.ones(len(rows)) if groups.weighs_groups else rows.weights
    sizes = sorted((codes.max(axis=1) + 1) * list(map(len, groups.members)))
    remedy = "Leave out the finer groupings, or take fewer levels."
    check_at_most(
        "The number of intercepts outside the largest grouping", sum(sizes[:-1]), MOST_CROSSED, remedy
    )
    for grouping, (name, own) in enumerate(zip(groups.names, codes, strict=True)):
        if own.max() == 0:
            raise MctmError(f"(1 | {name}) has a single level here. Leave it out.")
        if np.bincount(own, counts).max() <= 1:
            raise MctmError(
                f"Each level of (1 | {name}) has a single row, so it is the rows' own noise. Leave it out."
            )
        for other, theirs in zip(groups.names, codes[:grouping], strict=False):
            if holds(own, theirs) and holds(theirs, own):
                raise MctmError(f"(1 | {other}) and (1 | {name}) make the same groups. Leave one out.")
        for effect in groups.members[grouping]:
            _check_effect(model, rows, effect, name, own)


def _check_effect(model: Model, rows: Rows, effect: int, name: str, codes: Array) -> None:
    assert model.groups
    j = model.groups.responses[effect]
    margin = model.margins[j]
    known = rows.known[j]
    if holds(rows.responses[j, known], codes[known]):
        raise MctmError(
            f"{margin.name!r} does not vary within any level of {name}. Take one row for each level, and "
            f"leave out (1 | {name})."
        )
    side = margin.scale if model.groups.in_scale[effect] else margin.shift
    if side and side.n_unpenalized >= codes.max():
        columns = side.unpenalized_columns(rows)
        if sum(holds(column, codes) for column in columns) >= codes.max():
            raise MctmError(
                f"Other terms give each level of {name} a coefficient. Leave out those, or (1 | {name})."
            )
    if model.groups.in_scale[effect] and model.is_shifted(j) and not margin.scale_shift:
        raise MctmError(f"(1 | {name}) in scale multiplies the shift too. Leave out scale_shift=False.")


def holds(outer: Array, inner: Array) -> bool:
    """Whether rows that share a value of `inner` always share that of `outer`. Both are (rows,)."""
    return len(pd.DataFrame({"outer": outer, "inner": inner}).drop_duplicates()) == len(pd.unique(inner))


def with_units(groups: Groups, options: Options, rows: Rows, counts: Counts) -> tuple[Rows, Counts]:
    """With the rows that groups connect as clusters, unless the options name larger ones, or they are few."""
    units = connected_rows(rows.covariates[groups.block])
    names = " and ".join(groups.names)
    asked = {"block" if options.block else "cluster": rows.clusters, "sampling_strata": rows.strata}
    for option, codes in asked.items():
        if codes is not None and not holds(codes, units):
            raise MctmError(
                f"The groups of {names} cut across {option}={getattr(options, option)!r}. Leave that out: "
                "intervals allow for the groups anyway, and a further (1 | ...) can stand for it."
            )
    if rows.clusters is not None:
        return rows, counts
    sizes = np.bincount(units)
    if len(rows) ** 2 >= LEAST_UNITS * (sizes @ sizes):
        return replace(rows, clusters=units.astype(np.uint64)), replace(
            counts, clusters=int(np.count_nonzero(sizes))
        )
    if options.sampling_strata or (groups.weighs_groups and options.weights is not None):
        raise MctmError(
            f"A survey's intervals need independent units, but the groups of {names} are few or crossed. "
            "Make a grouping with few levels a plain factor."
        )
    return rows, counts
