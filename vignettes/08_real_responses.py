# %% [markdown]
# # Censored, ordinal and missing responses
#
# **How do blood mercury, self-rated health and blood pressure go together, when few people have them all
# measured exactly?**
#
# An MCTM needs only each response's normal score. If a value is known to lie in an interval, so is its
# score, and the row contributes that interval's probability in place of a density. A missing value is the
# widest interval of all.

# %%
import matplotlib.pyplot as plt
import pandas as pd

from mctmstat import datasets, mctm, plots

people = datasets.nhanes()
print(f"{len(people):,} people, {len(people.dropna()):,} with nothing missing")
print(people["mercury"].value_counts().sort_index().head(4).to_string())

# %% [markdown]
# The laboratory cannot detect mercury below 0.28, and reports 0.2 instead. Those are not measurements, so
# we declare them *left-censored* with `Surv`: known only to lie below 0.28. `health` is an ordered
# categorical, which makes it ordinal. Rows with gaps are kept, where `missing="drop"` would lose
# them. We take the ages from 40 to 69, over which a straight line in age is enough. With so many kinds
# of inexact values the search for a copula takes half a minute, so we name the Gaussian one.

# %%
adults = people.query("40 <= age < 70")
adults = adults.assign(detected=adults["mercury"] >= 0.28, mercury=adults["mercury"].clip(0.28))
formula = "Surv(mercury, detected, type='left') + health + systolic + waist_cm + weight_kg ~ age + sex"
fit = mctm(formula, adults, copula="gaussian")
dropped = mctm(formula, adults, missing="drop", copula="gaussian")
print(f"{fit.nobs:,} rows in place of {dropped.nobs:,}")
plots.margins(fit, ["mercury", "health", "systolic"])
plots.correlation_matrix(fit)
plt.show()

# %% [markdown]
# People with more mercury rate their health a little better, and those with larger waists rate it worse.
# Mercury and blood pressure are almost unrelated. These are associations at a given age and sex, and not
# effects.
#
# An ordinal response's correlation is that of the latent score behind its levels. Its `pdf` is a level's
# probability, and it can be given like any other response. Here is how a woman of 50 rates her health, at
# two waists.

# %%
levels = list(adults["health"].cat.categories)
woman = {"age": 50, "sex": "female"}
chances = {
    f"{cm} cm": fit.given("waist_cm").marginal("health").pdf(woman | {"waist_cm": cm, "health": levels})
    for cm in (80, 120)
}
print(pd.DataFrame(chances).set_axis(levels).round(2))

# %% [markdown]
# ## Drawing the missing values
#
# Integrating is valid when values are *missing at random*: whether one is missing may depend on what is
# observed, but not further on the value itself. The same assumption lets us draw them, given the rest.

# %%
completed = fit.impute(m=1, seed=1).droplevel("imputation")[fit.responses]

figure, ax = plt.subplots(figsize=(5.6, 4), layout="constrained")
drawn = adults["waist_cm"].isna()
ax.scatter("weight_kg", "waist_cm", data=completed[~drawn], s=5, color="0.7", label="measured")
ax.scatter("weight_kg", "waist_cm", data=completed[drawn], s=10, color="#D55E00", label="waist drawn")
ax.set(xlabel="weight_kg", ylabel="waist_cm")
ax.legend()
print(
    f"missing values: {adults[fit.responses].isna().sum().sum()} before, {completed.isna().sum().sum()} after"
)
plt.show()

# %% [markdown]
# The drawn waists scatter about as the measured ones do. An undetected mercury counts as lying below
# 0.28, and not at it. For multiple imputation take a larger `m`: each table then has its own draw of the
# parameters.
#
# ## Exercises
#
# 1. Fit `mercury + lead ~ 1` to all of `people`, with `adapt=False`, and then with mercury censored.
#    Read the warning. Which changes more, the correlation or the low quantiles of mercury?
# 2. Compare the standard errors of the `beta`s in `fit` and `dropped`. Which shrink the most?
# 3. Delete `waist_cm` wherever `weight_kg > 90`. Which of "drop" and "integrate" recovers the correlation?
#
# The [solutions](solutions/08_real_responses.py) work through each exercise.
