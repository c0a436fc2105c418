"""A first analysis of the shipped NHANES adults: python -m mctmstat"""

import pandas as pd

from mctmstat import datasets, mctm


def main() -> None:
    """Fit a model on a coreset, and print its summary, a bootstrap interval and some probabilities."""
    adults = datasets.nhanes().query("age >= 20")
    fit = mctm("weight_kg + waist_cm ~ 1", adults, coreset="l2hull", k=500, seed=0)
    print(fit.summary())

    print("\nThe correlation, with a 95% interval from 1,000 bootstrap replicates on the coreset")
    bootstrap = fit.bootstrap(1000, seed=0)
    print(bootstrap.conf_int("correlation").round(3))

    points = pd.DataFrame({"weight_kg": [70, 90, 110], "waist_cm": [90, 100, 120]})
    print("\nThe probability that both are at most these values, and that both are above them")
    probabilities = points.assign(at_most=fit.cdf(points), above=fit.sf(points))
    print(probabilities.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
