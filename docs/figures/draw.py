"""Draw the README's picture: python docs/figures/draw.py"""

from pathlib import Path

import matplotlib.pyplot as plt

from mctmstat import datasets, mctm, plots

if __name__ == "__main__":
    adults = datasets.nhanes().query("age >= 20")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
    plots.contours(mctm("weight_kg + waist_cm ~ 1", adults), ax=axes[0])
    plots.correlation_curve(
        mctm("systolic + waist_cm ~ ns(age, 3) + sex", adults, dependence="ns(age, 2)"), ax=axes[1]
    )
    figure.savefig(Path(__file__).with_name("nhanes.png"), dpi=90)
