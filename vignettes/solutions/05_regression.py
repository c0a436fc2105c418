# %% [markdown]
# # Solutions: regression on NHANES
#
# These answer the exercises of [Regression on NHANES](../05_regression.py). The first cell sets up what
# they need.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import datasets, load, mctm, plots

adults = datasets.nhanes().query("age >= 20")
formula = "systolic + waist_cm ~ ns(age, df=3) + sex"
shifted = mctm(formula, adults)
varying = mctm(formula, adults, scale="age + sex", dependence="ns(age, df=2) + sex")

# %% [markdown]
# ## Exercise 1
#
# Draw the correlation curve for men.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, sex in zip(axes, ["female", "male"], strict=True):
    plots.correlation_curve(varying, "age", at={"sex": sex}, ax=ax)
print(varying.conf_int().filter(regex="lambda.*sex", axis=0).round(3))
plt.show()

# %% [markdown]
# The men's curve has the same shape, a little lower, and reaches zero about five years earlier. The shape
# is shared by assumption: `+ sex` only adds a constant to lambda. A larger lambda is a smaller correlation.
# To give each sex its own shape, use `dependence="ns(age, df=2) * sex"`.
#
# ## Exercise 2
#
# Use `link="logit"` in `shifted`. The summary then has odds ratios for exceeding *any* threshold. Check
# that for the pressures 120, 140 and 160.

# %%
logit = mctm(formula, adults, link="logit")
print(logit.summary().tables["ratios"].filter(like="sex", axis=0).round(2))
people = pd.DataFrame({"age": 50, "sex": ["female", "male"]})
for threshold in [120, 140, 160]:
    chance = logit.marginal("systolic").sf(people.assign(systolic=threshold))
    odds = chance / (1 - chance)
    print(
        f"above {threshold}: women {chance[0]:.3f}, men {chance[1]:.3f}, odds ratio {odds[1] / odds[0]:.2f}"
    )

# %% [markdown]
# A man has 1.42 times the odds of a woman of his age, at every threshold. That is what the logit link
# assumes. The model is a logistic regression for all thresholds at once, with no need to choose one.
#
# ## Exercise 3
#
# Replace `+ sex` by `strata="sex"`. Does the AIC fall?

# %%
stratified = mctm("systolic + waist_cm ~ ns(age, df=3)", adults, strata="sex")
print(f"AIC: shifted {shifted.aic:.0f}, stratified {stratified.aic:.0f}")
print(stratified.marginal("systolic").quantile([0.1, 0.5, 0.9], people).set_axis(people["sex"]).round())

# %% [markdown]
# Yes, by about 70. A shift moves all normal scores by the same amount, and strata give each sex its own
# shape. At 50, men are about 5 mmHg higher at the 10% quantile, and no higher at the 90% quantile. So the
# one odds ratio of exercise 2 is only an average.
#
# ## Exercise 4
#
# Save `varying`, read it back with `load`, and predict from it.

# %%
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "varying.mctm"
    varying.save(path)
    print(f"{path.stat().st_size / 1000:.0f} kB")
    loaded = load(path)
fits = {"fitted": varying, "loaded": loaded}
medians = {name: fit.marginal("systolic").quantile(0.5, people)[0.5] for name, fit in fits.items()}
print(people.assign(**medians).round(2))

# %% [markdown]
# The loaded fit gives the same medians. The file holds the model and not the rows, so it is small. Another
# program needs only `load(path)`.
