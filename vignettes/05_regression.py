# %% [markdown]
# # Regression on NHANES
#
# **Does blood pressure go with the waist at every age?**
#
# Both rise with age, which alone would correlate them. Covariates on the right of `~` shift each margin,
# $h(y \mid x) = h(y) - x^\top\beta$, and the correlation is then the one among people who are alike in
# them. `ns(age, df=3)` is a natural spline, a curve with three coefficients.

# %%
import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import anova, datasets, mctm, plots

adults = datasets.nhanes().query("age >= 20")
crude = mctm("systolic + waist_cm ~ 1", adults)
formula = "systolic + waist_cm ~ ns(age, df=3) + sex"
shifted = mctm(formula, adults)
print(
    pd.concat({"crude": crude.conf_int("correlation"), "adjusted": shifted.conf_int("correlation")}).round(3)
)

# %% [markdown]
# Age and sex account for about a third of the correlation.
#
# A `beta` is in standard deviations of the normal score, and positive means larger values. So men have a
# higher pressure and a larger waist than women of their age.

# %%
print(shifted.conf_int().filter(like="sex", axis=0).round(3))

# %% [markdown]
# Does sex matter to either response? `wald_test` takes a term in all margins at once.

# %%
print(shifted.wald_test("sex").to_string(float_format="{:.3g}".format))

# %% [markdown]
# ## More than a shift
#
# `scale` lets a margin's spread change, `strata` its whole shape, and `dependence` the correlation.
# The scale stretches a margin about its shifted centre. `anova` tests each model
# against the one before it.

# %%
scaled = mctm(formula, adults, scale="age + sex")
varying = mctm(formula, adults, scale="age + sex", dependence="ns(age, df=2) + sex")
table = anova(crude, shifted, scaled, varying).set_axis(["crude", "shifted", "scaled", "varying"])
print(table[["n_params", "aic", "statistic", "df", "p_value"]].round(3))

# %% [markdown]
# Each step is worth its parameters. The crude model has the most, since it alone takes a flexible
# copula. Coefficients of splines are hard to read, so draw what they imply.

# %%
plots.quantile_curves(varying, "systolic", "age", at={"sex": "female"})
plots.correlation_curve(varying, "age", at={"sex": "female"})
plt.show()

# %% [markdown]
# Among young women a larger waist goes with a higher pressure. By 70 the tie is gone, and among the oldest
# it is reversed. Treatment may be a reason, and so may who survives; the model describes, and does not
# explain.
#
# ## A conditional quantile, with its interval
#
# What pressure do only 10% of women exceed, at a given age and waist?

# %%
women = pd.DataFrame({"age": [30, 30, 70, 70], "waist_cm": [80, 120, 80, 120], "sex": "female"})
women.index = women["age"].astype(str) + " years, " + women["waist_cm"].astype(str) + " cm"
boot = varying.bootstrap(500, k=500, seed=1)
print(boot.conf_int(lambda d: d.given("waist_cm").quantile(0.9, women)[0.9]).round(1))

# %% [markdown]
# At 30, the larger waist adds about 10 mmHg. At 70 it makes no clear difference.
#
# ## Exercises
#
# 1. Draw the correlation curve for men.
# 2. Use `link="logit"` in `shifted`. The summary then has odds ratios for exceeding *any* threshold. Check
#    that for the pressures 120, 140 and 160.
# 3. Replace `+ sex` by `strata="sex"`. Does the AIC fall?
# 4. Save `varying`, read it back with `load`, and predict from it.
#
# The [solutions](solutions/05_regression.py) work through each exercise.
