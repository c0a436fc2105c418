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
# *leverage*, which is high for unusual rows, and weighted by the inverse of their chance. The other term is
# the log of the transformation's slope, which explodes where that nears zero. So rows on the *convex hull* of
# the derivative basis, where the slope can be least, are added to hold it up. The size of a coreset is `k`.

# %%
import matplotlib.pyplot as plt

from mctmstat import build_coreset, compare_coresets, datasets, mctm, plots

flights, formula = datasets.flights(), "dep_delay + arr_delay ~ 1"
figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), sharex=True, sharey=True, layout="constrained")
for ax, method in zip(axes, ["uniform", "l2hull"], strict=True):
    plots.coreset(mctm(formula, flights, coreset=method, k=200, seed=1), ax=ax)
    ax.set_xscale("asinh", linear_width=20)
    ax.set_yscale("asinh", linear_width=20)
    ticks = [-60, -20, 0, 20, 60, 200, 1000]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_yticks(ticks, map(str, ticks))
    ax.set(xlim=(-70, 1800), ylim=(-130, 1800))
    ax.minorticks_off()
plt.show()

# %% [markdown]
# The delays are in minutes, on axes that are linear near zero and logarithmic far out. The uniform sample
# has few delays over 200 minutes, and all its rows weigh the same. `"l2hull"` has more of them, each with a
# small weight, and its hull reaches the most extreme flights.
#
# ## How good are they?
#
# Judge a coreset by the log-likelihood that its estimate loses on *all* the rows, per row. To be quick,
# this comparison takes every eighth flight, and the paper's plain model. `"l2"` is `"l2hull"` without the
# hull, and `"ridge"` and `"rootl2"` are variants of its leverage.

# %%
comparison = compare_coresets(
    formula, flights[::8], sizes=[30, 100, 300, 1000], repeats=8, seed=1, adapt=False
)
plots.error_against_k(comparison)
print(comparison.pivot_table("excess_per_row", "method", "k", aggfunc="median").clip(0).round(4))
plt.show()

# %% [markdown]
# Every sampled coreset loses about $1/k$: ten times the rows, a tenth of the loss. Leverage helps at small
# $k$. From 300 rows on, the uniform sample does about as well, because the warp has already pulled
# in the long delays. Exercise 1 shows what happens without it.
#
# The *calibrated* coreset loses nothing, and the figure draws that zero at the foot of its log axis. It is
# built from the full fit: its weights are tuned until the full estimate solves the coreset's score
# equations exactly.
#
# ## When to use one
#
# Building a coreset reads every row. So it pays when it is used many times, as in a bootstrap; for costly
# models; and when the rows must be stored or sent. It remembers all that a fit needs, with the choices that
# more rows have made for it:

# %%
coreset = build_coreset(formula, flights, "l2hull", k=1000, seed=1)
print(mctm(formula, coreset=coreset).conf_int("correlation").round(3))

# %% [markdown]
# That interval includes the error of sampling the coreset. A sampled coreset also serves related models,
# such as `mctm(formula, coreset=coreset, link="logit")`. A calibrated one serves its own model only.
#
# ## Exercises
#
# 1. Compare `"uniform"` and `"l2hull"` with the margins of the method's paper,
#    `warp=None, support="range"`. Why does uniform sampling fall so far behind?
# 2. Compare `coreset.weights.sum()` with `coreset.nobs` for several seeds.
# 3. What is the least `k` for `"calibrated"` under `adapt=False`? Ask for less and read the error.
#
# The [solutions](solutions/03_coresets.py) work through each exercise.
