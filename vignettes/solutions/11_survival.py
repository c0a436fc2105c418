# %% [markdown]
# # Solutions: two survival times
#
# These answer the exercises of [Two survival times](../11_survival.py). The first cell sets up what they
# need.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from mctmstat import anova, mctm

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
formula = "Surv(entry, left, left_failed) + Surv(entry, right, right_failed) ~ design"
fit = mctm(formula, register, warp="log", link="cloglog", order=3)

# %% [markdown]
# ## Exercise 1
#
# What is the chance that both implants of the new design last ten years? Give an interval.

# %%
ten = {"left": 10, "right": 10, "design": "new"}
print(fit.conf_int(lambda d: d.sf(ten)).round(3))
one = np.exp(-0.6 * (10 / 12) ** 1.5)
truth = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).cdf([stats.norm.ppf(one)] * 2)
print(f"truth {truth:.3f}, if they were independent {one**2:.3f}")

# %% [markdown]
# The chance is about a half, and the interval holds the truth. Independent hips would give only 0.40.
#
# ## Exercise 2
#
# Fit `order=1`, which is the Weibull model, and compare it by `anova`.

# %%
weibull = mctm(formula, register, warp="log", link="cloglog", order=1)
print(anova(weibull, fit)[["n_params", "aic", "statistic", "df", "p_value"]].round(2))

# %% [markdown]
# The test does not reject the Weibull model, and its AIC is lower. That is as it should be, since the times
# are Weibull. With a log warp and the cloglog link, a straight $h$ is exactly that model.
#
# ## Exercise 3
#
# Draw the hazard of each design against time.

# %%
years = np.linspace(0.5, 15, 100)
figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
for design, ratio, colour in [("old", 1, "#0072B2"), ("new", 0.6, "#E69F00")]:
    ax.plot(years, fit.marginal("left").hazard({"left": years, "design": design}), color=colour, label=design)
    ax.plot(years, ratio * 1.5 / 12 * (years / 12) ** 0.5, "--", color=colour, label=f"{design}, truth")
ax.set(xlabel="years", ylabel="yearly hazard of the left implant")
ax.legend()
plt.show()

# %% [markdown]
# Both hazards rise with time, and follow the truth. Their ratio is the same at all times, as the cloglog
# link assumes. The old design's curve is a little high in the later years: this sample's hazard ratio for
# the left hip is 0.54, where the truth is 0.6.
