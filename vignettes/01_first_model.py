# %% [markdown]
# # A first model
#
# **How likely is an adult to weigh over 100 kg *and* to measure over 110 cm around the waist?**
#
# Both are skewed, so a bivariate normal would misjudge their tails. A multivariate conditional
# transformation model (MCTM) gives each its own flexible distribution, its *margin*, and joins the two by a
# *copula*. The rows are from NHANES, a health survey in the United States. They come without the
# survey's weights, so the answers describe those who took part.

# %%
import matplotlib.pyplot as plt

from mctmstat import datasets, mctm, plots

adults = datasets.nhanes().query("age >= 20")
fit = mctm("weight_kg + waist_cm ~ 1", adults)
print(fit.summary())

# %% [markdown]
# The responses stand on the left of `~`, and the `1` on the right says that there are no covariates. The
# model transforms each response to a standard normal variable, its *normal score*. In the summary:
#
# - **Dependence** names the copula that the data chose. A Gaussian one has a single correlation for large
#   and small people alike. These rows contradict that, so the fit takes a flexible one.
# - **Checks of fit** compare the fit with the data. One that is `POOR` gets a note with advice. `ok` says
#   that a check finds little misfit. It does not prove the model right.
# - **Correlations** are those of the normal scores. The coefficient `lambda` holds the same information.
# - **Margins** names the kind of transformation. The next vignette explains it.
#
# Pictures show the fit beside the data: first each margin, then the two responses together.

# %%
plots.margins(fit)
plots.contours(fit)
plt.show()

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
# Ignoring the dependence would give a third of the answer. `conf_int` puts a 95% interval on any such number.

# %%
print(fit.conf_int(lambda distribution: distribution.sf(point)).round(3))

# %% [markdown]
# `given` turns the joint model into a regression. Here are quantiles of the waist at each weight. At 80 kg,
# eight waists in ten measure between 90 and 110 cm.

# %%
plots.quantile_curves(fit, "waist_cm", "weight_kg")
weights = [60, 80, 100]
waists = fit.given("weight_kg").quantile([0.1, 0.5, 0.9], {"weight_kg": weights})
print(waists.set_axis(weights).rename_axis("weight_kg").round())
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Fit `height_cm + weight_kg ~ 1`, and then `~ sex`. Why does the correlation fall?
# 2. Draw 5,000 people with `fit.sample`, and compare their share above the point with `fit.sf`.
# 3. `1 - fit.cdf(point)` is not `fit.sf(point)`. Which event does each describe?
#
# The [solutions](solutions/01_first_model.py) work through each exercise.
