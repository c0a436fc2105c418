"""What a summary says of random intercepts, and the table of each level's."""

import numpy as np
import pandas as pd

from mctmstat.core.errors import listing
from mctmstat.inference.quantities import Parameters
from mctmstat.inputs.design.design import Design
from mctmstat.results.fitting.record import FitRecord
from mctmstat.results.report import Section, number
from mctmstat.results.summary.estimates import HEADINGS, with_intervals


def groups_table(fit: FitRecord) -> pd.DataFrame:
    parameters = Parameters(fit.design, fit.params)
    return with_intervals(parameters, parameters.spread(fit.covariance())).iloc[fit.model.groups_slice]


def groups_section(table: pd.DataFrame, fit: FitRecord) -> Section:
    cells = table.map(number).rename(columns=lambda name: HEADINGS.get(name, name.capitalize()))
    footnote = "On the scale of the betas"
    if all(margin.link == "probit" for margin in fit.model.margins):
        footnote += ", where rows within a group have the standard deviation 1"
    footnote += ". The betas, and any correlations below, are those within a group."
    return Section("Random intercepts", cells, footnote, tuple(cells.columns))


def groups_line(design: Design) -> str:
    assert design.groupings
    pairs = zip(design.groupings.names, design.groupings.cells, strict=True)
    return ", ".join(f"{name} ({cells.shape[1]:,} levels)" for name, cells in pairs)


def groups_notes(fit: FitRecord) -> list[str]:
    if fit.counts.clusters or not fit.model.groups:
        return []
    return [
        f"The groups of {listing(fit.model.groups.names)} are few or crossed, so the intervals rest on the "
        "model. They are too narrow for a covariate whose effect differs between the groups."
    ]


def random_effects(design: Design) -> pd.DataFrame:
    groups, groupings = design.model.groups, design.groupings
    if not (groups and groups.levels and groupings):
        return pd.DataFrame(columns=design.model.responses, dtype=float)
    labels = groups.labels(design.model.responses)
    tables = {}
    for grouping, (name, means) in enumerate(zip(groups.names, groups.levels.means, strict=True)):
        is_member = np.isin(np.arange(groups.n_effects), groups.members[grouping])
        index = pd.Index(groupings.levels(grouping), name=name)
        tables[name] = pd.DataFrame(np.where(is_member, means, np.nan), index, labels)
    return tables[name] if len(tables) == 1 else pd.concat(tables, names=["grouping", "level"])
