import numpy as np
import pandas as pd

# Models that between them use every part of the general likelihood.
MODELS = {
    "plain": {},
    "conditional": {"parametrization": "conditional"},
    "independent": {"dependence": "0"},
    "spline": {"basis": "spline", "order": 5},
    "links": {"link": {"y1": "logit", "y2": "cloglog", "y3": "loglog"}},
    "scale": {"scale": "x", "scale_shift": False},
    "location_scale": {"scale": "x + g", "link": {"y2": "logit"}},
    "strata": {"strata": {"y3": "g"}, "order": 3},
    "lambda_x": {"dependence": "x"},
    "lambda_x_conditional": {"dependence": "x + g", "parametrization": "conditional"},
    "fixed": {"fixed": {"lambda[y3,y2,Intercept]": 0, "beta[y1,x]": 0.4}},
    "everything": {"link": "logit", "scale": "g", "dependence": "x", "warp": {"y1": "log"}},
}
FORMULA = "y1 + y2 + y3 ~ x"


def all_columns(table):
    return " + ".join(f"`{name}`" for name in table.columns) + " ~ 1"


def correlated(n, correlation, seed):
    """Standard normal responses y1, y2, ... with a given correlation matrix, or one correlation."""
    matrix = [[1, correlation], [correlation, 1]] if np.isscalar(correlation) else correlation
    z = np.random.default_rng(seed).multivariate_normal(np.zeros(len(matrix)), matrix, n)
    return pd.DataFrame(z, columns=[f"y{j + 1}" for j in range(len(matrix))])


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


def half_widths(intervals):
    return (intervals["upper"] - intervals["lower"]).to_numpy() / 2


def assert_same_fit(fit, other, tolerance=1e-7):
    np.testing.assert_allclose(fit.llf, other.llf, rtol=1e-10)
    np.testing.assert_allclose(fit.params, other.params, atol=tolerance)
    np.testing.assert_allclose(fit.bse, other.bse, atol=10 * tolerance)


def differences(function, point, step=1e-5):
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in step * np.eye(len(point))]
    )


def chunks(data, change=lambda number, part: part):
    """The table as a source of parts of 200 rows, each of which may be changed."""
    return lambda: (
        change(number, data[start : start + 200]) for number, start in enumerate(range(0, len(data), 200))
    )


class CountedSource:
    """The table as a source of parts, which counts the passes that read it to the end."""

    def __init__(self, data, part_rows=10_000):
        self.parts = [data[start : start + part_rows] for start in range(0, len(data), part_rows)]
        self.passes = 0

    def __call__(self):
        yield from self.parts
        self.passes += 1


def uneven_table(n_rows):
    """Responses y1, which is skewed, and y2, which has ties. A covariate x, a rare level of g, weights w."""
    rng = np.random.default_rng(0)
    data = correlated(n_rows, 0.5, seed=1).assign(
        x=rng.gamma(2, size=n_rows),
        g=rng.choice(["a", "b"], n_rows, p=[0.9, 0.1]),
        w=rng.geometric(0.3, n_rows),
    )
    return data.assign(y1=np.exp(data["y1"] / 2 + data["x"] / 9), y2=data["y2"].round(1))


def clustered(sizes, seed):
    """Two responses, and a covariate x, all with an effect of the cluster c. The clusters have the sizes."""
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(len(sizes)), sizes)
    data = correlated(len(codes), 0.5, seed).assign(c=codes, x=0.0)
    data[["y1", "y2", "x"]] += rng.normal(size=(len(sizes), 3))[codes] * [0.5, 1, 1]
    return data.sample(frac=1, random_state=seed, ignore_index=True)
