# %% [markdown]
# # Joint extremes
#
# **How often are a flight's departure and its arrival both very late, and how sure can we be?**
#
# The chance of two rare events together depends on the copula, which joins the margins. We ask two
# textbook copulas and the default, and compare with the flights' own counts.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mctmstat import datasets, mctm, plots

delays = datasets.flights()[["dep_delay", "arr_delay"]].dropna()
formula = "dep_delay + arr_delay ~ 1"
fits = {copula: mctm(formula, delays, copula=copula) for copula in ["gaussian", "t"]}
fits["default"] = mctm(formula, delays)

minutes = np.array([15, 30, 60, 120, 180, 240, 300])
corners = pd.DataFrame({"dep_delay": minutes, "arr_delay": minutes}, index=minutes)
shares = pd.DataFrame({copula: fit.sf(corners) for copula, fit in fits.items()})
observed = pd.Series([(delays > limit).all(axis=1).mean() for limit in minutes], minutes)

ax = shares.plot(logy=True, xlabel="minutes late", ylabel="share of flights with both delays longer")
ax.plot(observed, "ko", label="observed")
ax.legend()
print(shares.assign(observed=observed).round(4))
plt.show()

# %% [markdown]
# The Gaussian copula gives less than half of the true share at an hour, and less still further out: under
# it, extremes become independent. The t copula keeps them together, but equally in every corner. Flights are
# not like that. Early ones are loosely related and late ones almost equal, and the compromise bends the
# margins too. Only the default follows the data.
#
# ## Why it can
#
# It has found that the rows contradict a Gaussian copula, and taken a flexible one. Each margin is fitted
# alone. Their normal scores are then a mixture of Gaussians, each with its own place and correlation, and the
# data chooses their number. So the density can be round among the punctual flights, and a thin
# ridge among the late ones.

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharex=True, sharey=True, layout="constrained")
for ax, (copula, fit) in zip(axes, fits.items(), strict=True):
    plots.contours(fit, ax=ax)
    ax.set(title=copula, xlim=(-25, 120), ylim=(-60, 140))
plt.show()

# %% [markdown]
# You need not know the truth to see which copula fails. The summary counts the rows in each joint tail.
# "high, high" at 0.05 is the share of flights with both delays among the longest 5%.

# %%
tails = {copula: fit.summary().tables["tails"].set_index(["corner", "tail"]) for copula, fit in fits.items()}
print(pd.concat(tails)[["observed", "fitted", "poor"]].sort_index().round(4))

# %% [markdown]
# A wrong copula also gets the rank correlation wrong, with an interval that is narrow all the same.
# The intervals would warn that neighbouring flights are alike, which we come to below.

# %%
warnings.filterwarnings("ignore", "In row order")
print(f"observed: {delays.corr('spearman').iloc[0, 1]:.3f}")
print(pd.concat({copula: fit.conf_int("spearman") for copula, fit in fits.items()}).round(3))

# %% [markdown]
# ## Intervals
#
# The components mean nothing one by one, so ask for intervals of what the distribution says. The delta method
# needs no refits. The bootstrap runs on a calibrated coreset of 500 flights, with the precision of them all.

# %%
default = fits["default"]


def both_late(distribution):
    return distribution.sf(corners.loc[[60, 180]])


boot = default.bootstrap(1000, k=500, seed=1)
print(pd.concat({"delta": default.conf_int(both_late), "bootstrap": boot.conf_int(both_late)}).round(4))

# %% [markdown]
# These take the flights as independent. But a storm delays a whole day's flights, so for a statement about
# other days the unit is the day, and the intervals are five to eight times as wide.

# %%
flights = datasets.flights().assign(date=lambda table: 100 * table["month"].astype(int) + table["day"])
by_day = mctm(formula, flights, cluster="date")
print(by_day.conf_int(both_late).round(4))

# %% [markdown]
# ## Given a late departure
#
# The same fit answers conditional questions. A flight that leaves two hours late arrives about as late, give
# or take half an hour. The Gaussian copula expects it to make up much of the time.

# %%
levels = [0.1, 0.5, 0.9]
quantiles = {
    name: fit.given("dep_delay").quantile(levels, {"dep_delay": 120}).iloc[0] for name, fit in fits.items()
}
quantiles["observed"] = delays.query("115 <= dep_delay <= 125")["arr_delay"].quantile(levels)
print(pd.DataFrame(quantiles).round())

# %% [markdown]
# A mixture interpolates well, but it has no tail dependence: far beyond the data, one Gaussian component is
# all that is left. For events rarer than any that you have seen, the t copula's assumption may be the safer.
#
# ## Exercises
#
# 1. On every 20th flight, fit `copula="flexible"` with `components=2`, `4` and `8`. How near does the
#    chance at an hour come to the observed share?
# 2. On the same flights, let the weights of `copula="mixture"` depend on the time of day with
#    `dependence="hour"`. Plot the chance that both delays exceed an hour against `hour`.
# 3. Draw `datasets.simulate("t_copula", 3000, seed=1)`. Which copula does the default take, and what
#    is its `conf_int("tail")`?
#
# The [solutions](solutions/09_joint_extremes.py) work through each exercise.
