"""Colours, axes and labels that all plots share. matplotlib is imported only when one is drawn."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from mctmstat.core.arrays import Array
from mctmstat.core.errors import MctmError

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "black", "#8C6D31")

GREY = "#9A9A9A"
DATA = "data"  # the label of a plot's dots
PLAIN = {"parse_math": False}  # a $ in a column's name is only a $
UNNAMED = r"|_child\d+|_container\d+|_nolegend_"  # as matplotlib labels what has no label
CHARACTERS_PER_INCH = 13
LEAST_LINE = 12  # characters


def one_axes(ax: Any, size: tuple[float, float] = (5.6, 4.0)) -> Any:
    """The given axes, or new ones in a figure of `size` inches."""
    return several_axes(ax, 1, size=size)[0]


def several_axes(ax: Any, count: int, columns: int = 4, size: tuple[float, float] = (3.4, 2.9)) -> Any:
    """An array of axes, of shape (count,): the given ones, or a new grid with panels of `size` inches."""
    import matplotlib.pyplot as plt

    if ax is not None:
        if np.size(ax) != count:
            raise MctmError(f"This plot needs {count} axes, and ax has {np.size(ax)}.")
        return np.ravel(ax)

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width, height = size
    figure_size = (width * columns, height * rows)
    _, grid = plt.subplots(rows, columns, figsize=figure_size, layout="constrained", squeeze=False)
    panels = grid.ravel()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def label(ax: Any, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    """Set those of the axis labels and the title that are given, in lines that fit the panel."""
    box = ax.get_position(original=True)
    width, height = box.size * ax.figure.bbox.size / ax.figure.dpi  # in inches
    if x is not None:
        ax.set_xlabel(_wrapped(x, width), **PLAIN)
    if y is not None:
        ax.set_ylabel(_wrapped(y, height), **PLAIN)
    if title:
        ax.set_title(_wrapped(title, width), fontsize="medium", **PLAIN)


def _wrapped(text: str, inches: float) -> str:
    width = max(round(CHARACTERS_PER_INCH * inches), LEAST_LINE)
    bound = text.replace(" = ", "\0=\0")  # a value stays with its name
    return textwrap.fill(bound, width, break_on_hyphens=False).replace("\0", " ")


def log_scale(axis: Any) -> None:
    """Make an axis logarithmic, with a few plain numbers as its ticks."""
    from matplotlib import ticker

    from mctmstat.plots.log_ticks import LogTicks

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(LogTicks())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def show_range(axis: Any, low: float, high: float) -> None:
    """Set an axis's limits, but keep in view what an earlier plot on it, or on a shared axis, has shown."""
    name = axis.axis_name
    panels = getattr(axis.axes, f"get_shared_{name}_axes")().get_siblings(axis.axes)
    labels = [drawn.get_label() for panel in panels for drawn in panel.collections]
    if labels.count(DATA) > 1:
        ends = [low, high, *axis.get_view_interval()]
        low, high = min(ends), max(ends)
    axis.axes.set(**{f"{name}lim": (low, high)})


def padded_range(axis: Any, values: Array) -> tuple[float, float]:
    """The range of those values that the axis can show, with a little room at both ends."""
    scale = axis.get_transform()
    values = values[np.isfinite(values)]
    if axis.get_scale() == "log":
        values = values[values > 0]
    low, high = scale.transform([values.min(), values.max()])
    room = (high - low) / 20
    start, stop = scale.inverted().transform([low - room, high + room])
    return start, stop


def name_ticks(axis: Any, names: Sequence[Any] | None, **options: Any) -> None:
    """Put named ticks at 0, 1, ... A continuous variable has no names, and keeps its ticks."""
    if names is not None:
        texts = [str(name) for name in names]
        axis.set_ticks(range(len(names)), texts, **PLAIN, **options)


def band(ax: Any, x: Any, lower: Any, upper: Any, colour: str, alpha: float = 0.2, label: str = "") -> None:
    """Shade the area between two curves."""
    ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0, label=label)


def legend(ax: Any, **options: Any) -> None:
    """A legend whose labels are plain text. matplotlib would leave out any that starts with _."""
    kinds = {*ax.lines, *ax.patches, *ax.collections}
    drawn = [artist for artist in ax.get_children() if artist in kinds]  # in the order of drawing
    named = [
        artist for artist in (*drawn, *ax.containers) if not re.fullmatch(UNNAMED, artist.get_label() or "")
    ]
    handles = options.pop("handles", named)
    box = ax.legend(
        handles, [" "] * len(handles), fontsize="small", framealpha=0.85, edgecolor="none", **options
    )
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **PLAIN)
    box.get_title().set(**PLAIN)
