# %% [markdown]
# # Solutions: a first model
#
# These answer the exercises of [A first model](../01_first_model.py). The first cell sets up what they
# need.

# %%
import numpy as np

from mctmstat import datasets, mctm

adults = datasets.nhanes().query("age >= 20")
fit = mctm("weight_kg + waist_cm ~ 1", adults)
point = {"weight_kg": 100, "waist_cm": 110}

# %% [markdown]
# ## Exercise 1
#
# Fit `height_cm + weight_kg ~ 1`, and then `~ sex`. Why does the correlation fall?

# %%
for side in ["1", "sex"]:
    model = mctm(f"height_cm + weight_kg ~ {side}", adults)
    print(f"~ {side}: correlation {model.correlation().iloc[0, 1]:.2f}")
print(adults.groupby("sex")[["height_cm", "weight_kg"]].mean().round(1))

# %% [markdown]
# Men are on average both taller and heavier than women, and that alone correlates height with weight. With
# `~ sex`, the correlation is the one among people of the same sex. It falls from 0.47 to 0.40.
#
# ## Exercise 2
#
# Draw 5,000 people with `fit.sample`, and compare their share above the point with `fit.sf`.

# %%
draws = fit.sample(5000, seed=1)
share = ((draws["weight_kg"] > 100) & (draws["waist_cm"] > 110)).mean()
exact = fit.sf(point)[0]
print(f"draws {share:.3f}, sf {exact:.3f}, standard error {np.sqrt(exact * (1 - exact) / 5000):.3f}")

# %% [markdown]
# The two agree to within the standard error of a share of 5,000 draws. `sf` needs no draws, so it has no
# such error.
#
# ## Exercise 3
#
# `1 - fit.cdf(point)` is not `fit.sf(point)`. Which event does each describe?

# %%
either = 1 - fit.cdf(point)[0]
heavy, wide = (fit.marginal(name).sf(point)[0] for name in point)
print(f"both {exact:.3f}, at least one {either:.3f}, from the margins {heavy + wide - exact:.3f}")

# %% [markdown]
# `sf` is the chance that *both* responses exceed their values. `cdf` is the chance that neither does, so
# `1 - cdf` is the chance that *at least one* does. That is the sum of the two single chances, less the
# chance of both.
