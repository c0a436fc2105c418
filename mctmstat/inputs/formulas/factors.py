"""A factor's values, and the functions of a formula that make one."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mctmstat.core.errors import MctmError, listing
from mctmstat.inputs.tables.columns import plain_label
from mctmstat.inputs.tables.labels import label_key

TRUTHS = {"TRUE": 1, "FALSE": 0, "True": 1, "False": 0}


@dataclass(frozen=True)
class FactorCall:
    """The arguments of a call to `C(...)`. The levels are found and checked before they are coded."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None

    @property
    def declared_levels(self) -> list[Any]:
        """The levels that the call gives, or else those of the column."""
        if self.levels is None:
            return self.values.categories.tolist()
        return list(self.levels)

    @property
    def used_levels(self) -> list[Any]:
        """The declared levels that occur in the values."""
        used = set(self.values.remove_unused_categories().categories.tolist())
        return [level for level in self.declared_levels if level in used]

    def as_declared(self) -> pd.Categorical:
        """The values, coded by the declared levels."""
        labels = as_labels(self)
        if self.levels is None:
            return labels
        levels = list(dict.fromkeys(like_labels(labels.categories, self.levels)))
        return with_levels("it", labels, levels, labels.ordered)


def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False, contrasts: Any = None
) -> FactorCall:
    """R's factor. In place of the levels may stand contrasts, as in `C`."""
    if not (levels is None or np.ndim(levels) == 1):
        levels, contrasts = None, levels
    if ordered:
        return _ordered(x, levels, labels)
    if labels is None:
        return FactorCall(x, contrasts, levels)
    if levels is None:
        raise MctmError(
            "labels need the levels that they stand for, as in factor(x, c(0, 1), c('no', 'yes'))"
        )
    return FactorCall(relabelled(FactorCall(x, levels=levels).as_declared(), labels), contrasts)


def ordered(x: Any, levels: Sequence[Any] | None = None, labels: Any = None) -> FactorCall:
    """An ordinal response from numbers, or from text with its `levels` in order."""
    if labels is not None:
        return FactorCall(as_labels(factor(x, levels, labels)).as_ordered())
    if isinstance(x, FactorCall):
        is_text = as_labels(x).categories.inferred_type == "string" and not as_labels(x).ordered
        values = as_labels(x) if is_text else as_labels(x).as_ordered()
        return ordered(pd.Series(values), x.levels if levels is None else levels)
    is_ordered = isinstance(x.dtype, pd.CategoricalDtype) and x.cat.ordered
    if levels is None and not (x.dtype.kind in "fiub" or is_ordered):
        raise MctmError("text needs its levels in order, as in ordered(y, ['low', 'mid', 'high'])")
    return FactorCall(pd.Categorical(x, ordered=True), levels=levels)


_ordered = ordered  # for `factor`, whose argument has that name


def relabelled(values: pd.Categorical, labels: Any) -> pd.Categorical:
    """The factor with a label for each level. Levels that get the same one merge."""
    if np.shape(labels) != (len(values.categories),):
        raise MctmError(f"it needs {len(values.categories)} labels, and has {np.size(labels)}")
    places, names = pd.factorize(pd.Series(list(labels), dtype=object))
    return pd.Categorical.from_codes(np.append(places, -1)[values.codes], names.tolist(), values.ordered)


class LevelOrPlace(int):
    """A reference that is written as a whole number. R counts the levels by it."""

    def among(self, levels: list[Any], text: str) -> Any:
        """The level that it stands for."""
        number = int(self)
        if not 1 <= number <= len(levels):
            return number
        counted = levels[number - 1]
        (named,) = like_labels(levels, [number])
        if named in levels and named != counted:
            raise MctmError(
                f"In {text}, {number} could be that level, or as in R the level at that place, {counted}. "
                f"Write ref='{number}' or ref='{counted}'."
            )
        return counted


def like_labels(labels: Any, written: Sequence[Any]) -> list[Any]:
    """Levels that a formula writes, as the labels have them. R spells numbers as text, as in "2"."""
    if types.infer_dtype(labels) in ("integer", "floating", "mixed-integer-float", "boolean"):
        try:
            return [
                plain_label(float(TRUTHS.get(level, level))) if isinstance(level, str) else level
                for level in written
            ]
        except ValueError:
            raise MctmError(f"the values are numbers, and {listing(written)} are not.") from None
    spellings = {label_key(str(label)): label for label in labels} | {label: label for label in labels}
    return [
        spellings.get(level, spellings.get(label_key(str(plain_label(level))), level)) for level in written
    ]


def as_labels(values: Any) -> pd.Categorical:
    """A Categorical whose levels are text, numbers or booleans."""
    if isinstance(values, FactorCall):
        values = values.values
    factor = pd.Categorical(values)
    if factor.categories.dtype.kind in "iub":
        return factor
    labels = [plain_label(label) for label in factor.categories.tolist()]
    is_mixed = len({type(label) for label in labels}) != 1
    return factor.rename_categories(pd.Index(labels, dtype=object if is_mixed else None))


def with_levels(
    name: str, given: pd.Categorical, levels: list[Any], is_ordered: bool = False, advice: str = ""
) -> pd.Categorical:
    """A factor coded by its training levels. A missing value stays missing."""
    places = {level: place for place, level in enumerate(levels)}
    if not all(label in places for label in given.categories):
        by_key = {label_key(level): place for level, place in places.items()}
        for label in given.categories:
            places.setdefault(label, by_key.get(label_key(label), by_key.get(_as_bytes_were(label), -1)))
    new_codes = [places[label] for label in given.categories]
    codes = np.array([*new_codes, -1])[given.codes]
    is_unseen = (codes < 0) & (given.codes >= 0)
    if is_unseen.any():
        unseen = pd.Series(given[is_unseen]).drop_duplicates().tolist()
        raise MctmError(
            f"{name} has the value {listing(unseen, 5)}, which is not among its levels in the fitted data: "
            f"{listing(levels)}.{advice}"
        )
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), is_ordered)


def _as_bytes_were(label: Any) -> Any:
    """Files of format 1 name a level that came as bytes by its Python form, such as b'F'."""
    return str(label.encode(errors="replace")) if isinstance(label, str) else label


def check_distinct_names(text: str, levels: list[Any]) -> None:
    """Refuse levels such as 1 and "1", which would share a name."""
    by_name = defaultdict(list)
    for level in levels:
        by_name[str(level)].append(level)
    for alike in by_name.values():
        if len(alike) > 1:
            raise MctmError(
                f"The levels {listing(alike)} of {text} have one name. If they are the same, give the column "
                "one type, as with astype(str)."
            )
