# %% [markdown]
# # Checking and choosing a model
#
# **How often are a flight's departure and its arrival both over an hour late, and can the model be trusted
# to say?**
#
# An MCTM can fail in two places: in a margin, which more flexibility cures, and in the copula, which it
# does not. The summary checks both.

# %%
import matplotlib.pyplot as plt

from mctmstat import anova, datasets, mctm, plots

flights, formula = datasets.flights().dropna(), "dep_delay + arr_delay ~ 1"
fit = mctm(formula, flights)
print(*fit.summary().notes, sep="\n\n")

# %% [markdown]
# ## The margins
#
# `basis="auto"` tries polynomials and splines of several orders on each margin, and keeps the best by AIC.

# %%
auto = mctm(formula, flights, basis="auto")
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for ax, model, title in zip(
    axes,
    [fit, mctm("dep_delay ~ 1", flights, basis="spline", order=10)],
    ["default", "a spline, alone"],
    strict=True,
):
    plots.margins(model, ["dep_delay"], ax=ax)
    ax.set(title=title, xlim=(-20, 60))
auto.summary().tables["margins"][["basis", "order", "gap"]]

# %% [markdown]
# Fitted alone, a spline follows the departure delays closely. Yet in the joint model the gaps hardly shrink.
# Some gap must remain, since delays are whole minutes. But the main reason is that margins and copula are
# estimated together, so a wrong copula bends the margins. Flexible margins that stay poor point to it.
#
# ## The copula

# %%
late = {"dep_delay": 60, "arr_delay": 60}
observed = ((flights["dep_delay"] > 60) & (flights["arr_delay"] > 60)).mean()
print(f"observed {observed:.3f}, default {fit.sf(late)[0]:.3f}, auto {auto.sf(late)[0]:.3f}")
plots.qq(auto)

# %% [markdown]
# The model gives less than half of the true share, with either basis, and its scores are not normal. Short
# delays are loosely related and long ones almost equal, but a Gaussian copula has one correlation for both.
# Under it extremes become independent far out, so it understates joint risk. No margin can mend that, and a
# narrow confidence interval does not notice it. The vignette on joint extremes mends the copula.
#
# ## What a Gaussian copula cannot fit
#
# It describes dependence that is monotone, and equally strong in both tails.

# %%
figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for ax, name in zip(axes.flat, ["bivariate_normal", "copula_complex", "hourglass", "circular"], strict=True):
    model = mctm("y1 + y2 ~ 1", datasets.simulate(name, 5000, seed=1), basis="auto")
    plots.contours(model, ax=ax)
    ax.set_title(f"{name}: correlation {model.correlation().iloc[0, 1]:.2f}")

# %% [markdown]
# The hourglass and the ring have a correlation of zero, and are far from independent. A covariate is
# sometimes the cure: what looks like a strange copula may be a mixture of groups.

# %%
penguins = datasets.penguins()
pooled, by_species = (mctm(f"bill_length_mm + bill_depth_mm ~ {side}", penguins) for side in ["1", "species"])
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, model in zip(axes, [pooled, by_species], strict=True):
    plots.contours(model, ax=ax)
    ax.set_title(f"correlation {model.correlation().iloc[0, 1]:.2f}")
anova(pooled, by_species)

# %% [markdown]
# ## Exercises
#
# 1. Fit `dep_delay + I(arr_delay - dep_delay) ~ 1`, the delay and what is made up in the air. Estimate the
#    probability above from `sample`. Is it nearer?
# 2. Choose between `order=6` and `basis="auto"` by mean `logpdf` on held-out rows, with 200 and with
#    20,000 training rows.
# 3. Fit the hourglass as `y2 ~ 1` with `scale="abs(y1)"`.
