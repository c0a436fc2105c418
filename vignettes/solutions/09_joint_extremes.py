# %% [markdown]
# # Solutions: joint extremes
#
# These answer the exercises of [Joint extremes](../09_joint_extremes.py). The first cell sets up what they
# need.

# %%
import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import datasets, mctm

flights = datasets.flights().dropna(subset=["dep_delay", "arr_delay"])[::20]
formula, late = "dep_delay + arr_delay ~ 1", {"dep_delay": 60, "arr_delay": 60}
both_late = (flights["dep_delay"] > 60) & (flights["arr_delay"] > 60)

# %% [markdown]
# ## Exercise 1
#
# On every 20th flight, fit `copula="flexible"` with `components=2`, `4` and `8`. How near does the chance at
# an hour come to the observed share?

# %%
print(f"observed: {both_late.mean():.4f}")
for components in [2, 4, 8]:
    fit = mctm(formula, flights, copula="flexible", components=components)
    print(f"{components} components: {fit.sf(late)[0]:.4f}, AIC {fit.aic:,.0f}")

# %% [markdown]
# Two components already come within a tenth of the observed share, where the Gaussian copula gives half of
# it. Four come within 1%. The AIC falls with each step, by less and less.
#
# ## Exercise 2
#
# On the same flights, let the weights of `copula="mixture"` depend on the time of day with
# `dependence="hour"`. Plot the chance that both delays exceed an hour against `hour`.

# %%
fit = mctm(formula, flights, copula="mixture", components=4, dependence="hour")
hours = pd.DataFrame({"hour": range(5, 24), **late})
figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.plot(hours["hour"], fit.sf(hours), label="fitted")
ax.plot(both_late.groupby(flights["hour"]).mean(), "ko", label="observed")
ax.set(xticks=range(6, 24, 3), xlabel="hour of departure", ylabel="share with both delays over an hour")
ax.legend()
plt.show()

# %% [markdown]
# Delays build up during the day. The chance rises from about 2% in the early morning to about 15% late in
# the evening. The fit misses the last hour, which has few flights: a straight line in `hour` cannot turn
# down again.
#
# ## Exercise 3
#
# Draw `datasets.simulate("t_copula", 3000, seed=1)`. Which copula does the default take, and what is its
# `conf_int("tail")`?

# %%
fit = mctm("y1 + y2 ~ 1", datasets.simulate("t_copula", 3000, seed=1))
print(fit.summary().tables["model"].loc["Dependence", "value"])
print(fit.conf_int("tail").round(3))

# %% [markdown]
# It finds the t copula, which needs far fewer parameters than a mixture that could imitate it.
#
# The *tail dependence* is the chance that one response is extreme given that the other is, in the limit.
# Its interval holds the true value, 0.448.
