"""Colours, axes and labels that all plots share. matplotlib is imported only when one is drawn."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from mctmstat.common.errors import MctmError

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#9A9A9A"
PLAIN = {"parse_math": False}  # a $ in a column's name is only a $


def one_axes(ax: Any, size: tuple[float, float] = (5.6, 4.0)) -> Any:
    import matplotlib.pyplot as plt

    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return several_axes(ax, 1)[0]


def several_axes(ax: Any, count: int, columns: int = 4, size: tuple[float, float] = (3.4, 2.9)) -> Any:
    """A flat array of axes: the given ones, or a new grid."""
    import matplotlib.pyplot as plt

    if ax is not None:
        if np.size(ax) != count:
            raise MctmError(f"This plot needs {count} axes, and ax has {np.size(ax)}.")
        return np.ravel(ax)
    columns = min(columns, count)
    rows = -(-count // columns)
    grid = plt.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", squeeze=False
    )[1].ravel()
    for own in grid:
        own.spines[["top", "right"]].set_visible(False)
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def label(ax: Any, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if text is not None:
            setter(text, **PLAIN)
    if title:
        ax.set_title(textwrap.fill(title, 60), fontsize="medium", **PLAIN)


def name_ticks(axis: Any, names: Sequence[Any] | None, **options: Any) -> None:
    """Names at the places 0, 1, ...; nothing for a continuous variable."""
    if names is not None:
        axis.set_ticks(range(len(names)), [str(name) for name in names], **PLAIN, **options)


def legend(ax: Any, **options: Any) -> None:
    ax.legend(fontsize="small", framealpha=0.85, edgecolor="none", **options)
