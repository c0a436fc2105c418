"""What a printed summary leaves out of its long tables, so that it fits a screen or two."""

import numpy as np
import pandas as pd

from mctmstat.core.parameters import LAMBDA, THETA
from mctmstat.inputs.design.design import Design
from mctmstat.inputs.design.term_places import term_places
from mctmstat.model.model import Model
from mctmstat.results.report import MOST_ROWS

MOST_OF_A_TERM = 12  # coefficients, so that a factor of months is still listed
MOST_NAMED = 6
MOST_PAIRS = 10  # that are listed with their intervals
MOST_IN_MATRIX = 12  # responses


def folded_coefficients(design: Design, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows of a table of coefficients to print, and a sentence on the others."""
    model = design.model
    is_folded = model.parameters.is_of(THETA).copy()  # it is read as a curve, not number by number
    subjects = ["theta"]
    if model.family.n_pairs > MOST_PAIRS:  # the correlations say it better
        is_lambda = model.parameters.is_of(LAMBDA)
        is_folded |= is_lambda
        subjects += ["lambda"] * bool(is_lambda.any())
    for term in term_places(design):
        is_listed = model.parameters.is_shown[term.places] & ~is_folded[term.places]
        if is_listed.sum() > MOST_OF_A_TERM:
            is_folded[term.places] = True
            subjects.append(f"{term.kind.symbol} of {term.text}")
    is_folded &= ~model.parameters.is_fixed  # the reader must know of those
    beyond = np.flatnonzero(model.parameters.is_shown & ~is_folded)[MOST_ROWS:]
    if len(beyond):
        is_folded[beyond] = True
        subjects.insert(0, f"{len(beyond):,} more rows, from {model.parameters.names[beyond[0]]} on")
    subjects = list(dict.fromkeys(subjects))
    named = "; ".join(subjects[:MOST_NAMED]) + ("; and more" if subjects[MOST_NAMED:] else "")
    return table[~is_folded[model.parameters.is_shown]], f'Only in tables["coefficients"]: {named}.'


def folded_correlations(model: Model, table: pd.DataFrame, key: str) -> tuple[pd.DataFrame | None, str]:
    """The cells to print for a long table of correlations, and a sentence on them. None if it is short.

    `key` is the table's name in `Summary.tables`.
    """
    if len(table) <= MOST_PAIRS:
        return None, ""
    sentence = f'tables["{key}"] has each with its interval.'
    if table["std_error"].notna().any():
        sentence = f"The largest standard error is {table['std_error'].max():.2g}. {sentence}"
    names = model.responses
    if len(names) > MOST_IN_MATRIX:
        strongest = table["estimate"].abs().nlargest(MOST_PAIRS).index
        cells = table.loc[strongest, ["estimate"]].map("{:.3f}".format).set_axis(["Estimate"], axis=1)
        return cells, f"The {MOST_PAIRS} strongest of {len(table):,}. {sentence}"

    matrix = np.full((len(names), len(names)), "", dtype=object)
    matrix[np.tril_indices(len(names), -1)] = table["estimate"].map("{:.2f}".format).to_numpy()
    if max(map(len, names)) > len("-0.00"):  # as headings they would make it too wide
        headings = [f"({j})" for j in range(1, len(names) + 1)]
        labels = [f"{number} {name}" for number, name in zip(headings, names, strict=True)]
        return pd.DataFrame(matrix, labels, headings).iloc[:, :-1], sentence
    return pd.DataFrame(matrix, names, names).iloc[1:, :-1], sentence
