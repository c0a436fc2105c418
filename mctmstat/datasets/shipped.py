"""The shipped tables. Their sources and licences are in the README beside the files."""

from pathlib import Path

import pandas as pd

HEALTH = pd.CategoricalDtype(["poor", "fair", "good", "very good", "excellent"], ordered=True)


def _read(name: str) -> pd.DataFrame:
    """Read a table from inside the installed package, or else from the top of the checkout."""
    folder = Path(__file__).with_name("data")
    if not folder.is_dir():
        folder = Path(__file__).parents[2] / "data"
    return pd.read_csv(folder / f"{name}.csv.xz")


def penguins() -> pd.DataFrame:
    """344 penguins near Palmer Station, Antarctica (Gorman, Williams and Fraser, 2014; CC0).

    Returns
    -------
    pandas.DataFrame
        `species`, `island`, `bill_length_mm`, `bill_depth_mm`, `flipper_length_mm`, `body_mass_g`, `sex`
        and `year`. A few values are missing.
    """
    return _read("penguins")


def nhanes() -> pd.DataFrame:
    """8,366 participants of the US health survey NHANES 2017-2018 (public domain), without survey weights.

    Returns
    -------
    pandas.DataFrame
        `age` in years (80 stands for 80 or more), `sex`, `weight_kg`, `height_cm`, `waist_cm`, `bmi`;
        blood pressure `systolic` and `diastolic` in mmHg; `cholesterol` and `hdl` in mg/dl; `hba1c` in
        percent; blood `lead` in µg/dl, `cadmium` and `mercury` in µg/l (mercury below the detection
        limit is 0.2); and self-rated `health`, ordered from "poor" to "excellent". Many values are missing.
    """
    return _read("nhanes").astype({"health": HEALTH})


def flights() -> pd.DataFrame:
    """All 336,776 flights from New York City in 2013 (US Bureau of Transportation Statistics; CC0).

    Returns
    -------
    pandas.DataFrame
        `month`, `day`, scheduled `hour`, `carrier`, `origin`, `distance` in miles, and `dep_delay`,
        `arr_delay` and `air_time` in minutes, which are missing for cancelled and diverted flights.
    """
    return _read("flights")
