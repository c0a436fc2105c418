# %% [markdown]
# # Coresets
#
# **Can 200 flights stand for 327,000?**
#
# A log-likelihood is a sum over rows. A *coreset* is a small weighted set of rows whose sum is nearly the
# same, for all parameters that matter. A uniform sample is the simplest, but it misses the rare rows that
# pin down the tails.
#
# `"l2hull"`, the method of Ding, Ickstadt, Klein, Munteanu and Omlor, has a part for each of the
# likelihood's two terms. The squared normal scores are a least-squares problem, so rows are drawn by their
# *leverage*, and weighted by the inverse of their chance. The log of $h$'s slope explodes where the slope
# nears zero, so rows on the *convex hull* of the derivative basis are added to hold it up.

# %%
import matplotlib.pyplot as plt

from mctmstat import build_coreset, compare_coresets, datasets, mctm, plots

flights, formula = datasets.flights(), "dep_delay + arr_delay ~ 1"
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharex=True, sharey=True, layout="constrained")
for ax, method in zip(axes, ["uniform", "l2hull"], strict=True):
    plots.coreset(mctm(formula, flights, coreset=method, k=200, seed=1), ax=ax)

# %% [markdown]
# The uniform sample has few long delays. `"l2hull"` has more, each with a small weight.
#
# ## How good are they?
#
# Judge a coreset by the log-likelihood that its estimate loses on *all* the rows. To be quick, this
# comparison takes every eighth flight as its full data.

# %%
comparison = compare_coresets(formula, flights[::8], sizes=[30, 100, 300, 1000], repeats=8, seed=1)
plots.error_against_k(comparison)
comparison.pivot_table("excess_per_row", "method", "k", aggfunc="median").round(4)

# %% [markdown]
# Every sampled coreset loses about $1/k$: ten times the rows, a tenth of the loss. Clever sampling improves
# the constant, and mostly for small $k$. The *calibrated* coreset loses nothing. It is built from the full
# fit: its weights are tuned until the full estimate solves the coreset's score equations exactly.
#
# ## When to use one
#
# Building a coreset reads every row, and for a simple model one full fit costs no more than that. A
# coreset pays when it is used many times, as in a bootstrap; for costly models; and when the rows must
# be stored or sent. It remembers all that a fit needs:

# %%
coreset = build_coreset(formula, flights, "l2hull", k=1000, seed=1)
mctm(formula, coreset=coreset).conf_int("correlation")

# %% [markdown]
# That interval includes the error of sampling the coreset. A sampled coreset also serves related models,
# such as `mctm(formula, coreset=coreset, link="logit")`. A calibrated one serves its own model only.
#
# ## Exercises
#
# 1. Repeat the comparison with the paper's margins, `warp=None, support="range"`. Why does uniform
#    sampling fall so far behind?
# 2. Compare `coreset.weights.sum()` with `coreset.nobs` for several seeds.
# 3. What is the least `k` for `"calibrated"`? Ask for less and read the error.
