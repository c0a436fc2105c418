"""Checks of text columns: numbers or dates that were read as text, and levels with several spellings."""

import re
from collections import defaultdict
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mctmstat.core.errors import MctmError, listing, warn
from mctmstat.inputs.tables.labels import rough_spelling

# Such as "1,5", "<0.2", "$ 1'000" and "12 %".
NUMBER = r"\s*[-+\u2212<>$€£]?\s*[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%€]?\s*"
# Such as "70 kg" and "5 mg/dl".
NUMBER_WITH_UNIT = NUMBER + r"[^\W\d]{1,4}(/\w{1,3})?\s*"
# Such as "2013-01-31" and "31.1.2013", with or without a time.
DATE = r"\s*(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})([ T]\d\d?:\d\d.*)?\s*"

MOST_LEVELS_WITH_UNITS = 20  # "5 mg", "10 mg" and "20 mg" may well be a factor
MOST_LEVELS_MATCHED = 5000  # bounds the time spent on a column with a level for each row
EXAMPLE_ROWS = 100_000  # the most rows that are searched for an example to quote in an error
NEARLY_ALL = 0.9  # as a share of the levels

# A survey's non-answers, as Stata and SPSS files label them, perhaps after their code.
NON_ANSWER = (
    r"[\W\d]*(i )?(do(es)? ?n.?t (know|apply)|dk|refus(ed|al)|declined to|(prefer|would rather) not"
    r"|can(.?t|not) (choose|say)|no (answer|response|reply|opinion)|unknown|unsure|missing|skip(ped)?"
    r"|not (answered|applicable|ascertained|asked|available|in universe|known|reported|stated|sure)"
    r"|inapplicable|inap|iap|niu|n/?a"
    r"|wei(ß|ss) nicht|keine angabe|verweigert|ne sait pas|refus|no sabe|no contesta|ns/nc)\b.*"
)
SCALE_WORDS = ("response", "sure")  # as in "no response < partial response"


def _mostly_matches(pattern: str, column: pd.Categorical) -> bool:
    """Whether the pattern matches most of the rows, or nearly all of the levels in use."""
    present_codes = column.codes[column.codes >= 0]
    counts = np.bincount(present_codes, minlength=len(column.categories))
    used = np.flatnonzero(counts)[:MOST_LEVELS_MATCHED]
    if len(used) == 0:
        return False
    matches = np.array([bool(re.fullmatch(pattern, str(level))) for level in column.categories[used]])
    matching_rows = counts[used] @ matches
    return bool(matching_rows > counts[used].sum() / 2 or matches.mean() > NEARLY_ALL)


def check_is_factor(name: str, column: pd.Categorical, is_response: bool) -> None:
    """Refuse numbers and dates that were read as text."""
    role = "a response" if is_response else "a numeric covariate"
    remedy = "" if is_response else f"For a factor, write C({name})."
    if _mostly_matches(DATE, column):
        raise MctmError(
            f"Column {name!r} holds dates as text, such as {column.dropna()[0]!r}. Turn it into a number "
            f"first, such as days since the start. {remedy}"
        )
    if _mostly_matches(NUMBER, column):
        refuse_text(name, column, role, remedy)
    if len(column.categories) > MOST_LEVELS_WITH_UNITS and _mostly_matches(NUMBER_WITH_UNIT, column):
        refuse_text(name, column, role, remedy)


def warn_of_lookalikes(name: str, levels: list[Any]) -> None:
    """Warn of each group of levels that differ only in spelling."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[rough_spelling(level)].append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"The levels {listing(alike)} of {name} differ only in spelling, and count as distinct. "
                "Clean the column."
            )


def check_ranks_are_answers(name: str, levels: list[Any]) -> None:
    """Refuse an ordinal response that ranks a non-answer, unless as its midpoint. `name` is a formula's."""
    texts = [str(level).replace("_", " ").casefold() for level in levels]
    is_suspect = [re.fullmatch(NON_ANSWER, text) is not None for text in texts]
    answers = " ".join(text for text, suspect in zip(texts, is_suspect, strict=True) if not suspect).split()
    found = []
    for place in np.flatnonzero(is_suspect):
        is_midpoint = 2 * place == len(levels) - 1
        if not (is_midpoint or set(SCALE_WORDS) & set(answers) & set(texts[place].split())):
            found.append(levels[place])
    if found and len(levels) > 2:
        raise MctmError(
            f"The levels of {name} are ranked {listing(levels)}, but {found[-1]!r} looks like no answer. To "
            f"make it missing, use .cat.remove_categories({found!r}) on the column. To keep its rank, "
            f"list the levels in the formula, as in ordered({name}, [...])."
        )


def refuse_text(name: str, column: pd.Categorical, role: str, remedy: str = "") -> NoReturn:
    """Raise the error for a text column whose `role`, such as "a response", needs numbers."""
    example = _example_of_text(column)
    raise MctmError(
        f"Column {name!r} holds text such as {example!r}, but {role} must be numbers. If the file was read "
        "wrongly, give pd.read_csv decimal=',', thousands= or na_values=, or use pd.to_numeric. " + remedy
    )


def _example_of_text(column: pd.Categorical) -> str:
    """The commonest value that cannot be read as a number, or the first level if they all can."""
    values = pd.Series(column[:EXAMPLE_ROWS]).dropna().astype(object).astype(str)
    # The culprit may be in a row that was dropped, and then only the levels still hold it.
    levels = pd.Series(column.categories).astype(object).astype(str)
    for texts in (_not_numbers(values), _not_numbers(levels), levels):
        if len(texts):
            return str(texts.value_counts(sort=False).idxmax())
    return ""


def _not_numbers(texts: pd.Series) -> pd.Series:
    return texts[pd.to_numeric(texts, errors="coerce").isna()]
