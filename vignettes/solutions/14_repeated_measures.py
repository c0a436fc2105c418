# %% [markdown]
# # Solutions: repeated measures
#
# These answer the exercises of [Repeated measures](../14_repeated_measures.py).
# The first cell sets up what they need.

# %%
import numpy as np
import pandas as pd

from mctmstat import anova, mctm

rng = np.random.default_rng(0)
patients = pd.DataFrame({"id": range(120), "treated": rng.random(120) < 0.5})
patients[["own_level", "own_pace"]] = rng.multivariate_normal([0, 0], [[2.0, -0.7], [-0.7, 1.0]], 120)
visits = patients.merge(pd.DataFrame({"year": range(6)}), how="cross")
noise = rng.normal(size=(2, len(visits)))
h = visits["own_level"] + (0.35 - 0.15 * visits["treated"]) * visits["year"] + noise[0]
visits["marker"] = 10 * np.exp(h / 3)
visits["walk"] = 400 + 40 * (visits["own_pace"] - 0.2 * visits["year"] + noise[1])

# A patient whose marker has passed 20 does not come back.
has_left = visits.groupby("id")["marker"].transform(lambda own: (own.shift() > 20).cummax())
seen = visits.loc[~has_left, ["id", "treated", "year", "marker", "walk"]]
fit = mctm("marker + walk ~ year * treated + (1 | id)", seen)

# %% [markdown]
# ## Exercise 1
#
# Does the treatment slow the marker's rise? The truth is a shift of -0.15 a year.

# %%
print(fit.conf_int().filter(like="year:treated", axis=0).round(2))

# %% [markdown]
# The patients are the units of these intervals. The walk's interval holds zero, as it should.

# %% [markdown]
# ## Exercise 2
#
# What is the chance that a new, untreated patient's marker is above 20 in year 3?

# %%
print(fit.conf_int(lambda d: d.marginal("marker").sf({"marker": 20, "year": 3, "treated": False})).round(2))

# %% [markdown]
# The truth is 0.28.

# %% [markdown]
# ## Exercise 3
#
# Do some patients vary more from visit to visit than others? Put `(1 | id)` in `scale`, and use `anova`.

# %%
formula = "marker ~ year * treated + (1 | id)"
print(anova(mctm(formula, seen), mctm(formula, seen, scale="(1 | id)")).round(2).iloc[:, 1:])

# %% [markdown]
# There is no sign of it, and none was simulated.
