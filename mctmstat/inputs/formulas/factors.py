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


def ordered(x: Any, levels: Sequence[Any] | None = None) -> FactorCall:
    """An ordinal response from numbers, or from text with its `levels` in order."""
    if isinstance(x, FactorCall):
        is_text = as_labels(x).categories.inferred_type == "string" and not as_labels(x).ordered
        values = as_labels(x) if is_text else as_labels(x).as_ordered()
        return ordered(pd.Series(values), x.levels if levels is None else levels)
    is_ordered = isinstance(x.dtype, pd.CategoricalDtype) and x.cat.ordered
    if levels is None and not (x.dtype.kind in "fiub" or is_ordered):
        raise MctmError("text needs its levels in order, as in ordered(y, ['low', 'mid', 'high'])")
    return FactorCall(pd.Categorical(x, ordered=True), levels=levels)


def like_labels(labels: Any, written: Sequence[Any]) -> list[Any]:
    """Levels that a formula writes, as numbers if the labels are. R spells them as text, as in "2"."""
    if types.infer_dtype(labels) not in ("integer", "floating", "mixed-integer-float"):
        return list(written)
    try:
        return [plain_label(float(level)) if isinstance(level, str) else level for level in written]
    except ValueError:
        raise MctmError(f"the values are numbers, and {listing(written)} are not.") from None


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
    name: str, given: pd.Categorical, levels: list[Any], is_ordered: bool = False
) -> pd.Categorical:
    """A factor coded by its training levels. A missing value stays missing."""
    places = {level: place for place, level in enumerate(levels)}
    new_codes = [places.get(label, places.get(_as_bytes_were(label), -1)) for label in given.categories]
    codes = np.array([*new_codes, -1])[given.codes]
    is_unseen = (codes < 0) & (given.codes >= 0)
    if is_unseen.any():
        unseen = pd.Series(given[is_unseen]).drop_duplicates().tolist()
        raise MctmError(
            f"{name} has the value {listing(unseen, 5)}, which is not among its levels in the fitted data: "
            f"{listing(levels)}."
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
