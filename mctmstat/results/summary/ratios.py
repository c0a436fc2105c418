"""A summary's table of hazard and odds ratios."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.parameters import BETA, GAMMA
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.term_places import TermPlace, term_places
from mctmstat.results.report import Section, number


class Ratio(NamedTuple):
    name: str
    sign: int  # of beta in its logarithm
    direction: str


RATIOS = {
    "cloglog": Ratio(
        "hazard ratio",
        -1,
        "A hazard ratio is exp(-beta): above 1 means a higher hazard, and so smaller values.",
    ),
    "logit": Ratio(
        "odds ratio",
        1,
        "An odds ratio is exp(beta), for the odds of exceeding any threshold: above 1 means larger values.",
    ),
}


def ratios(design: Design, coefficients: pd.DataFrame) -> pd.DataFrame:
    """A row for each shift that has a constant ratio."""
    model = design.model
    links = {margin.name: margin.link for margin in model.margins if margin.link in RATIOS}
    terms = term_places(design) if links else []
    rows = {}
    for term in terms:
        if term.kind != BETA or term.responses[0] not in links or _is_bent(design, term, terms):
            continue
        ratio = RATIOS[links[term.responses[0]]]
        columns_of_label = Counter(term.covariates.labels)
        for column, place in zip(term.columns, term.places, strict=True):
            if columns_of_label[term.covariates.labels[column]] == 1:  # and so not part of a curve
                name = model.parameters.names[place]
                logs = ratio.sign * coefficients.loc[name, ["estimate", "lower", "upper"]].to_numpy(float)
                with np.errstate(over="ignore"):
                    rows[name] = (ratio.name, np.exp(logs[0]), *np.exp(np.sort(logs[1:])))
    return pd.DataFrame.from_dict(rows, "index", columns=["kind", "estimate", "lower", "upper"])


def _is_bent(design: Design, shift: TermPlace, terms: list[TermPlace]) -> bool:
    """Whether a scale term or a smooth makes the ratio differ from one threshold or row to another."""
    margin = design.model.margins[design.model.responses.index(shift.responses[0])]
    bending = [
        term for term in terms if term.responses == shift.responses and (term.kind == GAMMA or term.curves)
    ]
    return margin.scale_shift or any(set(term.inputs) & set(shift.inputs) for term in bending)


def ratio_section(table: pd.DataFrame) -> Section:
    shown = [ratio for ratio in RATIOS.values() if (table["kind"] == ratio.name).any()]
    numbers = ("Ratio", "2.5%", "97.5%")
    cells = table[["estimate", "lower", "upper"]].map(number).set_axis(numbers, axis=1)
    if len(shown) > 1:
        cells["Kind"] = table["kind"]
    title = " and ".join(f"{ratio.name}s" for ratio in shown).capitalize()
    return Section(title, cells, " ".join(ratio.direction for ratio in shown), numbers)
