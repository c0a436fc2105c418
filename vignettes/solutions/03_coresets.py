# %% [markdown]
# # Solutions: coresets
#
# These answer the exercises of [Coresets](../03_coresets.py). The first cell sets up what they need. To be
# quick, it takes every eighth flight.

# %%
import warnings

import pandas as pd

from mctmstat import build_coreset, compare_coresets, datasets, mctm

warnings.filterwarnings("ignore", "In row order")  # the intervals here take the flights as independent
flights, formula = datasets.flights()[::8], "dep_delay + arr_delay ~ 1"

# %% [markdown]
# ## Exercise 1
#
# Compare `"uniform"` and `"l2hull"` with the margins of the method's paper, `warp=None, support="range"`.
# Why does uniform sampling fall so far behind?

# %%
margins = {"plain": {}, "paper": {"warp": None, "support": "range"}}
losses = {}
for name, options in margins.items():
    comparison = compare_coresets(
        formula, flights, ["uniform", "l2hull"], [100, 1000], repeats=8, seed=1, adapt=False, **options
    )
    losses[name] = comparison.pivot_table("excess_per_row", "method", "k", aggfunc="median")
print(pd.concat(losses).round(3))

# %% [markdown]
# With the paper's margins, the uniform sample loses hundreds or thousands of times as much as `"l2hull"`.
# The polynomial now spans the whole range of the delays, and nearly all flights lie in a small part of it.
# A uniform sample has no rows in the rest, so nothing holds the curve there. Leverage and the hull find
# those rows. The plain margins pull in the long delays, which leaves little for them to mend.
#
# ## Exercise 2
#
# Compare `coreset.weights.sum()` with `coreset.nobs` for several seeds.

# %%
for seed in range(5):
    coreset = build_coreset(formula, flights, "l2hull", k=1000, seed=seed)
    print(f"seed {seed}: the weights add up to {coreset.weights.sum():,.0f}, for {coreset.nobs:,} rows")

# %% [markdown]
# A drawn row's weight is the inverse of its expected count. So the weights add up to the number of rows on
# average, but not in each coreset. Here they are within about 7% of it.
#
# ## Exercise 3
#
# What is the least `k` for `"calibrated"` under `adapt=False`? Ask for less and read the error.

# %%
plain = mctm(formula, flights, adapt=False)
print(len(plain.params), "parameters")
try:
    build_coreset(formula, flights, "calibrated", k=10, seed=1, adapt=False)
except ValueError as error:
    print(error)
smallest = mctm(formula, flights, adapt=False, coreset="calibrated", k=16, seed=1)
print(pd.concat({"16 rows": smallest.conf_int("correlation"), "all": plain.conf_int("correlation")}).round(4))

# %% [markdown]
# The weights must match one score for each parameter, and the number of rows. That makes 16 equations, and
# so 16 rows. Those give the estimate of all rows. They give its interval too, because the coreset stores
# the full data's covariance. For a bootstrap, keep `k` at 500 or more.
