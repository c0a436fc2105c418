# %% [markdown]
# # Bootstrap intervals at scale
#
# **How precisely do 327,000 flights tell the rank correlation of their delays, and can we find out in
# seconds?**
#
# The bootstrap gives every row a random weight, refits, and repeats that a thousand times. On all rows it
# is slow. On a coreset it is fast, but there is a trap.
#
# ## The trap
#
# A coreset's weights add up to $n$. Hand them to any software as frequencies, and it believes that it has
# seen $n$ rows. But the estimate came from $k$ of them, and is off by about $1/\sqrt{k}$.
#
# We draw six coresets, and make an interval for Spearman's rank correlation in three ways. The intervals
# would warn that neighbouring flights are alike. We come to that below, and silence it until then.

# %%
import time
import warnings

import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import build_coreset, datasets, mctm

warnings.filterwarnings("ignore", "In row order")
flights, formula = datasets.flights().dropna(), "dep_delay + arr_delay ~ 1"
full = mctm(formula, flights)
target = full.correlation(kind="spearman").iloc[0, 1]

intervals = {"weights as frequencies": [], "l2hull": [], "calibrated": []}
for seed in range(6):
    coreset = build_coreset(formula, flights, "l2hull", k=500, seed=seed)
    naive = mctm(formula, coreset.data, weights=coreset.weights, weight_type="frequency")  # the trap
    intervals["weights as frequencies"].append(naive.conf_int("spearman"))
    intervals["l2hull"].append(mctm(formula, coreset=coreset).conf_int("spearman"))
    intervals["calibrated"].append(full.bootstrap(100, k=500, seed=seed).conf_int("spearman"))

figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, (name, found) in zip(axes, intervals.items(), strict=True):
    table = pd.concat(found, ignore_index=True)
    covers = (table["lower"] <= target) & (target <= table["upper"])
    ax.axhline(target, color="0.6", linewidth=1)
    ax.vlines(
        table.index,
        table["lower"],
        table["upper"],
        covers.map({True: "#0072B2", False: "#D55E00"}),
        linewidth=4,
    )
    ax.set(title=f"{name}: {covers.sum()} of 6", xlabel="seed")
axes[0].set_ylabel("Spearman's rho")
plt.show()

# %% [markdown]
# The grey line is the estimate from all rows, and each title counts the intervals that hold it. The naive
# intervals are narrow, and most miss it. `mctm` knows that a sampled coreset was sampled, so its intervals
# are honest, and wide.
#
# The calibrated coreset gives intervals that are honest and narrow. Its fit *is* the full fit, and each
# replicate reweights its rows to the total score that a replicate on all rows would have. On a full fit,
# ask for it with `k`. It agrees with the *sandwich* interval of `conf_int`, which needs no refits.

# %%
start = time.perf_counter()
boot = full.bootstrap(1000, k=500, seed=1)
print(f"{time.perf_counter() - start:.1f} seconds")
print(pd.concat({"bootstrap": boot.conf_int("spearman"), "sandwich": full.conf_int("spearman")}).round(4))

# %% [markdown]
# ## Intervals for anything
#
# Pass a function of the distribution. The replicates are kept, so each new question costs no refits. Here
# are the median and the 90% quantile of the arrival delay, for flights that leave on time or 30 minutes
# late.

# %%
departures = pd.DataFrame({"dep_delay": [0, 30]}).set_index("dep_delay", drop=False)
table = boot.conf_int(lambda d: d.given("dep_delay").quantile([0.5, 0.9], departures))
observed = flights.groupby("dep_delay")["arr_delay"].quantile([0.5, 0.9]).loc[[0, 30]]
print(table.assign(observed=observed.to_numpy()).round(1))

# %% [markdown]
# The model is within about a minute of the flights' own quantiles, which are whole minutes. The intervals
# are narrower than that. They say how precisely the *model's* answer is known, and not that the model is
# right. For that, read the summary's checks. Here are those that are not `ok`:

# %%
checks = full.summary().tables["checks"]
print(checks.query("verdict != 'ok'").drop(columns="advice").round(2))

# %% [markdown]
# ## Rows that are not independent
#
# The margins and the copula pass. But neighbouring rows are alike, because a storm delays a whole day's
# flights. With `cluster`, the day and not the flight gets the random weight. The interval is then about six
# times as wide.

# %%
flights["date"] = 100 * flights["month"] + flights["day"]
by_day = mctm(formula, flights, cluster="date").bootstrap(1000, k=500, seed=1)
print(pd.concat({"by flight": boot.conf_int("spearman"), "by day": by_day.conf_int("spearman")}).round(4))

# %% [markdown]
# ## When there are few groups
#
# Bad weather comes in seasons, so the days of one month are alike too. But there are only 12 months. The
# summary counts how many groups there are in effect. With so few, the sandwich and the bootstrap are too
# narrow. So the fit takes the jackknife, which leaves out each month in turn, and t quantiles. To be quick,
# this fit takes every 20th flight.

# %%
by_month = mctm(formula, flights[::20], cluster="month")
print(by_month.summary().tables["units"].round(1))
print(by_month.conf_int("spearman").round(4))

# %% [markdown]
# ## Exercises
#
# 1. On every 20th flight, time 30 replicates with and without `k=500`. Which time grows with the rows?
# 2. What `k` would make the `"l2hull"` interval as narrow as the full data's?
# 3. Fit `by_month` with `cov_type="sandwich"`. What does the warning say, and how much narrower is it?
# 4. A flight leaves 30 minutes late. What is its chance of arriving less than 15 minutes late? Give an
#    interval, and compare with the flights' own share.
#
# The [solutions](solutions/04_bootstrap.py) work through each exercise.
