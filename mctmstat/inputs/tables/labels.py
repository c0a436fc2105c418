"""When two labels are one: whatever their padding or Unicode form. A blank one is missing."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from mctmstat.core.errors import MctmError

INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u2060\ufeff"))  # padding that Python takes for no space
MEANINGFUL_FORMS = ("<super>", "<sub>", "<fraction>", "<circle>")  # 10² is not 102
INTERVAL = re.compile(r"[(\[]\S+, \S+[)\]]")  # as pandas writes it
READ_AS_MISSING = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"}  # by pd.read_csv


def tidy_label(label: Any) -> Any:
    """Text with single spaces inside, none around it, and its accents composed."""
    if not isinstance(label, str):
        return label
    if not (label.isascii() and label.isprintable()):
        label = unicodedata.normalize("NFC", label.translate(INVISIBLE))
    return " ".join(label.split())


def label_key(label: Any) -> Any:
    """What is equal for all the ways of storing one label."""
    label = tidy_label(label)
    if not isinstance(label, str):
        return label
    if not label.isascii():
        label = unicodedata.normalize("NFC", "".join(map(_plain_character, label)))
    if INTERVAL.fullmatch(label):  # whose ends may be whole in one table, and floats in another
        return re.sub(r"\.0(?=[,)\]])", "", label)
    return label


def _plain_character(character: str) -> str:
    """Such as Greek mu for the micro sign, or A for a full-width A."""
    if unicodedata.decomposition(character).startswith(MEANINGFUL_FORMS):
        return character
    return unicodedata.normalize("NFKC", character)


def rough_spelling(label: str) -> str:
    """A label without its case and final full stops. Two that share it are probably meant as one."""
    plain = unicodedata.normalize("NFKC", tidy_label(label)).rstrip(".")
    is_genotype = len(plain) <= 2 and len(set(plain.casefold())) == 1  # such as Aa and AA
    return plain if is_genotype else plain.casefold()


def tidied(factor: pd.Categorical, name: str, by_key: bool = False) -> pd.Categorical:
    """The factor with one tidy level for each label, in its declared order, and with blanks missing.

    Levels that are named `by_key` are spelt alike in every table.
    """
    if factor.categories.inferred_type not in ("string", "mixed", "mixed-integer"):
        return factor
    labels = factor.categories.tolist()
    keys = [label_key(label) for label in labels]
    if keys == labels and "" not in keys:
        return factor
    _check_not_padded_gaps(labels, keys, name)

    names: dict[Any, Any] = {}
    for key, label in zip(keys, labels, strict=True):
        names.setdefault(key, key if by_key else tidy_label(label))
    names.pop("", None)
    was_sorted = factor.categories.inferred_type == "string" and factor.categories.is_monotonic_increasing
    order = sorted(names, key=names.__getitem__) if was_sorted and not factor.ordered else list(names)
    places = {key: place for place, key in enumerate(order)}
    codes = np.array([*(places.get(key, -1) for key in keys), -1])[factor.codes]
    return pd.Categorical.from_codes(codes, [names[key] for key in order], factor.ordered)


def _check_not_padded_gaps(labels: list[Any], keys: list[Any], name: str) -> None:
    """Refuse " NA", which only its padding kept pd.read_csv from reading as missing."""
    for label, key in zip(labels, keys, strict=True):
        if key in READ_AS_MISSING and key not in labels:
            raise MctmError(
                f"Column {name!r} holds {label!r}. If that means missing, read the file with "
                f"skipinitialspace=True, or na_values={label!r}. If it is a level, use .str.strip()."
            )
