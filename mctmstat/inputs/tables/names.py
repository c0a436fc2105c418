"""The names of a table's columns, and the error for one that is not there."""

import re
from collections.abc import Iterable
from typing import Any, NoReturn

from mctmstat.core.errors import MctmError, listing, suggestion
from mctmstat.inputs.tables.labels import label_key

SEPARATORS = ";\t|,"  # of the fields in a text file


class Names(list[str]):
    """The columns' names, with what is known of an index. A name is found in any padding or Unicode form."""

    def __init__(
        self,
        names: Iterable[str],
        stored_index: Iterable[str] = (),
        index: Iterable[str] = (),
        advice: str = "",
    ) -> None:
        super().__init__(names)
        self.stored_index = set(stored_index)  # columns that were a pandas index when the table was converted
        self.index_levels = set(index)  # of a pandas table, which are no columns
        self.advice = advice  # for any name that is not among them

    def __contains__(self, name: object) -> bool:
        return super().__contains__(self.spelt(name))

    def spelt(self, name: Any) -> Any:
        """The name as the table has it, if it has it in just one other form."""
        if super().__contains__(name):
            return name
        key = label_key(name)
        alike = {own for own in self if label_key(own) == key}
        return alike.pop() if len(alike) == 1 else name


def refuse_unknown_column(name: str, names: list[str], argument: str = "data", text: str = "") -> NoReturn:
    """Raise the error for a column that is not among `names`. `text` is the formula that asked for it."""
    advice = names.advice if isinstance(names, Names) else ""
    raise MctmError(
        f"{argument} has no column {name!r}. {_unknown_column_hint(name, names, text)} {advice}".strip()
    )


def _unknown_column_hint(name: str, names: list[str], formula: str) -> str:
    """The likeliest reason why a column is not there, with its remedy."""
    if not names:
        return "It has no columns at all."

    if isinstance(names, Names) and name in names.index_levels:
        return "That is the name of its index. Make it a column with .reset_index()."
    if all(label.startswith("(") and "," in label for label in names):
        return (
            f"Its columns have several levels, as in {names[0]}. Flatten them, as with "
            "table.columns = ['_'.join(levels) for levels in table.columns]."
        )

    header = names[0]
    for separator in SEPARATORS:
        is_one_unsplit_column = len(names) == 1 and separator in header
        if is_one_unsplit_column or name in header.split(separator):
            return (
                f"Its first column is called {header!r}, so the file has another separator: "
                f"use pd.read_csv(..., sep={separator!r})."
            )

    for label in names:
        is_unquoted = label in formula and f"`{label}`" not in formula
        if is_unquoted and name in label and not label.isidentifier():
            return f"Put backticks around a name with spaces or signs: `{label}`."

    for label in names:
        if re.fullmatch(rf"[\w.]+\(.*\b{re.escape(name)}\b.*\)", label):
            return f"It has {label!r}, but the formula computes that, from {name!r} on its own scale."

    # "Unnamed: 0" is usually a saved index, which says nothing of a title row.
    untitled = [label for label in names if label.startswith("Unnamed: ") and label != "Unnamed: 0"]
    if untitled and len(untitled) >= len(names) / 2 - 1:
        return (
            f"It has columns called {listing(untitled, 2)}, so the file may start with a title "
            "row: use pd.read_csv(..., skiprows=1) or header=."
        )
    return suggestion(name, names)
