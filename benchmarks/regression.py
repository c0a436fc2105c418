"""Held-out prediction, and what smooths cost: python benchmarks/regression.py rivals|scale|speed"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import cpu_seconds, data_file, markdown, yardstick
from threadpoolctl import threadpool_limits

from mctmstat import mctm

HOUSE = ["Gr_Liv_Area", "Year_Built", "Total_Bsmt_SF", "Garage_Area"]
MIXTURE = [
    "cement",
    "slag",
    "fly_ash",
    "water",
    "superplasticizer",
    "coarse_aggregate",
    "fine_aggregate",
    "log_age",
]
SHARES = (np.arange(19) + 0.5) / 19  # the trees' quantiles
ALL_SHARES = (np.arange(199) + 0.5) / 199


def smooths(names):
    return " + ".join(f"s({name})" for name in names)


# The response, our terms, and the trees' columns.
TABLES = {
    "ames": (
        "Sale_Price",
        f"{smooths(HOUSE)} + s(Longitude, Latitude) + Bldg_Type + (1 | Neighborhood)",
        [*HOUSE, "Longitude", "Latitude", "Bldg_Type", "Neighborhood"],
    ),
    "chem97": ("gcsescore", "age + gender + (1 | school)", ["age", "gender", "school"]),
    "concrete": ("strength", smooths(MIXTURE), MIXTURE),
}


def split(name):
    table = pd.read_csv(data_file(f"regression/{name}.csv.xz"))
    factors = [column for column in ("Bldg_Type", "Neighborhood", "gender", "school") if column in table]
    table = table.astype(dict.fromkeys(factors, "category"))
    return table.query("split == 'train'"), table.query("split == 'test'")


def crps_of(quantiles, observed):
    """From quantiles (rows, shares) at `ALL_SHARES`."""
    errors = observed.to_numpy()[:, None] - quantiles
    return 2 * np.maximum(ALL_SHARES * errors, (ALL_SHARES - 1) * errors).mean()


def by_lightgbm(x, y, new, stops):
    """`stops` marks the rows that decide when to stop."""
    import lightgbm

    columns = []
    for share in SHARES:
        trees = lightgbm.LGBMRegressor(
            objective="quantile", alpha=share, n_estimators=3000, learning_rate=0.03, verbose=-1, n_jobs=1
        )
        trees.fit(
            x[~stops],
            y[~stops],
            eval_set=[(x[stops], y[stops])],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        columns.append(trees.set_params(n_estimators=trees.best_iteration_).fit(x, y).predict(new))
    return np.array([np.interp(ALL_SHARES, SHARES, row) for row in np.sort(np.transpose(columns))])


def by_ngboost(x, y, new, stops):
    from ngboost import NGBRegressor

    x, new = (pd.get_dummies(own).to_numpy(float) for own in (x, new))
    trees = partial(NGBRegressor, learning_rate=0.03, verbose=False, random_state=0)
    first = trees(n_estimators=3000).fit(x[~stops], y[~stops], x[stops], y[stops], early_stopping_rounds=50)
    return (
        trees(n_estimators=first.best_val_loss_itr + 1)
        .fit(x, y)
        .pred_dist(new)
        .dist.ppf(ALL_SHARES[:, None])
        .T
    )


def rivals():
    lines = []
    for name, (response, terms, columns) in TABLES.items():
        train, test = split(name)
        stops = np.random.default_rng(0).random(len(train)) < 0.2
        found = [mctm(f"{response} ~ {terms}", train).quantile(ALL_SHARES, test).to_numpy()]
        found += [
            rival(train[columns], train[response], test[columns], stops)
            for rival in (by_lightgbm, by_ngboost)
        ]
        lines.append([name, *(f"{crps_of(own, test[response]):.5g}" for own in found)])
    print(markdown(pd.DataFrame(lines, columns=["Table", "mctmstat", "LightGBM", "NGBoost"])))


def scale():
    lines = []
    for name, terms in (
        ("concrete", smooths(MIXTURE)),
        ("chem97", "age + gender + school"),
        ("chem97", TABLES["chem97"][1]),
    ):
        train, test = split(name)
        if name == "chem97":
            test = test[test["school"].isin(train["school"])]
        fits = [mctm(f"{TABLES[name][0]} ~ {terms}", train, scale=own) for own in (None, terms)]
        densities = np.array([fit.logpdf(test) for fit in fits])
        lines.append([name, terms[:28], *densities[:, np.isfinite(densities[0])].mean(axis=1).round(3)])
    print(markdown(pd.DataFrame(lines, columns=["Table", "Terms", "Without a scale", "With one"])))


def speed():
    unit = yardstick()
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 10_000))
    data = pd.DataFrame({"x": x, "z": z, "y": np.sin(6 * x * z) + rng.normal(size=10_000) / 2})
    six = smooths([*HOUSE, "Longitude", "Latitude"])
    work = {term: partial(mctm, f"y ~ {term}", data) for term in ("s(x, z)", "te(x, z)")}
    for count in (3, 30):
        g = rng.integers(0, count, len(data))
        by_level = data.assign(g=g, y=data["y"] + np.sin(6 * x + g))
        work[f"s(x, by=g), {count} levels"] = partial(mctm, "y ~ s(x, by=C(g))", by_level)
    formula = f"Sale_Price ~ {six} + Bldg_Type + Neighborhood"
    work["ames, six smooths in the shift and the scale"] = partial(mctm, formula, split("ames")[0], scale=six)
    lines = [[name, round(cpu_seconds(own) / unit, 1)] for name, own in work.items()]
    print(markdown(pd.DataFrame(lines, columns=["Fit", "Yardsticks"])))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["rivals", "scale", "speed"])
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        {"rivals": rivals, "scale": scale, "speed": speed}[parser.parse_args().study]()
