# %% [markdown]
# # A first model
#
# **How likely is an adult to weigh over 100 kg *and* to measure over 110 cm around the waist?**
#
# Both are skewed, so a bivariate normal would misjudge their tails. A multivariate conditional
# transformation model (MCTM) gives each its own flexible distribution, and joins the two by a correlation.

# %%
from mctmstat import datasets, mctm, plots

adults = datasets.nhanes().query("age >= 20")
fit = mctm("weight_kg + waist_cm ~ 1", adults)
print(fit.summary())

# %% [markdown]
# The responses stand on the left of `~`, and the `1` on the right says that there are no covariates.
# Read the summary from the bottom:
#
# - **Checks of fit** compare the fit with the data. One that is `POOR` gets a note with advice.
# - **Correlations** are those of the two responses once each is transformed to be normal.
# - The **thetas** describe those transformations. They are read as a curve, and not one by one.
#
# Pictures say the same more quickly.

# %%
plots.margins(fit)
plots.contours(fit)

# %% [markdown]
# ## Asking questions
#
# The fit is a distribution, with the methods of `scipy.stats`. `sf` is the probability that *every*
# response exceeds its value.

# %%
point = {"weight_kg": 100, "waist_cm": 110}
complete = adults.dropna(subset=list(point))
observed = ((complete["weight_kg"] > 100) & (complete["waist_cm"] > 110)).mean()
independent = fit.marginal("weight_kg").sf(point)[0] * fit.marginal("waist_cm").sf(point)[0]
print(f"model {fit.sf(point)[0]:.3f}, data {observed:.3f}, if they were independent {independent:.3f}")

# %% [markdown]
# Ignoring the dependence would give a third of the answer. `conf_int` puts an interval on any such number.

# %%
fit.conf_int(lambda distribution: distribution.sf(point))

# %% [markdown]
# `given` turns the joint model into a regression: the waists to expect at each weight.

# %%
plots.quantile_curves(fit, "waist_cm", "weight_kg")
fit.given("weight_kg").quantile([0.1, 0.5, 0.9], {"weight_kg": [60, 80, 100]})

# %% [markdown]
# ## Exercises
#
# 1. Fit `height_cm + weight_kg ~ 1`, and then `~ sex`. Why does the correlation fall?
# 2. Draw 5,000 people with `fit.sample`, and compare their share above the point with `fit.sf`.
# 3. `1 - fit.cdf(point)` is not `fit.sf(point)`. Which event does each describe?
