# %% [markdown]
# # A trial with dropouts
#
# **By how many points does the treatment lower pain?**
#
# This trial is simulated, so that we can see what the dropouts hide. It measures pain after 4 and 12 weeks,
# where 0 is none, and sleep in three grades. Patients in much pain at week 4 tend to leave.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mctmstat import mctm, plots

rng = np.random.default_rng(3)
n = 400
treated = rng.random(n) < 0.5
severity, lasting, early, late, own = rng.normal(size=(5, n))
state = 0.8 * severity + 0.6 * lasting - 0.5 * treated
full = pd.DataFrame({"arm": np.where(treated, "treated", "control"), "baseline": 40 + 12 * severity})
full["pain_4"] = (30 + 15 * state + 6 * early).clip(0)
full["pain_12"] = (24 + 17 * state + 8 * late).clip(0)
full["sleep"] = pd.cut(own - state, [-9, -0.7, 0.7, 9], labels=["poor", "fair", "good"])

drops_out = rng.random(n) < 1 / (1 + np.exp((42 - full["pain_4"]) / 5))
trial = full.assign(pain_12=full["pain_12"].mask(drops_out))
print(drops_out.groupby(trial["arm"]).mean().round(2))

# %% [markdown]
# More leave the control arm. Those who stay are its milder cases, and that hides part of the effect:

# %%
means = {"everyone": full.groupby("arm")["pain_12"].mean(), "stayers": trial.groupby("arm")["pain_12"].mean()}
print(pd.DataFrame(means).diff().iloc[1].round(1))

# %% [markdown]
# ## One model for all the endpoints
#
# Fit them together, so that a dropout's pain at week 4 and sleep tell what week 12 would have been.
# `contrast` compares the arms in points, and for sleep in the shares that reach each grade. With
# `simultaneous=True` the four intervals hold together, and the p-values allow for the four looks.

# %%
fit = mctm("pain_4 + pain_12 + sleep ~ arm + baseline", trial)
effects = fit.contrast("arm", simultaneous=True)
print(effects.round(3).to_string())

# %% [markdown]
# The interval for week 12 holds the difference that everyone would have shown. That rests on one assumption,
# which no data can check: whether a patient leaves depends only on what was measured.
#
# ## Other ways to say it
#
# Any expression of the responses is an outcome. A ratio of two events' probabilities is a relative risk.

# %%
events = ["pain_12 == 0", "pain_12 <= 20", "pain_12 <= 20 & sleep == 'good'"]
risks = fit.contrast("arm", events, kind="ratio")
print(risks.round(2).to_string())
plots.forest(risks)
plt.show()

# %% [markdown]
# The rarer an event, the wider its interval. Superiority needs no threshold: it is the chance that a treated
# patient has more pain than an untreated one.

# %%
print(fit.contrast("arm", "pain_12", kind="superiority").round(2).to_string())

# %% [markdown]
# ## For other software
#
# `impute` fills the gaps 20 times. The imputations differ by as much as the gaps leave open.

# %%
imputed = fit.impute(seed=1)
by_arm = imputed.groupby(["imputation", "arm"])["pain_12"].mean().unstack()
print((by_arm["treated"] - by_arm["control"]).agg(["mean", "std"]).round(2))

# %% [markdown]
# ## Exercises
#
# 1. Leave `baseline` out of the formula. How much wider is the interval for week 4?
# 2. Does the effect grow from week 4 to week 12?
# 3. Compare the arms' 90% quantiles of pain at week 4 with their 10% quantiles.
#
# The [solutions](solutions/12_clinical_trial.py) work through each exercise.
