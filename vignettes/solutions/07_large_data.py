# %% [markdown]
# # Solutions: data larger than memory
#
# These answer the exercises of [Data larger than memory](../07_large_data.py). The first cell sets up what
# they need.

# %%
import warnings

import pandas as pd

from mctmstat import CoresetStream, datasets, mctm

warnings.filterwarnings("ignore", "In row order")  # the intervals here take the flights as independent
flights, formula = datasets.flights().dropna(), "dep_delay + arr_delay ~ scale(distance) + origin"
calls = []


def by_month():
    calls.append(1)
    return (rows for _, rows in flights.groupby("month"))


# %% [markdown]
# ## Exercise 1
#
# Count the calls of `by_month` for a plain fit, for its `summary()`, and with `link="logit"`.

# %%
fit = mctm(formula, by_month, adapt=False)
print("fit:", len(calls))
calls.clear()
fit.summary()
print("summary:", len(calls))
calls.clear()
mctm(formula, by_month, adapt=False, link="logit")
print("logit fit:", len(calls))

# %% [markdown]
# A plain fit takes two passes, and the summary's checks one more. With the normal link, the likelihood comes
# from sums that one pass gathers. The logit link has no such shortcut, so its solver goes back to the rows.
#
# ## Exercise 2
#
# Pass `lambda: months`, where `months = by_month()` is made once. Why is an error the right result?

# %%
months = by_month()
try:
    mctm(formula, lambda: months)
except ValueError as error:
    print(error)

# %% [markdown]
# `months` is a generator, and the first pass uses it up. The second pass finds no rows. A fit that went on
# would learn its margins' ranges from one set of rows, and its parameters from another. So pass a function
# that starts anew, such as `by_month` itself.
#
# ## Exercise 3
#
# Feed the months to one stream, with `k=250`, `1000` and `4000`. How does the interval's width change?

# %%
formula, intervals = "dep_delay + arr_delay ~ 1", {}
for k in [250, 1000, 4000]:
    stream = CoresetStream(formula, k=k, seed=1)
    for rows in by_month():
        stream.update(rows)
    intervals[k] = mctm(formula, coreset=stream.coreset()).conf_int("correlation").iloc[0]
intervals["all rows"] = mctm(formula, flights).conf_int("correlation").iloc[0]
table = pd.DataFrame(intervals).T
print(table.assign(width=table["upper"] - table["lower"]).round(3))

# %% [markdown]
# Four times the `k` gives about half the width. Even at 4,000 the interval is many times as wide as that of
# all rows. If you can read the data again, a calibrated coreset is the better choice.
