# %% [markdown]
# # Growth charts, with smooths
#
# **How tall is a short child?**
#
# A growth chart gives the centiles of height at each age. Both the typical height and the spread change with
# age, and differently for girls and boys. First see what a straight line does.

# %%
import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import anova, datasets, mctm, plots

children = datasets.nhanes().query("2 <= age <= 20").dropna(subset=["height_cm", "weight_kg"])
bands = pd.cut(children["age"], [1, 5, 10, 15, 20])


def percent_beyond(fit):
    """Of the children in each age band. A chart that fits has 3 on either side."""
    centiles = fit.cdf(children)
    beyond = pd.DataFrame({"below the 3rd": centiles < 0.03, "above the 97th": centiles > 0.97})
    return (100 * beyond.groupby(bands, observed=True).mean()).round(1)


straight = mctm("height_cm ~ age + sex", children)
percent_beyond(straight)

# %% [markdown]
# That chart would call many healthy young adults short. `s(age, by=sex)` gives each sex a curve, and
# estimates how smooth it should be. The same term in `scale` lets the spread change.

# %%
growth = mctm("height_cm ~ s(age, by=sex)", children, scale="s(age, by=sex)", scale_shift=True)
percent_beyond(growth)

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, sex in zip(axes, ["female", "male"], strict=True):
    plots.quantile_curves(growth, "height_cm", "age", [0.03, 0.5, 0.97], at={"sex": sex}, ax=ax)

# %% [markdown]
# Ages here are whole years, so each column of dots spans a year of growth, and the chart is a little wider
# than one for exact ages.
#
# ## Reading a smooth
#
# A smooth's coefficients mean nothing one by one. Its effective degrees of freedom say how much it bends: a
# straight line has 1. `plots.effect` draws the curves on the scale of the normal scores.

# %%
growth.edf.round(1)

# %%
plots.effect(growth, "age")

# %% [markdown]
# Girls level off at about 13, and boys two years later. The scale's curves are nearly flat, because the
# transformation already gives tall children more spread. `anova` counts each curve by its freedom.

# %%
shifted = mctm("height_cm ~ s(age, by=sex)", children)
anova(straight, shifted, growth).drop(columns="formula").round(3)

# %% [markdown]
# ## A centile, with its interval
#
# Intervals include the bias that smoothing is likely to cause.

# %%
girls = pd.DataFrame({"age": [4, 10, 16], "sex": "female"}).set_index("age", drop=False)
growth.conf_int(lambda d: d.quantile(0.03, girls)[0.03]).round(1)

# %% [markdown]
# ## A correlation that changes with age

# %%
both = mctm(
    "height_cm + weight_kg ~ s(age, by=sex)", children, scale="s(age)", scale_shift=True, dependence="s(age)"
)
plots.correlation_curve(both, "age")

# %% [markdown]
# Height says much about a small child's weight, and far less about a teenager's.
#
# ## Exercises
#
# 1. Chart `bmi`. Does its scale need a smooth?
# 2. What share of boys of 12 is both below the 10th centile of height and above the median weight?
# 3. Replace the smooths by `ns(age, df=3)`, and compare `aic` and the table of age bands.
