# %% [markdown]
# # Repeated measures
#
# **How fast does the disease progress, and what should this patient expect?**
#
# In this simulated study 120 patients come once a year, for a skewed blood marker and a walking test. Each
# has a level of their own in both. The sickest stop coming.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mctmstat import mctm, plots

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
print(seen.groupby("year")["marker"].agg(["size", "median"]).round(1).T)

# %% [markdown]
# The median barely rises, because those in whom it rose have left.
#
# ## A level for each patient
#
# `(1 | id)` gives each patient a *random intercept* in each response. A trend is then learnt within patients,
# so it does not depend on who has left. `cluster="id"` mends only the standard errors.

# %%
fit = mctm("marker + walk ~ year * treated + (1 | id)", seen)
clustered = mctm("marker + walk ~ year * treated", seen, cluster="id")
years = {"year": [0, 5], "treated": False}
medians = {
    "random intercepts": fit.marginal("marker").quantile(0.5, years)[0.5],
    "clusters": clustered.marginal("marker").quantile(0.5, years)[0.5],
    "truth": 10 * np.exp(0.35 * np.array([0, 5]) / 3),
}
print(pd.DataFrame(medians).set_axis(years["year"]).round(1))

# %% [markdown]
# The summary gives the intercepts' standard deviations, as multiples of that within a patient. They were
# simulated as 1.41 and 1, with the correlation -0.49: a patient with a high marker walks less far.

# %%
print(fit.summary().tables["groups"].round(2))

# %% [markdown]
# ## This patient, and the next
#
# With an `id` that the fit has seen, a prediction is for that patient. Without one it is for a new patient,
# and much wider.

# %%
_, axes = plt.subplots(1, 2, figsize=(10, 4), sharex=True, sharey=True, layout="constrained")
patient = seen.query("not treated and year == 5")["id"].iloc[0]
plots.quantile_curves(fit, "marker", "year", at={"treated": False, "id": patient}, ax=axes[0])
plots.quantile_curves(fit, "marker", "year", at={"treated": False}, ax=axes[1])
plt.show()

# %% [markdown]
# On the right the curves climb away from the dots. They describe all patients, and the dots only those
# who came.
#
# A patient's intercepts are drawn towards zero, the more so the fewer their visits. An interval for a patient
# includes what is still unknown about them.

# %%
next_visit = {"id": patient, "treated": False, "year": 6}
print(fit.random_effects.loc[patient].round(2))
print(fit.conf_int(lambda d: d.marginal("marker").quantile(0.5, next_visit)).round(1))

# %% [markdown]
# ## Exercises
#
# 1. Does the treatment slow the marker's rise? The truth is a shift of -0.15 a year.
# 2. What is the chance that a new, untreated patient's marker is above 20 in year 3?
# 3. Do some patients vary more from visit to visit than others? Put `(1 | id)` in `scale`, and use `anova`.
#
# The [solutions](solutions/14_repeated_measures.py) work through each exercise.
