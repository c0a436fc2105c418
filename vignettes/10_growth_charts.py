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
print(percent_beyond(straight))

# %% [markdown]
# The table is in percent, and a chart that fits has 3 everywhere. This one calls 14% of the oldest band
# short. `s(age, by=sex)` is a *smooth*: it gives each sex a curve, and estimates how much that should bend.
# The same term in `scale` lets the spread change.

# %%
growth = mctm("height_cm ~ s(age, by=sex)", children, scale="s(age, by=sex)")
print(percent_beyond(growth))

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, sex in zip(axes, ["female", "male"], strict=True):
    plots.quantile_curves(growth, "height_cm", "age", [0.03, 0.5, 0.97], at={"sex": sex}, level=0.95, ax=ax)
    ax.set_title(sex)
plt.show()

# %% [markdown]
# Each centile has its 95% confidence band. Ages here are whole years, so each column of dots spans a year
# of growth, and the chart is a little wider than one for exact ages.
#
# ## Reading a smooth
#
# A smooth's coefficients mean nothing one by one. Its effective degrees of freedom say how much it bends: a
# straight line has 1. `plots.effect` draws the curves on the scale of the normal scores.

# %%
print(growth.edf.round(1).to_string())

# %%
plots.effect(growth, "age")
plt.show()

# %% [markdown]
# Girls level off at about 13, and boys two years later. The scale's curves bend little and have wide bands,
# because the transformation already gives tall children more spread. They still improve the fit, as `anova`
# shows. It counts each curve by its effective degrees of freedom.

# %%
shifted = mctm("height_cm ~ s(age, by=sex)", children)
table = anova(straight, shifted, growth).set_axis(["straight", "shifted", "growth"])
print(table[["n_params", "aic", "statistic", "df", "p_value"]].round(3))

# %% [markdown]
# ## A centile, with its interval
#
# How tall is a girl on the 3rd centile? The intervals include the bias that smoothing is likely to cause.

# %%
girls = pd.DataFrame({"age": [4, 10, 16], "sex": "female"}).set_index("age", drop=False)
print(growth.conf_int(lambda d: d.quantile(0.03, girls)[0.03]).round(1))

# %% [markdown]
# ## A correlation that changes with age
#
# Now take height and weight together. Weight is skewed, so we name a log warp, which also gives its plots
# a logarithmic axis.

# %%
both = mctm(
    "height_cm + weight_kg ~ s(age, by=sex)",
    children,
    scale="s(age)",
    dependence="s(age)",
    warp={"weight_kg": "log"},
)
plots.correlation_curve(both, "age")
plt.show()

# %% [markdown]
# Height says much about a small child's weight, and far less about a teenager's.
#
# ## Reference regions
#
# A child can be within the chart for height and for weight, and yet be very heavy for that height. A
# *reference region* judges the two together. The 95% region is the smallest area that holds 95% of the
# children of one age and sex. `plots.contours` draws such regions over the matching children.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, age in zip(axes, [6, 16], strict=True):
    plots.contours(both, at={"age": age, "sex": "female"}, ax=ax)
plt.show()

# %% [markdown]
# The weight axis is logarithmic, as its warp is. The regions are rounder at 16 than at 6, because the
# correlation is lower.
#
# `region` gives the boundary as a table, for a paper or another program. A region can have several pieces
# or holes, so its points are numbered within *rings*.

# %%
girl = {"age": 6, "sex": "female"}
print(both.region(0.95, girl).head(3).round(1))

# %% [markdown]
# `region_level` gives a child's *joint percentile*: the probability of the smallest region that holds the
# child. Above 0.95, the child is outside the 95% region. Here are two girls of 6.

# %%
two = pd.DataFrame(
    girl | {"height_cm": [118, 111], "weight_kg": [22, 30]}, index=["typical", "short and heavy"]
)
centiles = {name: both.marginal(name).cdf(two) for name in both.responses}
print(pd.DataFrame(centiles).assign(joint=both.region_level(two)).round(3))

# %% [markdown]
# The second girl is between the 3rd and the 97th centile on both charts, and outside the 95% region.
#
# ## Exercises
#
# 1. Chart `bmi`. Does its scale need a smooth?
# 2. What share of boys of 12 is both below the 10th centile of height and above the median weight?
# 3. Replace the smooths by `ns(age, df=3)`, and compare `aic` and the table of age bands.
# 4. What share of the children is outside the 95% region of their age and sex? How many of those do the two
#    charts miss, if each flags its lowest and highest 2.5%?
#
# The [solutions](solutions/10_growth_charts.py) work through each exercise.
