"""A report of facts, tables and notes, written as text, HTML or LaTeX."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

WIDTH = 88  # characters in a line of wrapped text
MOST_ROWS = 50  # of one table on a screen
MOST_LATEX_ROWS = 200
LARGEST_FIXED = 1e7  # numbers from here on are written in scientific notation
STARS = {0.001: "***", 0.01: "**", 0.05: "*", 0.1: "."}
LATEX_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass(frozen=True, eq=False)
class Section:
    """One titled table of a summary."""

    title: str
    cells: pd.DataFrame  # of text
    footnote: str = ""
    numeric: tuple[str, ...] = ()  # the columns to align on the right
    unfolded: "Section | None" = None  # for a document, if a screen shows less

    def grid(self, most: int = MOST_ROWS) -> list[list[str]]:
        """The header and at most so many rows, each with its label first."""
        grid = [["", *self.cells.columns]]
        for label, *cells in self.cells.head(most).itertuples(name=None):
            grid.append([str(label), *cells])
        hidden = len(self.cells) - most
        if hidden > 0:
            blanks = [""] * len(self.cells.columns)
            grid.append([f"({hidden:,} more in .tables)", *blanks])
        return grid

    @property
    def alignments(self) -> str:
        """A letter for each column of the grid, as in LaTeX: "l" for left and "r" for right."""
        letters = ["r" if column in self.numeric else "l" for column in self.cells.columns]
        return "l" + "".join(letters)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A summary that prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : dict of str to pandas.DataFrame
        Its tables, whole and unrounded. The printed summary leaves out theta, and folds long tables.
    notes : list of str
        What the reader should know before using the numbers.
    """

    tables: dict[str, pd.DataFrame]
    notes: list[str]
    _title: str
    _facts: dict[str, str]
    _sections: list[Section]

    def __repr__(self) -> str:
        """The summary as plain text."""
        lines = [self._title, "=" * len(self._title)]
        indent = max(len(name) for name in self._facts) + len(": ")
        for name, value in self._facts.items():
            lines.append(_wrap(value, prefix=f"{name}:".ljust(indent)))
        for section in self._sections:
            lines += ["", section.title]
            if len(section.cells):
                lines += _text_table(section.grid(), section.alignments)
            if section.footnote:
                lines.append(_wrap(section.footnote))
        if self.notes:
            lines += ["", "Notes"]
            lines += [_wrap(note, prefix="- ") for note in self.notes]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        """The summary as HTML, for a notebook."""
        lines = ['<div class="tex2jax_ignore mathjax_ignore">', f"<h4>{_html_text(self._title)}</h4><table>"]
        for name, value in self._facts.items():
            lines.append(_html_row([name, value], "ll", "td"))
        lines.append("</table>")
        for section in self._sections:
            lines += _html_section(section)
        if self.notes:
            lines.append("<h5>Notes</h5><ul>")
            lines += [f"<li>{_html_text(note)}</li>" for note in self.notes]
            lines.append("</ul>")
        lines.append("</div>")
        return "\n".join(lines)

    def to_latex(self) -> str:
        """The summary as LaTeX for a document's body, with theta and the long tables. It needs no package."""
        facts = [[name, value] for name, value in self._facts.items()]
        paragraphs = [
            _latex_heading(self._title),
            _latex_table(facts, r"lp{0.7\linewidth}", has_header=False),
        ]
        for folded in self._sections:
            section = folded.unfolded or folded
            paragraphs.append(_latex_heading(section.title))
            paragraphs.append(
                _latex_table(section.grid(MOST_LATEX_ROWS), section.alignments, has_header=True)
            )
            if section.footnote:
                paragraphs.append(rf"\noindent{{\footnotesize {_latex_text(section.footnote)}}}")
        if self.notes:
            paragraphs.append(_latex_heading("Notes"))
            paragraphs.append(_latex_list(self.notes))
        return "\n\n".join(paragraphs) + "\n"


def _wrap(text: str, prefix: str = "") -> str:
    """The text after a prefix, wrapped to `WIDTH`, with its later lines indented past the prefix."""
    return textwrap.fill(
        text, WIDTH, initial_indent=prefix, subsequent_indent=" " * len(prefix), break_on_hyphens=False
    )


def _text_table(grid: list[list[str]], alignments: str) -> list[str]:
    """The lines of a table, with each column padded to its widest cell."""
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    lines = []
    for row in grid:
        padded = []
        for cell, alignment, width in zip(row, alignments, widths, strict=True):
            padded.append(cell.rjust(width) if alignment == "r" else cell.ljust(width))
        lines.append("  ".join(padded).rstrip())
    return lines


def _html_text(text: str) -> str:
    """The text escaped for HTML. Each dollar sign gets a span of its own, or MathJax would pair them."""
    return html.escape(text).replace("$", "<span>&#36;</span>")


def _html_row(cells: list[str], alignments: str, tag: str) -> str:
    """One row of an HTML table, whose cells have the tag "th" or "td"."""
    elements = []
    for cell, alignment in zip(cells, alignments, strict=True):
        side = "right" if alignment == "r" else "left"
        elements.append(f'<{tag} style="text-align:{side}">{_html_text(cell)}</{tag}>')
    return "<tr>" + "".join(elements) + "</tr>"


def _html_section(section: Section) -> list[str]:
    """The lines of HTML for a section's title, table and footnote."""
    header, *body = section.grid()
    alignments = section.alignments
    lines = [f"<h5>{_html_text(section.title)}</h5>"]
    if body:
        lines += ["<table><thead>", _html_row(header, alignments, "th"), "</thead><tbody>"]
        lines += [_html_row(cells, alignments, "td") for cells in body]
        lines.append("</tbody></table>")
    if section.footnote:
        lines.append(f"<p><small>{_html_text(section.footnote)}</small></p>")
    return lines


def _latex_text(text: str) -> str:
    return "".join(LATEX_ESCAPES.get(character, character) for character in text)


def _latex_heading(title: str) -> str:
    return rf"\medskip\noindent\textbf{{{_latex_text(title)}}}\nopagebreak"


def _latex_table(rows: list[list[str]], alignments: str, has_header: bool) -> str:
    """A tabular with rules above and below it, and under its header if it has one."""
    body = []
    for row in rows:
        cells = " & ".join(_latex_text(cell) for cell in row)
        # The braces keep a label that starts with [ or * from being read as an argument of \\.
        body.append("{}" + cells + r" \\")
    if has_header:
        body.insert(1, r"\hline")
    begin = rf"\noindent\begin{{tabular}}{{{alignments}}}"
    return "\n".join([begin, r"\hline", *body, r"\hline", r"\end{tabular}"])


def _latex_list(texts: list[str]) -> str:
    items = [rf"\item {{}}{_latex_text(text)}" for text in texts]
    return "\n".join([r"\begin{itemize}", *items, r"\end{itemize}"])


def p_value_text(p_value: float) -> str:
    return "<2e-16" if p_value < 2e-16 else number(p_value)


def stars(p_value: float) -> str:
    return next((marks for level, marks in STARS.items() if p_value < level), "")


def number(value: float, decimals: int = 4) -> str:
    """A number as text, which is empty for NaN.

    It has fixed decimals where they show two digits or more, and scientific notation elsewhere.
    """
    if np.isnan(value):
        return ""
    smallest_fixed = 10.0 ** (1 - decimals)
    if value == 0 or smallest_fixed <= abs(value) < LARGEST_FIXED:
        return f"{value:.{decimals}f}"
    return f"{value:.2e}"
