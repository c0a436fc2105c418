"""Numbers that are valid, but probably no observations: codes for missing, totals, and SAS's zeros."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError, listing, warn
from mctmstat.inputs.tables.columns import Column

# Such as 9, 99, -999.9, 9998, 77, -8 and -1; and the fill values of instruments.
FILL_VALUE = r"-32768|32767|65535|-?1e\+[23]\d|-?3\.40282\de\+38|9\.96921e\+36"
MISSING_CODE = rf"-?9+(\.9+)?|-?9+[6-8]|-?77+|-?88+|-[178]|{FILL_VALUE}"
LEAST_CODED_ROWS = 3
LEAST_ROWS_OF_A_DIGIT = 10  # a count can reach 9 by chance
MOST_CODES = 3  # at one end, as in 997, 998 and 999
FAR = 0.5  # the gap before a code, in widths of the other values' middle 98%
LEAST_DISTINCT = 10  # beside so many non-negative values, a negative code stands out however near it is
TOTAL_SLACK = 1e-4  # by which a total may differ from the sum, as a share of it
MOST_SLACK = 0.02  # the most that is allowed for rounding, if the total is the last row
LEAST_ADDENDS = 10
SAS_ZERO = 16.0**-65  # pandas reads a zero in a transport file as this


def warn_of_missing_codes(name: str, column: Column) -> None:
    """Warn if a number's least or largest value looks like a code, and lies far from the others."""
    if not isinstance(column, np.ndarray):
        return
    for end in (np.fmin, np.fmax):
        codes = _codes_at_end(column, end)
        if codes:
            share = np.isin(column, codes).mean()
            warn(
                f"Column {name!r} is {' or '.join(f'{code:.10g}' for code in codes)} in {share:.1%} of the "
                "rows, far from its other values. If that is a code for missing, make it NaN, as with "
                "pd.read_csv(..., na_values=) or .replace()."
            )


def _codes_at_end(x: Array, end: np.ufunc) -> list[float]:
    """The codes for missing among the least or the largest values, as `end` is `np.fmin` or `np.fmax`."""
    codes: list[float] = []
    rest = x
    while len(codes) < MOST_CODES and re.fullmatch(MISSING_CODE, f"{end.reduce(rest, initial=np.nan):.7g}"):
        codes.append(float(end.reduce(rest)))
        rest = rest[(rest != codes[-1]) & ~np.isnan(rest)]
        least_rows = LEAST_ROWS_OF_A_DIGIT if codes[0] == 9 else LEAST_CODED_ROWS
        if np.isin(x, codes).sum() >= least_rows and _stands_apart(codes[-1], rest):
            return codes
    return []


def _stands_apart(code: float, rest: Array) -> bool:
    """Whether a code lies far from the other values, or is the only negative one."""
    distinct = np.unique(rest)
    if len(distinct) < 2:
        return False
    if code < 0 <= distinct[0] and len(distinct) >= LEAST_DISTINCT and (code < -1 or (distinct % 1).any()):
        return True
    low, high = np.quantile(rest, [0.01, 0.99])
    gap = np.abs(distinct - code).min()
    return bool(gap > FAR * (high - low or np.ptp(distinct)) and gap > 2.5 * np.diff(distinct).max())


class _Sum(NamedTuple):
    """One column's sum, with the two values that may be a total, each with its row's label."""

    total: float
    addends: int  # values other than zero
    largest: tuple[float, Any]
    last: tuple[float, Any]

    def totals_row(self) -> list[Any]:
        """The label of a row that equals the sum of the others, if there is one."""
        last, _ = self.last
        unit = next((10.0**-digits for digits in range(4) if round(last, digits) == last), 0.0)
        by_rounding = min(unit * np.sqrt(self.addends), MOST_SLACK * abs(last))
        for (value, label), slack in ((self.last, by_rounding), (self.largest, 0.0)):
            if value and abs(self.total - 2 * value) <= max(TOTAL_SLACK * abs(value), slack):
                return [label]
        return []


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """The columns' sums, which reveal a row of totals. Those of a source's parts add up."""

    sums: dict[str, _Sum]

    @classmethod
    def of(cls, columns: Mapping[str, Column], index: pd.Index, is_used: Array) -> "ColumnSums":
        """The sums over all rows. Only a row in the mask `is_used` (rows,) is suspected as a total."""
        sums = {}
        for name, column in columns.items():
            if isinstance(column, np.ndarray) and len(column):
                total = column.sum()
                x = column if np.isfinite(total) else np.nan_to_num(column, posinf=0, neginf=0)
                places = (int(x.argmax()), len(x) - 1)
                largest, last = ((float(x[place] * is_used[place]), index[place]) for place in places)
                finite_total = float(total if x is column else x.sum())
                cancels = x.min() < 0 and abs(finite_total) < np.abs(x).sum() / 5  # and so fits by chance
                sums[name] = _Sum(finite_total, 0 if cancels else int(np.count_nonzero(x)), largest, last)
        return cls(sums)

    def __add__(self, later: "ColumnSums") -> "ColumnSums":
        sums = self.sums | later.sums
        for name in self.sums.keys() & later.sums.keys():
            first = self.sums[name]
            second = later.sums[name]
            largest = first.largest if first.largest[0] >= second.largest[0] else second.largest
            sums[name] = _Sum(
                first.total + second.total, first.addends + second.addends, largest, second.last
            )
        return ColumnSums(sums)

    def unlabelled(self) -> "ColumnSums":
        """Without the labels of the candidate rows."""
        sums = {}
        for name, column in self.sums.items():
            sums[name] = column._replace(largest=(column.largest[0], None), last=(column.last[0], None))
        return ColumnSums(sums)

    def warn_of_totals(self) -> None:
        found = {name: sums.totals_row() for name, sums in self.sums.items() if sums.addends > LEAST_ADDENDS}
        names = [name for name, labels in found.items() if labels]
        if names:
            (label,) = pd.Index(found[names[0]], tupleize_cols=False).tolist()
            row = "One row" if label is None else f"The row {label!r}"
            warn(
                f"{row} holds the sum of all the others in {listing(names, 4)}, as a "
                "spreadsheet's row of totals does. It is fitted as an observation: drop it."
            )


def check_zeros_are_exact(name: str, column: Column) -> None:
    """Refuse SAS's inexact zeros, in a column that a formula compares with a value."""
    if isinstance(column, np.ndarray) and (column == SAS_ZERO).any():
        raise MctmError(
            f"Column {name!r} holds the tiny value {SAS_ZERO:.2g}, which is how pd.read_sas gives a zero of "
            "a transport file, and which does not equal 0. Mend such zeros first, as with .round(12)."
        )
