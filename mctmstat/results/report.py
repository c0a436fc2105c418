"""A report of facts, tables and notes, written as text, HTML or LaTeX."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

WIDTH = 88
MOST_ROWS = 200  # of one printed table
LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    cells: pd.DataFrame  # of text
    footnote: str = ""
    numeric: tuple[str, ...] = ()  # the columns to align on the right

    @property
    def grid(self) -> list[list[str]]:
        """The header and the rows, each with its label first."""
        rows = [[str(label), *cells] for label, *cells in self.cells.head(MOST_ROWS).itertuples(name=None)]
        if len(self.cells) > MOST_ROWS:
            rows.append([f"({len(self.cells) - MOST_ROWS:,} more in .tables)", *[""] * self.cells.shape[1]])
        return [["", *self.cells.columns], *rows]

    @property
    def alignments(self) -> str:
        return "l" + "".join("r" if column in self.numeric else "l" for column in self.cells.columns)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A summary that prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : dict of str to pandas.DataFrame
        Its tables, unrounded.
    notes : list of str
        What the reader should know before using the numbers.
    """

    tables: dict[str, pd.DataFrame]
    notes: list[str]
    _title: str
    _facts: dict[str, str]
    _sections: list[Section]

    def __repr__(self) -> str:
        indent = max(map(len, self._facts)) + 2
        lines = [self._title, "=" * len(self._title)]
        lines += [_wrap(value, f"{name}:".ljust(indent)) for name, value in self._facts.items()]
        for section in self._sections:
            grid = section.grid
            widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
            formats = [
                f"{'>' if a == 'r' else '<'}{w}" for a, w in zip(section.alignments, widths, strict=True)
            ]
            lines += ["", section.title, *("  ".join(map(format, row, formats)).rstrip() for row in grid)]
            lines += [_wrap(section.footnote, "")] if section.footnote else []
        lines += ["", "Notes", *(_wrap(note, "- ") for note in self.notes)] if self.notes else []
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def text(value: str) -> str:
            return html.escape(value).replace("$", "<span>&#36;</span>")  # or MathJax would pair dollars

        def row(cells: list[str], alignments: str, tag: str) -> str:
            sides = ("right" if alignment == "r" else "left" for alignment in alignments)
            pairs = zip(cells, sides, strict=True)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:{s}">{text(c)}</{tag}>' for c, s in pairs)
                + "</tr>"
            )

        parts = [
            f"<h4>{text(self._title)}</h4><table>",
            *(row([*fact], "ll", "td") for fact in self._facts.items()),
        ]
        parts.append("</table>")
        for section in self._sections:
            header, *body = section.grid
            parts += [f"<h5>{text(section.title)}</h5><table><thead>", row(header, section.alignments, "th")]
            parts += [
                "</thead><tbody>",
                *(row(cells, section.alignments, "td") for cells in body),
                "</tbody></table>",
            ]
            parts += [f"<p><small>{text(section.footnote)}</small></p>"] if section.footnote else []
        if self.notes:
            parts += ["<h5>Notes</h5><ul>", *(f"<li>{text(note)}</li>" for note in self.notes), "</ul>"]
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def to_latex(self) -> str:
        """The summary as LaTeX for a document's body. It needs no package."""

        def text(value: str) -> str:
            return "".join(LATEX_ESCAPES.get(character, character) for character in value)

        def tabular(rows: list[list[str]], alignments: str, headed: bool) -> str:
            # The braces keep a label that starts with [ or * from being read as an argument of \\.
            lines = ["{}" + " & ".join(map(text, row)) + r" \\" for row in rows]
            body = [lines[0], r"\hline", *lines[1:]] if headed else lines
            return "\n".join(
                [rf"\begin{{tabular}}{{{alignments}}}", r"\hline", *body, r"\hline", r"\end{tabular}"]
            )

        def heading(title: str) -> str:
            return rf"\medskip\noindent\textbf{{{text(title)}}}\nopagebreak"

        facts = tabular([[*fact] for fact in self._facts.items()], r"lp{0.7\linewidth}", headed=False)
        parts = [heading(self._title), r"\noindent" + facts]
        for section in self._sections:
            parts += [
                heading(section.title),
                r"\noindent" + tabular(section.grid, section.alignments, headed=True),
            ]
            parts += [rf"\noindent{{\footnotesize {text(section.footnote)}}}"] if section.footnote else []
        if self.notes:
            items = "\n".join(rf"\item {{}}{text(note)}" for note in self.notes)
            parts += [heading("Notes"), f"\\begin{{itemize}}\n{items}\n\\end{{itemize}}"]
        return "\n\n".join(parts) + "\n"


def _wrap(text: str, first: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
    )


def number(value: float, decimals: int = 4) -> str:
    """With fixed decimals where they show two digits or more, and in scientific notation elsewhere."""
    if np.isnan(value):
        return ""
    readable = value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e7
    return f"{value:.{decimals}f}" if readable else f"{value:.2e}"
