# %% [markdown]
# # Tail quantiles in an A/B test
#
# **Is the new version faster, also for the slowest visits?**
#
# These 400,000 page loads are simulated. Version B saves 6% on every load, but stalls more often on phones.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mctmstat import mctm, plots

rng = np.random.default_rng(1)
n = 400_000
visits = pd.DataFrame({"version": rng.choice(["A", "B"], n), "device": rng.choice(["desk", "phone"], n)})
visits["kilobytes"] = rng.lognormal(6, 0.8, n)
is_b, is_phone = visits["version"] == "B", visits["device"] == "phone"
usual = 8 * np.sqrt(visits["kilobytes"]) * (1 + is_phone / 2) * rng.lognormal(0, 0.2, n)
stalls = rng.random(n) < 0.01 + 0.02 * (is_b & is_phone)
visits["ms"] = usual * (1 - 0.06 * is_b) + stalls * rng.exponential(900, n)
fit = mctm("ms ~ version + device + log(kilobytes)", visits)
print(fit.conf_int().filter(like="version", axis=0).round(3))

# %% [markdown]
# The shift is negative, so the model says that B is faster at every quantile. A shift can say nothing else.
# `contrast` corrects the model by each version's own residuals, and so can disagree with it:

# %%
q = [0.5, 0.9, 0.99, 0.999]
table = fit.contrast("version", quantiles=q)
raw = visits.groupby("version")["ms"].quantile(q).unstack().diff().iloc[1]
print(table.assign(raw=raw.to_numpy()).round(1).to_string())

# %% [markdown]
# B is faster in the middle, and much slower in the tail, as the raw rows say too. Since visits were assigned
# at random, these intervals hold although the model is wrong.
#
# ## Where does it happen?
#
# Ratios put all the quantiles on one axis. With eight comparisons, let them hold together.

# %%
ratios = fit.contrast("version", quantiles=q, by="device", kind="ratio", simultaneous=True)
plots.forest(ratios)
plt.show()

# %% [markdown]
# The harm is all on phones. A promise such as "under one second" is an event:

# %%
print(fit.contrast("version", "ms > 1000", by="device").round(4).to_string())

# %% [markdown]
# ## Exercises
#
# 1. For which quantiles do the covariates narrow the interval? Compare with `ms ~ version`.
# 2. Take the 99% quantile's contrast from an `l2hull` coreset of 2,000 rows, and again with `data=visits`.
#
# The [solutions](solutions/13_ab_test.py) work through each exercise.
