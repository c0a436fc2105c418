# %% [markdown]
# # Checking and choosing a model
#
# **Can this fit be trusted, and if not, what should change?**
#
# A narrow interval says that the *model's* answer is well known, and not that the model is right. So the
# summary compares the fit with the data. A check is `POOR` if its misfit is both large and beyond chance,
# `unclear` if it is large but could be chance, and `ok` if it is small.
#
# ## Errors that cancel
#
# Here is a careless model of children's height, with a straight line in age.

# %%
import matplotlib.pyplot as plt

from mctmstat import datasets, mctm, plots

children = datasets.nhanes().query("2 <= age <= 20")
straight = mctm("height_cm ~ age + sex", children)
print(straight.summary().tables["checks"].drop(columns="advice").round(2).to_string(index=False))

# %% [markdown]
# Over all children the margin is only a little off, because the fit is too high at some ages and too low at
# others. The checks along age see that. So does a *worm plot*, a Q-Q plot with its diagonal laid flat.
# Where the fit is right, the worm stays near zero, mostly inside the band. Its height shows a wrong level,
# its tilt a wrong spread, and its bend a wrong skew.

# %%
plots.worm(straight, by="age")
print(*straight.summary().notes, sep="\n\n")
plt.show()

# %% [markdown]
# Follow the first advice, refit, and read again: one mend often removes several findings. `s(age)` is a
# smooth curve in age, and it alone removes both. But the checks take one covariate at a time, and do not
# see that girls stop growing before boys do. What you know of the subject still counts, so we give each sex
# its own curve. The worms are now nearly flat, on a finer axis.

# %%
curved = mctm("height_cm ~ s(age, by=sex)", children)
plots.worm(curved, by="age")
print(curved.summary().tables["checks"]["verdict"].value_counts().to_dict())
plt.show()

# %% [markdown]
# ## A wrong copula bends the margins
#
# The *copula* is the part of the model that joins the margins. How often are a flight's departure and its
# arrival both over an hour late? The answer rests on the copula. Here we insist on a Gaussian one.

# %%
flights, formula = datasets.flights().dropna(), "dep_delay + arr_delay ~ 1"
gaussian = mctm(formula, flights, copula="gaussian")
print(*gaussian.summary().notes, sep="\n\n")

# %% [markdown]
# A margin fails, but a more flexible basis would not help. A Gaussian copula is fitted with the margins, so
# if it is wrong it pulls the margins away from their data. The check finds that out by fitting one alone.
# Short delays are loosely related and long ones almost equal, and a Gaussian copula has one correlation for
# both. The default mends the margins and the joint tails at once. The summary also finds that neighbouring
# rows are alike, as a day's flights are, and `cluster` allows for that.

# %%
flights["date"] = 100 * flights["month"].astype(int) + flights["day"]
default = mctm(formula, flights, cluster="date")
late = {"dep_delay": 60, "arr_delay": 60}
observed = ((flights["dep_delay"] > 60) & (flights["arr_delay"] > 60)).mean()
print(f"observed {observed:.3f}, Gaussian {gaussian.sf(late)[0]:.3f}, default {default.sf(late)[0]:.3f}")
print(default.summary().tables["checks"]["verdict"].value_counts().to_dict())

# %% [markdown]
# ## What a Gaussian copula cannot fit
#
# It describes dependence that is monotone, and equally strong in both tails. Of these four simulated
# tables, only the first is like that. The upper row forces it on them, and the lower has the default.

# %%
figure, axes = plt.subplots(2, 4, figsize=(12, 6), layout="constrained")
for column, name in zip(axes.T, ["bivariate_normal", "copula_complex", "hourglass", "circular"], strict=True):
    for ax, copula in zip(column, ["gaussian", "auto"], strict=True):
        model = mctm("y1 + y2 ~ 1", datasets.simulate(name, 3000, seed=1), copula=copula)
        plots.contours(model, ax=ax)
        ax.set_title(f"{name}: {model.copula}")
plt.show()

# %% [markdown]
# The second table is tied more closely at low values than at high ones. The hourglass and the ring have a
# correlation near zero, and are far from independent. The Gaussian copula misses the corners of the
# hourglass, and makes the ring a square. The default keeps it only where it is right.
#
# A covariate is sometimes the cause: what looks like a strange copula may be a mixture of groups. Over all
# penguins, longer bills are a little shallower. Within a species they are deeper.

# %%
penguins = datasets.penguins()
pooled, by_species = (mctm(f"bill_length_mm + bill_depth_mm ~ {side}", penguins) for side in ["1", "species"])
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, name, model in zip(axes, ["pooled", "by species"], [pooled, by_species], strict=True):
    plots.contours(model, ax=ax)
    ax.set_title(f"{name}: correlation {model.correlation().iloc[0, 1]:.2f}")
print(f"AIC: pooled {pooled.aic:.0f}, by species {by_species.aic:.0f}")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Fit `height_cm ~ s(age) + sex`, which passes. What do `anova` and `aic` say of it beside `curved`?
# 2. Ask `curved` for the median height of a man of 60. What does it say?
# 3. Fit `mercury ~ 1` to `children`. What does the table of margins show? The laboratory reports 0.2 for
#    anything below 0.28. Declare that, and compare the 10% quantiles.
# 4. For `dep_delay ~ 1`, choose between `adapt=False` and the default by the mean `loglik` of held-out
#    flights, with 100 and with 20,000 training rows.
# 5. Fit the hourglass as a regression, `y2 ~ 1` with `scale="s(y1)"`, and draw its quantiles.
#
# The [solutions](solutions/06_checking.py) work through each exercise.
