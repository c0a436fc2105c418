"""A table with a known truth for every kind of term and response, and models that use them."""

import numpy as np
import pandas as pd

MODELS = {
    "smooths": ("y1 + y2 ~ s(x, k=8) + g", {"dependence": "s(u, k=6)"}),
    "smooth_by": (["y1 ~ s(x, by=g, k=6)", "y2 ~ s(u, period=1, k=6)"], {"scale": {"y2": "s(x, k=5)"}}),
    "location_scale": ("y1 + y2 ~ x + g", {"scale": "u", "scale_shift": True}),
    "offset": (["y1 ~ g + offset(sin(6 * x))", "y2 ~ x"], {}),
    "count": ("Count(visits) + y2 ~ x + offset(u / 2)", {}),
    "entry": ("Surv(entry, exit, event) + y2 ~ x", {"warp": {"exit": "log"}}),
}


def rows(count, seed=0):
    """Scores with a correlation of 0.5, and responses from them. Only rows that pass their entry are kept."""
    rng = np.random.default_rng(seed)
    x, u = rng.random((2, 2 * count))
    g = rng.choice(["a", "b"], 2 * count)
    z = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 2 * count).T
    time = np.exp((z[0] + x) / 2)
    entry = rng.uniform(-0.5, 1.5, 2 * count).clip(0)
    end = entry + rng.exponential(5, 2 * count)
    table = pd.DataFrame(
        {
            "y1": z[0] + np.sin(6 * x) + 0.5 * (g == "b"),
            "y2": z[1] + x,
            "visits": np.ceil(np.expm1((z[0] + x + u / 2 + 1) / 1.5)).clip(0),
            "entry": entry,
            "exit": np.minimum(time, end),
            "event": time <= end,
            "x": x,
            "u": u,
            "g": g,
            "w": rng.integers(1, 4, 2 * count),
        }
    )
    return table[time > entry].head(count).reset_index(drop=True)
