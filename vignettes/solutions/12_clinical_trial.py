# %% [markdown]
# # Solutions: a trial with dropouts
#
# These answer the exercises of [A trial with dropouts](../12_clinical_trial.py).
# The first cell sets up what they need.

# %%
import numpy as np
import pandas as pd

from mctmstat import mctm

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
fit = mctm("pain_4 + pain_12 + sleep ~ arm + baseline", trial)

# %% [markdown]
# ## Exercise 1
#
# Leave `baseline` out of the formula. How much wider is the interval for week 4?

# %%
tables = [own.contrast("arm", "pain_4") for own in (fit, mctm("pain_4 ~ arm", trial))]
print(pd.concat(tables, keys=["adjusted", "raw"])[["estimate", "lower", "upper"]].round(1))

# %% [markdown]
# The raw interval is Welch's. The baseline explains much of the pain, so adjusting for it narrows that.

# %% [markdown]
# ## Exercise 2
#
# Does the effect grow from week 4 to week 12?

# %%
print(fit.contrast("arm", "pain_12 - pain_4").round(2).to_string())

# %% [markdown]
# The interval holds zero, so the trial cannot tell.

# %% [markdown]
# ## Exercise 3
#
# Compare the arms' 90% quantiles of pain at week 4 with their 10% quantiles.

# %%
print(fit.contrast("arm", "pain_4", quantiles=[0.1, 0.9]).round(1).to_string())

# %% [markdown]
# Both are lower under treatment. Tail quantiles have much wider intervals than the mean.
