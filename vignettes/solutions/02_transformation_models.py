# %% [markdown]
# # Solutions: how transformation models work
#
# These answer the exercises of [How transformation models work](../02_transformation_models.py). The first
# cell sets up what they need.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from mctmstat import datasets, mctm

penguins = datasets.penguins()
options = {"warp": None, "support": "range"}

# %% [markdown]
# ## Exercise 1
#
# Raise the flippers' order to 30. What happens to the AIC, and why is the density still not wild?

# %%
flippers = np.linspace(168, 235, 400)
figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.hist(penguins["flipper_length_mm"], np.arange(170.5, 234, 3), density=True, color="0.8")
for order in [12, 30]:
    fit = mctm("flipper_length_mm ~ 1", penguins, order=order, **options)
    print(f"order {order}: log-likelihood {fit.llf:.1f}, AIC {fit.aic:.1f}")
    ax.plot(flippers, fit.pdf({"flipper_length_mm": flippers}), label=f"order {order}")
ax.set(xlabel="flipper length, mm", ylabel="density")
ax.legend()
plt.show()

# %% [markdown]
# The log-likelihood gains 9, at the price of 18 more parameters. So the AIC rises by 18, and order 12 is
# the better choice. The density gains one small bump, and stays smooth. The thetas must rise, which rules
# out the large coefficients of opposite signs that make a free polynomial swing.
#
# ## Exercise 2
#
# Add `~ species`. Which order is needed now?

# %%
aic = {
    order: mctm("flipper_length_mm ~ species", penguins, order=order, **options).aic
    for order in [1, 2, 4, 12]
}
print(pd.Series(aic, name="AIC").rename_axis("order").round(1).to_string())

# %% [markdown]
# Order 1 has the least AIC, so a normal distribution is enough within a species. The two humps come from
# pooling the species.
#
# ## Exercise 3
#
# Check by hand that `fit.logpdf` equals the normal log density of the scores plus the log of the
# numerically differentiated map, for one row.

# %%
adults = datasets.nhanes().query("age >= 20").dropna(subset=["hdl", "bmi"])
fit = mctm("hdl + bmi ~ 1", adults, copula="gaussian")
row, step = adults[fit.responses].head(1), 1e-5


def scores(rows):
    return fit.normal_scores(rows).to_numpy()[0]


jacobian = np.column_stack(
    [(scores(row + move) - scores(row - move)) / (2 * step) for move in step * np.eye(2)]
)
by_hand = stats.norm.logpdf(scores(row)).sum() + np.log(np.linalg.det(jacobian))
print(jacobian.round(4))
print(f"by hand {by_hand:.6f}, logpdf {fit.logpdf(row).iloc[0]:.6f}")

# %% [markdown]
# The density of the data is that of the scores, times the determinant of the map's Jacobian. The Jacobian
# is triangular, because the first score does not depend on `bmi`.
