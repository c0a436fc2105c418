# %% [markdown]
# # Data larger than memory
#
# **How do we fit rows that do not fit in memory, or that we can see only once?**
#
# All that a fit needs from the rows is sums: of the likelihood, its gradient and its Hessian. Sums can be
# taken part by part. So `mctm` takes a Parquet folder, a function that gives chunks, or a Dask DataFrame
# in place of a table. The flights stand in for something far larger.

# %%
import tempfile

import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import CoresetStream, build_coreset, datasets, load, mctm, plots

flights, formula = datasets.flights().dropna(), "dep_delay + arr_delay ~ scale(distance) + origin"
folder = tempfile.TemporaryDirectory()
flights.to_parquet(f"{folder.name}/flights", partition_cols=["month"])


def by_month():
    """A function, so that every pass can start anew.

    For CSV: lambda: pd.read_csv(path, chunksize=100_000).
    """
    return (rows for _, rows in flights.groupby("month"))


sources = {"memory": flights, "Parquet": f"{folder.name}/flights", "chunks": by_month}
for name, source in sources.items():
    print(f"{name}: correlation {mctm(formula, source).correlation().iloc[0, 1]:.4f}")

# %% [markdown]
# All three agree, though each chooses its copula from another sample. The first pass learns the quantiles,
# the levels of `origin`, and the mean and spread in `scale()`. Later ones fit. For intervals, build a
# calibrated coreset; after that the source is no longer needed, and what is left fits in an e-mail.

# %%
build_coreset(formula, sources["Parquet"], "calibrated", k=500, seed=1).save(f"{folder.name}/flights.mctm")
fit = mctm(formula, coreset=load(f"{folder.name}/flights.mctm"))
print(fit.bootstrap(500, seed=1).conf_int().filter(like="beta", axis=0).round(3))
folder.cleanup()

# %% [markdown]
# ## One pass only
#
# Suppose that each airport sees its own flights, month by month, and keeps none. A `CoresetStream` *merges*
# each new table into a bounded weighted sample, and *reduces* that when it has grown. Two streams merge in
# the same way.

# %%
formula = "dep_delay + arr_delay ~ 1"
airports = {origin: CoresetStream(formula, k=1000, seed=1) for origin in flights["origin"].unique()}
intervals = {}
for month, rows in flights.groupby("month"):
    everywhere = CoresetStream(formula, k=1000, seed=1)
    for origin, own in rows.groupby("origin"):
        everywhere.merge(airports[origin].update(own))
    intervals[month] = mctm(formula, coreset=everywhere.coreset()).conf_int("correlation").iloc[0]

table = pd.DataFrame(intervals).T
figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
axes[0].vlines(
    table.index, table["lower"], table["upper"], color="#0072B2", linewidth=3, label="stream, so far"
)
axes[0].axhline(mctm(formula, flights).correlation().iloc[0, 1], color="0.5", label="all rows of the year")
axes[0].set(xlabel="month", ylabel="correlation", ylim=(0.55, 0.8))
axes[0].legend(loc="upper left", ncols=2)
plots.coreset(everywhere.coreset(), ax=axes[1])
axes[1].set(xlim=(-50, 300), ylim=(-100, 350))
plt.show()

# %% [markdown]
# The right panel shows the year's coreset, up to departures that are five hours late.
#
# The intervals do not shrink as rows arrive: their width is set by `k`. Calibration needs the full fit
# first, so a stream cannot have it. That is the price of a single pass.
#
# ## Exercises
#
# 1. Count the calls of `by_month` for a plain fit, for its `summary()`, and with `link="logit"`.
# 2. Pass `lambda: months`, where `months = by_month()` is made once. Why is an error the right result?
# 3. Feed the months to one stream, with `k=250`, `1000` and `4000`. How does the interval's width change?
#
# The [solutions](solutions/07_large_data.py) work through each exercise.
