# %% [markdown]
# # Two survival times
#
# **A patient has two hip implants. If one has failed, how long will the other last?**
#
# The data is simulated, so that we know the answers. Each implant's life in years is Weibull. A new design
# has 0.6 times the hazard of the old, and the two hips' normal scores have a correlation of 0.6.
#
# Two things hide part of the truth. Follow-up ends, which *censors* a time. And the register opened after
# many operations, and took in only patients whose implants both still held: their *entry is delayed*.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from mctmstat import mctm, plots

rng = np.random.default_rng(1)
count = 3000
is_new = rng.random(count) < 0.5
scores = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], count).T
left, right = 12 * (-stats.norm.logsf(scores) / np.where(is_new, 0.6, 1)) ** (1 / 1.5)
entry = rng.uniform(-4, 10, count).clip(0)
end = entry + rng.uniform(5, 15, count)
everyone = pd.DataFrame(
    {
        "design": pd.Categorical(np.where(is_new, "new", "old"), ["old", "new"]),
        "entry": entry,
        "left": np.minimum(left, end),
        "left_failed": left <= end,
        "right": np.minimum(right, end),
        "right_failed": right <= end,
    }
)
register = everyone[(left > entry) & (right > entry)]
print(register.round(1).head())

# %% [markdown]
# `Surv(entry, exit, event)` declares both. The log warp suits Weibull times. The *link* is the
# distribution that a response is transformed to. It is normal by default, and `"cloglog"` makes hazards
# proportional.

# %%
formula = "Surv(entry, left, left_failed) + Surv(entry, right, right_failed) ~ design"
options = {"warp": "log", "link": "cloglog", "order": 3}
fit = mctm(formula, register, **options)
print(fit.summary())

# %% [markdown]
# A positive `beta` means longer times, and so a hazard ratio below 1. The intervals of both hazard ratios
# and of the correlation hold the true 0.6. Does the design matter at all, and does it matter equally to
# both hips?

# %%
tests = {"any effect": "design", "equal": "beta[left,design[T.new]] = beta[right,design[T.new]]"}
print(pd.DataFrame({name: fit.wald_test(hypothesis) for name, hypothesis in tests.items()}).T.round(3))

# %% [markdown]
# The design matters, and the data is compatible with one effect for both hips. Here is the left implant's
# survival curve, with Kaplan and Meier's estimate as steps.

# %%
plots.survival(fit, "left", by="design")
plt.show()

# %% [markdown]
# The steps allow for the left hip's entry, but not for the right hip's having held too. So they lie a little
# above the fit, which describes all operations.
#
# ## What delayed entry mends
#
# The register has lost the early failures. A model that ignores that promises too much. Here is the mean life
# of an old implant within its first 15 years, a *restricted mean*, which needs no guess at the far tail.

# %%
naive = mctm("Surv(left, left_failed) + Surv(right, right_failed) ~ design", register, **options)


def restricted_mean(distribution):
    return distribution.marginal("left").mean({"design": "old"}, clip=(None, 15))


print(f"Truth: {stats.weibull_min(1.5, scale=12).expect(lambda years: min(years, 15)):.2f}")
print(
    pd.concat(
        {"with entry": fit.conf_int(restricted_mean), "without": naive.conf_int(restricted_mean)}
    ).round(2)
)

# %% [markdown]
# Ignoring the entry adds a year that the implants do not have.
#
# ## The other hip
#
# With the event column in `newdata`, `given` conditions on what was observed: the left implant failed at 4
# years, or it was still in place then. Here is the right one's yearly hazard at 5 years.

# %%
histories = pd.DataFrame(
    {"left": 4, "left_failed": [True, False], "right": 5, "design": "old"}, ["left failed", "left holds"]
)
print(fit.conf_int(lambda d: d.given("left").hazard(histories), scale="log").round(3))

# %% [markdown]
# A failure on the left more than doubles the hazard on the right.
#
# ## Comparing models on new rows
#
# `loglik` scores a row as the fit does, censored and truncated. `logpdf` would read every time as a failure.
# Higher is better, so the held-out patients favour the model with dependence.

# %%
train, test = register[::2], register[1::2]
candidates = {"dependent": {}, "independent": {"dependence": "0"}}
fits = {name: mctm(formula, train, **options, **more) for name, more in candidates.items()}
print(pd.Series({name: own.loglik(test).mean() for name, own in fits.items()}).round(3).to_string())

# %% [markdown]
# ## Exercises
#
# 1. What is the chance that both implants of the new design last ten years? Give an interval.
# 2. Fit `order=1`, which is the Weibull model, and compare it by `anova`.
# 3. Draw the hazard of each design against time.
#
# The [solutions](solutions/11_survival.py) work through each exercise.
