"""Text columns that were meant to be something else."""

import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.common.errors import MctmError, listing, warn
from mctmstat.tables.table import refuse_text

NUMBER = r"\s*[-+\u2212<>$€£]?\s*[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%€]?\s*"
NUMBER_WITH_UNIT = NUMBER + r"[^\W\d]{1,4}(/\w{1,3})?\s*"
DATE = r"\s*(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})([ T]\d\d?:\d\d.*)?\s*"
MOST_LEVELS_WITH_UNITS = 20  # "5 mg", "10 mg" and "20 mg" may well be a factor


def _mostly(pattern: str, column: pd.Categorical) -> bool:
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.categories))
    used = np.flatnonzero(counts)[:5000]
    matches = np.array([bool(re.fullmatch(pattern, str(text))) for text in column.categories[used]])
    return bool(len(used) and (counts[used] @ matches > counts[used].sum() / 2 or matches.mean() > 0.9))


def check_is_factor(name: str, column: pd.Categorical, is_response: bool) -> None:
    """Refuse numbers and dates that were read as text."""
    remedy = "" if is_response else f"For a factor, write C({name})."
    if _mostly(DATE, column):
        raise MctmError(
            f"Column {name!r} holds dates as text, such as {column.dropna()[0]!r}. Turn it into a number "
            f"first, such as days since the start. {remedy}"
        )
    many = len(column.categories) > MOST_LEVELS_WITH_UNITS
    if _mostly(NUMBER, column) or (many and _mostly(NUMBER_WITH_UNIT, column)):
        refuse_text(name, column, "a response" if is_response else "a numeric covariate", remedy)


def warn_of_lookalikes(name: str, levels: list[Any]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            plain = " ".join(unicodedata.normalize("NFKC", level).split()).rstrip(".")
            spellings[plain.casefold() if len(plain) > 2 else plain].append(
                level
            )  # "Aa" and "AA" are genotypes
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"The levels {listing(alike)} of {name} differ only in spelling, and count as distinct. "
                "Clean the column."
            )
