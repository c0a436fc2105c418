"""Redo the coreset paper's experiments: python benchmarks/paper.py [--returns FILE] [--out FOLDER]

It prints the tables beside the paper's figures, which are in paper_figures.csv (the means from Ding,
Ickstadt, Klein, Munteanu and Omlor, "Scalable Learning of Multivariate Distributions via Coresets").
Every run and the error-against-k figures go to the folder.
"""

import argparse
import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from common import PAPER, all_columns, covertype, markdown, stocks

from mctmstat import MctmWarning, compare_coresets, datasets, plots

METRICS = ["likelihood_ratio", "theta_distance", "lambda_distance"]
STOCK_SIZES = [50, 100, 200, 300]


def experiments(returns):
    """Each one's name, table and sizes."""
    for name in datasets.PROCESSES:
        yield name, datasets.simulate(name, 10_000, seed=1), [30, 100]
    if "MCTMSTAT_DATA" in os.environ:
        yield "covertype", covertype(), [50, 200, 500]
    else:
        yield from downloaded_covertype()
    if returns:
        table = pd.read_csv(returns).select_dtypes("float").dropna()
        for count in [count for count in (10, 20) if count <= table.shape[1]] or [table.shape[1]]:
            yield f"stocks{count}", table.iloc[:, :count], STOCK_SIZES
    elif "MCTMSTAT_DATA" in os.environ:
        yield from ((f"stocks{count}", stocks(count), STOCK_SIZES) for count in (10, 20))
    else:
        print(
            "Skipped the stocks: give --returns, a CSV file with a column of daily log returns for each "
            "stock."
        )


def downloaded_covertype():
    try:
        from sklearn.datasets import fetch_covtype

        yield "covertype", fetch_covtype(as_frame=True).data.iloc[:, :10], [50, 200, 500]
    except (ImportError, OSError) as error:
        print(f"Skipped Covertype, which needs scikit-learn and a download, or MCTMSTAT_DATA: {error}")


def beside_the_paper(runs, metric):
    """Our means, with the paper's in brackets."""
    keys = ["data", "k", "method"]
    ours = runs.groupby(keys, sort=False)[metric].mean()
    theirs = pd.read_csv(Path(__file__).with_name("paper_figures.csv"), index_col=keys)[metric].reindex(
        ours.index
    )
    cells = ours.map(lambda value: f"{value:.2f}" if abs(value) < 100 else f"{value:.2g}").mask(
        ours.isna(), "k too small"
    )
    cells += theirs.map(" ({:.2f})".format).mask(theirs.isna(), "")
    table = cells.unstack().reindex(
        index=ours.index.droplevel("method").unique(), columns=runs["method"].unique()
    )
    return table.reset_index()


def draw(runs, folder):
    real = [name for name in runs["data"].unique() if name not in datasets.PROCESSES]
    for file, names, metrics in [
        ("real", real, ["excess_per_row", *METRICS[1:]]),
        ("processes", datasets.PROCESSES, ["excess_per_row"]),
    ]:
        panels = [(name, metric) for name in names for metric in metrics]
        if panels:
            rows = -(-len(panels) // 3)
            figure = plt.figure(figsize=(13, 3.6 * rows), layout="constrained")
            for place, (name, metric) in enumerate(panels, start=1):
                ax = plots.error_against_k(
                    runs[runs["data"] == name], metric, ax=figure.add_subplot(rows, 3, place)
                )
                ax.set_title(name)
                ax.get_legend().set_visible(place == 1)
            figure.savefig(folder / f"error_against_k_{file}.png", dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--returns", help="a CSV file of daily log returns, a column for each stock")
    parser.add_argument("--out", type=Path, default=Path("build/paper"))
    parser.add_argument("--repeats", type=int, default=10)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore", category=MctmWarning):  # failures are counted below
        runs = pd.concat(
            compare_coresets(
                all_columns(table), table, sizes=sizes, repeats=options.repeats, seed=1, **PAPER
            ).assign(data=name)
            for name, table, sizes in experiments(options.returns)
        )
    runs.to_csv(options.out / "runs.csv", index=False)
    draw(runs, options.out)
    for metric in METRICS:
        print(f"\n{metric}\n\n{markdown(beside_the_paper(runs, metric))}")
    others = runs.groupby(["data", "k", "method"], sort=False)[
        ["excess_per_row", "relative_improvement", "sampling_seconds", "fitting_seconds"]
    ]
    print(f"\n{markdown(others.mean().dropna().map('{:.3g}'.format).reset_index())}\n")
    for (name, note), _ in runs[runs["note"] != ""].groupby(["data", "note"], sort=False):
        print(f"{name}: {note}")
    failed = runs[~runs["converged"] & (runs["note"] == "")].groupby(["data", "k"]).size()
    print(f"\nFits that did not converge: {failed.to_dict() or 'none'}")


if __name__ == "__main__":
    main()
