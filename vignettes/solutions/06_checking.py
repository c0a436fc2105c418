# %% [markdown]
# # Solutions: checking and choosing a model
#
# These answer the exercises of [Checking and choosing a model](../06_checking.py). The first cell sets up
# what they need.

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import anova, datasets, mctm, plots

children = datasets.nhanes().query("2 <= age <= 20")
curved = mctm("height_cm ~ s(age, by=sex)", children)

# %% [markdown]
# ## Exercise 1
#
# Fit `height_cm ~ s(age) + sex`, which passes. What do `anova` and `aic` say of it beside `curved`?

# %%
common = mctm("height_cm ~ s(age) + sex", children)
print(common.summary().tables["checks"]["verdict"].value_counts().to_dict())
print(anova(common, curved)[["n_params", "aic", "statistic", "df", "p_value"]].round(1))

# %% [markdown]
# The common curve passes every check, and yet its AIC is 380 higher. The test rejects it too. The checks
# take one covariate at a time, so they miss that age acts differently in girls and boys. `ok` does not mean
# that no better model exists.
#
# ## Exercise 2
#
# Ask `curved` for the median height of a man of 60. What does it say?

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    median = curved.quantile(0.5, {"age": 60, "sex": "male"}).iloc[0, 0]
print(caught[0].message)
men = datasets.nhanes().query("58 <= age <= 62 and sex == 'male'")
print(f"model: {median:.0f}, men of 58 to 62: {men['height_cm'].median():.0f}")

# %% [markdown]
# It says 205 cm, where the survey's men of that age have a median of 174 cm. A curve knows nothing beyond
# its data, and the warning says so.
#
# ## Exercise 3
#
# Fit `mercury ~ 1` to `children`. What does the table of margins show? The laboratory reports 0.2 for
# anything below 0.28. Declare that, and compare the 10% quantiles.

# %%
exact = mctm("mercury ~ 1", children)
print(exact.summary().tables["margins"][["bound_low", "masses"]])
measured = children.assign(detected=children["mercury"] >= 0.28, mercury=children["mercury"].clip(0.28))
censored = mctm("Surv(mercury, detected, type='left') ~ 1", measured)
print(pd.concat({"as reported": exact.quantile(0.1), "censored": censored.quantile(0.1)}).round(2))

# %% [markdown]
# The default finds the pile at 0.2 and gives it a probability of its own, so it describes what the
# laboratory reports. The censored fit describes the blood, and continues the curve below the limit.
#
# ## Exercise 4
#
# For `dep_delay ~ 1`, choose between `adapt=False` and the default by the mean `loglik` of held-out flights,
# with 100 and with 20,000 training rows.

# %%
flights = datasets.flights().dropna().sample(70_000, random_state=1)
test, rest = flights[:50_000], flights[50_000:]
choices = {"plain": {"adapt": False}, "default": {}}
scores = {
    rows: {
        name: mctm("dep_delay ~ 1", rest[:rows], **options).loglik(test).mean()
        for name, options in choices.items()
    }
    for rows in [100, 20_000]
}
print(pd.DataFrame(scores).round(3))

# %% [markdown]
# Higher is better. With 100 rows the two are level, since so few allow only a stiff curve. With 20,000 rows
# the default wins. Held-out rows judge both fairly, since extra parameters earn nothing
# there by chance.
#
# ## Exercise 5
#
# Fit the hourglass as a regression, `y2 ~ 1` with `scale="s(y1)"`, and draw its quantiles.

# %%
hourglass = datasets.simulate("hourglass", 5000, seed=1)
constant = mctm("y2 ~ 1", hourglass)
widening = mctm("y2 ~ 1", hourglass, scale="s(y1)")
print(f"AIC: constant {constant.aic:.0f}, widening {widening.aic:.0f}")
print(widening.summary().tables["checks"]["verdict"].value_counts().to_dict())
plots.quantile_curves(widening, "y2", "y1")
plt.show()

# %% [markdown]
# The AIC falls far, and the quantiles open out on both sides. A copula that only knows correlation cannot
# see this dependence, but a scale term can.
