"""A smooth surface, as a map."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial

from mctmstat.core.arrays import Array
from mctmstat.plots.style import PLAIN

GRID = 60
TOO_FAR = 0.06  # from any row, in the sides of the map. Beyond, it stays blank
MOST_DOTS = 1500

Band = Callable[[dict[str, Array]], tuple[Array, Array, Array]]  # at points: the estimate, and its two ends


def draw_map(ax: Any, points: pd.DataFrame, band: Band, meaning: str) -> None:
    """Colours for the surface near the rows' `points`. Lines enclose where its band leaves out zero."""
    rows = points.to_numpy(float)
    sides = np.ptp(rows, axis=0)
    x, z = np.meshgrid(*np.linspace(rows.min(axis=0), rows.max(axis=0), GRID).T)
    tree = spatial.KDTree(np.unique(rows, axis=0) / sides)
    spacing = np.median(tree.query(tree.data, 2)[0][:, 1])  # which is wide on a designed grid
    is_near = tree.query(np.stack([x, z], axis=-1) / sides)[0] <= max(TOO_FAR, spacing)

    estimate, lower, upper = surfaces = np.full((3, GRID, GRID), np.nan)
    surfaces[:, is_near] = band(dict(zip(points, (x[is_near], z[is_near]), strict=True)))
    reach = np.nanmax(np.abs(estimate))
    filled = ax.contourf(x, z, estimate, 14, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(filled, ax=ax).set_label(meaning, **PLAIN)
    for end, style in ((lower, "solid"), (upper, "dashed")):
        if np.nanmin(end) < 0 < np.nanmax(end):
            ax.contour(x, z, end, [0], colors="black", linewidths=0.8, linestyles=style)
    shown = rows[:: -(-len(rows) // MOST_DOTS)]
    ax.plot(*shown.T, ".", color="black", markersize=1.5, alpha=0.3)
