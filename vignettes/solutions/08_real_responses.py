# %% [markdown]
# # Solutions: censored, ordinal and missing responses
#
# These answer the exercises of [Censored, ordinal and missing responses](../08_real_responses.py). The
# first cell sets up what they need.

# %%
import warnings

import pandas as pd

from mctmstat import datasets, mctm

people = datasets.nhanes()
adults = people.query("40 <= age < 70")
adults = adults.assign(detected=adults["mercury"] >= 0.28, mercury=adults["mercury"].clip(0.28))

# %% [markdown]
# ## Exercise 1
#
# Fit `mercury + lead ~ 1` to all of `people`, with `adapt=False`, and then with mercury censored. Read the
# warning. Which changes more, the correlation or the low quantiles of mercury?

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    exact = mctm("mercury + lead ~ 1", people, adapt=False)
print(caught[0].message)

measured = people.assign(detected=people["mercury"] >= 0.28, mercury=people["mercury"].clip(0.28))
censored = mctm("Surv(mercury, detected, type='left') + lead ~ 1", measured)
fits = {"exact": exact, "censored": censored}
print(pd.concat({name: own.conf_int("correlation") for name, own in fits.items()}).round(3))
print(
    pd.concat({name: own.marginal("mercury").quantile([0.01, 0.1, 0.5]) for name, own in fits.items()})
    .droplevel(1)
    .round(2)
)

# %% [markdown]
# The warning finds the pile at 0.2. The correlation is only a little weaker without the censoring,
# since 0.2 still ranks those people lowest. The low quantiles change far more: the exact fit crowds
# them around 0.2, a number that no one measured. The censored fit extends its curve below the limit
# instead. No data can check that part, so quantiles below 0.28 rest on the model alone.
#
# ## Exercise 2
#
# Compare the standard errors of the `beta`s in `fit` and `dropped`. Which shrink the most?

# %%
formula = "Surv(mercury, detected, type='left') + health + systolic + waist_cm + weight_kg ~ age + sex"
fit = mctm(formula, adults, copula="gaussian")
dropped = mctm(formula, adults, missing="drop", copula="gaussian")
ratios = (fit.bse / dropped.bse).filter(like="beta")
print(ratios.sort_values().round(2).to_string())
print("missing:", adults[fit.responses].isna().sum().to_dict())

# %% [markdown]
# All shrink, by 5% to 11%. Weight and waist gain the most. They are seldom missing themselves, so `dropped`
# throws away many of their measurements for gaps in other columns. Blood pressure gains the least, because
# it is the one that is most often missing.
#
# ## Exercise 3
#
# Delete `waist_cm` wherever `weight_kg > 90`. Which of "drop" and "integrate" recovers the correlation?

# %%
complete = adults.dropna(subset=["weight_kg", "waist_cm"])
gappy = complete.assign(waist_cm=complete["waist_cm"].where(complete["weight_kg"] <= 90))
print(f"{gappy['waist_cm'].isna().mean():.0%} deleted")
formula = "weight_kg + waist_cm ~ age + sex"
fits = {"nothing deleted": mctm(formula, complete)}
fits |= {missing: mctm(formula, gappy, missing=missing) for missing in ["drop", "integrate"]}
print(pd.concat({name: own.conf_int("correlation") for name, own in fits.items()}).round(3))

# %% [markdown]
# Dropping keeps only the lighter people, and a narrower range has a lower correlation: 0.82 in place of
# 0.925. Integrating comes close, with 0.915. The gaps depend only on the weight, which is observed, so the
# waists are missing at random. The model must still extend the waist's margin to sizes that it has hardly
# seen, and a small error remains.
