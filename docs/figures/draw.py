"""Draw the README's picture: python docs/figures/draw.py"""

from pathlib import Path

import matplotlib.pyplot as plt

from mctmstat import datasets, mctm, plots

if __name__ == "__main__":
    penguins = datasets.penguins()
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.9), sharex=True, sharey=True, layout="constrained")
    for ax, copula in zip(axes, ["gaussian", "mixture"], strict=True):
        plots.contours(
            mctm("bill_length_mm + bill_depth_mm ~ 1", penguins, copula=copula, basis="auto"), ax=ax
        )
        ax.set(title=f'copula="{copula}"', xlim=(29, 61), ylim=(12, 22.5))
        ax.spines[["top", "right"]].set_visible(False)
    axes[1].set_ylabel("")
    figure.savefig(Path(__file__).with_name("copulas.png"), dpi=90)
