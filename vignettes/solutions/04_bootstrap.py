# %% [markdown]
# # Solutions: bootstrap intervals at scale
#
# These answer the exercises of [Bootstrap intervals at scale](../04_bootstrap.py). The first cell sets up
# what they need.

# %%
import time
import warnings

from mctmstat import datasets, mctm

warnings.filterwarnings("ignore", "In row order")  # the intervals here take the flights as independent
flights, formula = datasets.flights().dropna(), "dep_delay + arr_delay ~ 1"
full = mctm(formula, flights)


def width(source):
    interval = source.conf_int("spearman").iloc[0]
    return interval["upper"] - interval["lower"]


# %% [markdown]
# ## Exercise 1
#
# On every 20th flight, time 30 replicates with and without `k=500`. Which time grows with the rows?

# %%
some = mctm(formula, flights[::20])
for name, k in {"without k": None, "k=500": 500}.items():
    start = time.perf_counter()
    some.bootstrap(30, k=k, seed=1)
    print(f"{name}: {time.perf_counter() - start:.1f} seconds")

# %% [markdown]
# Without `k`, each replicate refits every row, so its time grows with the rows. With `k`, only building the
# coreset does, and that happens once. The replicates then refit 500 rows, however many the data has.
#
# ## Exercise 2
#
# What `k` would make the `"l2hull"` interval as narrow as the full data's?

# %%
print(f"all {full.nobs:,} rows: width {width(full):.4f}")
for k in [2000, 8000]:
    sampled = width(mctm(formula, flights, coreset="l2hull", k=k, seed=1))
    print(f"k={k}: width {sampled:.4f}, so it takes k={k * (sampled / width(full)) ** 2:,.0f}")

# %% [markdown]
# Four times the rows halve the width, as $1/\sqrt{k}$ says. So the full data's width takes about as many
# rows as the full data has. Sampling cannot keep the precision of the rows that it leaves out. Calibration
# can, because it uses the full fit.
#
# ## Exercise 3
#
# Fit `by_month` with `cov_type="sandwich"`. What does the warning say, and how much narrower is it?

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    sandwich = width(mctm(formula, flights[::20], cluster="month", cov_type="sandwich"))
print(caught[0].message)
jackknife = width(mctm(formula, flights[::20], cluster="month"))
print(f"width: sandwich {sandwich:.4f}, jackknife {jackknife:.4f}, ratio {sandwich / jackknife:.2f}")

# %% [markdown]
# The warning names the 12 clusters, and advises the jackknife. The sandwich interval is about 15% narrower.
# Much of that gap is the t quantile: 2.20 with 11 degrees of freedom, where the normal one is 1.96.
#
# ## Exercise 4
#
# A flight leaves 30 minutes late. What is its chance of arriving less than 15 minutes late? Give an
# interval, and compare with the flights' own share.


# %%
def on_time(distribution):
    return distribution.given("dep_delay").cdf({"dep_delay": 30, "arr_delay": 15})


boot = full.bootstrap(500, k=500, seed=1)
print(boot.conf_int(on_time).round(3))
near = flights.query("28 <= dep_delay <= 32")["arr_delay"].dropna()
print(f"of {len(near):,} flights, {(near < 15).mean():.3f} arrive less than 15 minutes late")

# %% [markdown]
# About 29% of such flights make up enough time. The flights that left 28 to 32 minutes late agree. This
# interval takes the flights as independent; use `cluster` for a statement about other days.
