# %% [markdown]
# # How transformation models work
#
# **How can one family of models fit any continuous distribution?**
#
# If $Y$ has the distribution function $F$, then $h(Y) = \Phi^{-1}(F(Y))$ is standard normal. So every
# continuous distribution is a normal one seen through an increasing function $h$, and estimating the
# distribution means estimating $h$:
#
# $$P(Y \le y) = \Phi(h(y)), \qquad f(y) = \phi(h(y))\, \frac{dh}{dy}.$$
#
# Here $h(y) = a(y)^\top \theta$ is a Bernstein polynomial: $a(y)$ holds its basis functions, and it rises
# whenever $\theta_0 \le \theta_1 \le \dots$ Its degree is the option `order`.
#
# By default the package first pulls in long tails by a fixed function, the *warp*, and on many rows it takes
# a spline. Here we name a polynomial, with no warp, and let its *support* be the whole range. Then `order=1`
# is a straight line, and the model is the normal distribution.

# %%
import matplotlib.pyplot as plt
import numpy as np

from mctmstat import datasets, mctm, plots

penguins = datasets.penguins()
flippers = np.linspace(168, 235, 200)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
right.hist(penguins["flipper_length_mm"], np.arange(170.5, 234, 3), density=True, color="0.8")
for order, colour in [(1, "#E69F00"), (4, "#009E73"), (12, "#0072B2")]:
    fit = mctm("flipper_length_mm ~ 1", penguins, order=order, warp=None, support="range")
    grid = {"flipper_length_mm": flippers}
    left.plot(flippers, fit.normal_scores(grid), color=colour, label=f"order {order}, AIC {fit.aic:.0f}")
    right.plot(flippers, fit.pdf(grid), color=colour)
left.set(xlabel="flipper length, mm", ylabel="h(y)")
right.set(xlabel="flipper length, mm", ylabel="density")
left.legend()
plt.show()

# %% [markdown]
# Where $h$ is steep the density is high. The flatter stretch near 205 mm is the gap between the small
# species and the Gentoo.
#
# ## Several responses
#
# Transform each response to a normal score $z_j = h_j(y_j)$, and let the scores be *jointly* normal. That
# last step is an assumption, the Gaussian copula. The model writes it as a chain of regressions, each
# score on the earlier ones, with the coefficients in a triangular matrix $\Lambda$.

# %%
adults = datasets.nhanes().query("age >= 20").dropna(subset=["hdl", "bmi"])
fit = mctm("hdl + bmi ~ 1", adults, copula="gaussian")
print(fit.lambda_matrix().round(3), fit.correlation().round(3), sep="\n\n")

# %% [markdown]
# The first matrix is $\Lambda$, and the second holds the correlations. For two responses the correlation is
# $-\lambda / \sqrt{1 + \lambda^2}$: note the sign. A higher body mass index goes with less HDL cholesterol.
#
# ## The model as a normalizing flow
#
# A normalizing flow is an invertible map from the data to independent standard normals, fitted by maximum
# likelihood. An MCTM is a flow of two layers: the elementwise $h_j$, then the linear $\Lambda$. Both have
# triangular Jacobians, so the log density is a normal's plus the logs of the slopes and a constant.

# %%
layers = {
    "data": adults[fit.responses].to_numpy(),
    "after each h": np.hstack([fit.marginal(name).normal_scores(adults) for name in fit.responses]),
    "after Lambda": fit.normal_scores(adults).to_numpy(),
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, (title, points) in zip(axes, layers.items(), strict=True):
    ax.scatter(*points.T, s=3, alpha=0.3, c=layers["after each h"][:, 1], cmap="viridis")
    ax.set(title=f"{title}: correlation {np.corrcoef(points.T)[0, 1]:.2f}", xlabel="hdl", ylabel="bmi")
plt.show()

# %% [markdown]
# Each person keeps one colour in all three panels. The first layer removes the skew, and the second the
# correlation.
#
# `sample` runs the flow backwards. Deep flows stack many such layers and fit more shapes; with two layers
# the parameters keep their meaning, and have standard errors. If the flow works, its output is normal, and
# the points of these Q-Q plots follow the diagonal.

# %%
plots.qq(fit)
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Raise the flippers' order to 30. What happens to the AIC, and why is the density still not wild?
# 2. Add `~ species`. Which order is needed now?
# 3. Check by hand that `fit.logpdf` equals the normal log density of the scores plus the log of the
#    numerically differentiated map, for one row.
#
# The [solutions](solutions/02_transformation_models.py) work through each exercise.
