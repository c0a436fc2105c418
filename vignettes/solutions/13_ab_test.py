# %% [markdown]
# # Solutions: tail quantiles in an A/B test
#
# These answer the exercises of [Tail quantiles in an A/B test](../13_ab_test.py).
# The first cell sets up what they need.

# %%
import numpy as np
import pandas as pd

from mctmstat import mctm

rng = np.random.default_rng(1)
n = 400_000
visits = pd.DataFrame({"version": rng.choice(["A", "B"], n), "device": rng.choice(["desk", "phone"], n)})
visits["kilobytes"] = rng.lognormal(6, 0.8, n)
is_b, is_phone = visits["version"] == "B", visits["device"] == "phone"
usual = 8 * np.sqrt(visits["kilobytes"]) * (1 + is_phone / 2) * rng.lognormal(0, 0.2, n)
stalls = rng.random(n) < 0.01 + 0.02 * (is_b & is_phone)
visits["ms"] = usual * (1 - 0.06 * is_b) + stalls * rng.exponential(900, n)
fit = mctm("ms ~ version + device + log(kilobytes)", visits)

# %% [markdown]
# ## Exercise 1
#
# For which quantiles do the covariates narrow the interval? Compare with `ms ~ version`.

# %%
fits = {"adjusted": fit, "raw": mctm("ms ~ version", visits)}
errors = {name: own.contrast("version", quantiles=[0.5, 0.999])["std_error"] for name, own in fits.items()}
print(pd.DataFrame(errors).round(2))

# %% [markdown]
# They help at the median. The far tail is made of stalls, which the page's size does not predict.

# %% [markdown]
# ## Exercise 2
#
# Take the 99% quantile's contrast from an `l2hull` coreset of 2,000 rows, and again with `data=visits`.

# %%
small = mctm("ms ~ version + device + log(kilobytes)", visits, coreset="l2hull", k=2000, seed=1)
tables = [small.contrast("version", quantiles=0.99, data=data) for data in (None, visits)]
print(pd.concat(tables, keys=["coreset", "all rows"])[["estimate", "lower", "upper"]].round())

# %% [markdown]
# On its own rows the interval includes the coreset's error. With all the residuals, a rough fit is enough.
