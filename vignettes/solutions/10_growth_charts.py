# %% [markdown]
# # Solutions: growth charts, with smooths
#
# These answer the exercises of [Growth charts, with smooths](../10_growth_charts.py). The first cell sets
# up what they need.

# %%
import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import datasets, mctm, plots

children = datasets.nhanes().query("2 <= age <= 20").dropna(subset=["height_cm", "weight_kg"])
bands = pd.cut(children["age"], [1, 5, 10, 15, 20])
growth = mctm("height_cm ~ s(age, by=sex)", children, scale="s(age, by=sex)")
both = mctm(
    "height_cm + weight_kg ~ s(age, by=sex)",
    children,
    scale="s(age)",
    dependence="s(age)",
    warp={"weight_kg": "log"},
)

# %% [markdown]
# ## Exercise 1
#
# Chart `bmi`. Does its scale need a smooth?

# %%
scales = {"constant": None, "line": "age", "smooth": "s(age)"}
fits = {name: mctm("bmi ~ s(age, by=sex)", children, scale=scale) for name, scale in scales.items()}
print(pd.Series({name: fit.aic for name, fit in fits.items()}, name="AIC").round().to_string())
figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, sex in zip(axes, ["female", "male"], strict=True):
    plots.quantile_curves(fits["smooth"], "bmi", "age", [0.03, 0.5, 0.97], at={"sex": sex}, ax=ax)
plt.show()

# %% [markdown]
# Yes. The smooth lowers the AIC by about 100, and a straight line by only 6. The chart is strongly skewed:
# the 97th centile climbs far more than the median, and the 3rd climbs less. These centiles describe the
# survey's children, and are no standard of health.
#
# ## Exercise 2
#
# What share of boys of 12 is both below the 10th centile of height and above the median weight?

# %%
boy = {"age": 12, "sex": "male"}
short = both.marginal("height_cm").quantile(0.1, boy).iloc[0, 0]
median = both.marginal("weight_kg").quantile(0.5, boy).iloc[0, 0]
short_and_light = both.cdf(boy | {"height_cm": short, "weight_kg": median})[0]
print(f"below {short:.0f} cm and above {median:.0f} kg: {0.1 - short_and_light:.3f}")

# %% [markdown]
# Of the 10% who are that short, take away those who are also below the median weight. About 1% of the boys
# are left. If height and weight were independent, it would be 5%.
#
# ## Exercise 3
#
# Replace the smooths by `ns(age, df=3)`, and compare `aic` and the table of age bands.


# %%
def percent_beyond(fit):
    centiles = fit.cdf(children)
    beyond = pd.DataFrame({"below": centiles < 0.03, "above": centiles > 0.97})
    return (100 * beyond.groupby(bands, observed=True).mean()).round(1)


term = "ns(age, df=3) * sex"
splines = mctm(f"height_cm ~ {term}", children, scale=term)
print(f"AIC: smooths {growth.aic:.0f}, splines {splines.aic:.0f}")
print(pd.concat({"smooths": percent_beyond(growth), "splines": percent_beyond(splines)}, axis=1))

# %% [markdown]
# The splines' AIC is about 100 higher. Three coefficients cannot follow both the steady growth and its
# sudden end. The table of age bands shows little of that, as its bands are wide and its counts small. The
# AIC is the sharper test.
#
# ## Exercise 4
#
# What share of the children is outside the 95% region of their age and sex? How many of those do the two
# charts miss, if each flags its lowest and highest 2.5%?

# %%
outside = both.region_level(children) > 0.95
centiles = pd.DataFrame({name: both.marginal(name).cdf(children) for name in both.responses})
flagged = ((centiles < 0.025) | (centiles > 0.975)).any(axis=1)
print(f"outside the region: {outside.mean():.1%}, flagged by a chart: {flagged.mean():.1%}")
print(pd.crosstab(outside.rename("outside"), flagged.rename("flagged")))

# %% [markdown]
# About 5% are outside, as they should be. The charts miss about one in five of them, whose height and
# weight are each ordinary but do not go together. The charts also flag more children, about 8%, because
# each child has two chances to be flagged.
