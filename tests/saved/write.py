"""Write the sample files of the current format version: python tests/saved/write.py

Run it once for each new version. Older samples must never be written again.
"""

import json
from pathlib import Path

import pandas as pd

from mctmstat import Coreset, build_coreset, datasets, mctm
from mctmstat.storage.files import VERSION

POINT = {"bill_length_mm": 45, "bill_depth_mm": 17, "body_mass_g": 4200, "flipper_length_mm": 200}
POINT |= {"species": "Adelie", "sex": "male", "year": 2008, "size": "mid"}
FORMULA = "bill_length_mm + log(body_mass_g) ~ species"


def answers(item):
    """What a file must still give in every later release."""
    fit = mctm(FORMULA, coreset=item) if isinstance(item, Coreset) else item
    found = {"params": fit.params, "bse": fit.bse, "logpdf": fit.logpdf(POINT), "cdf": fit.cdf(POINT)}
    found["gaps"] = fit.summary().tables["margins"]["gap"]
    if fit.coreset:
        found["weights"] = fit.coreset.weights
        found["rows"] = fit.coreset.data["bill_length_mm"].fillna(0)
    return {name: list(map(float, values)) for name, values in found.items()}


def samples():
    penguins = datasets.penguins()
    penguins["size"] = pd.qcut(penguins["flipper_length_mm"], 3, ["small", "mid", "large"])
    general = {
        "link": {"bill_depth_mm": "logit"},
        "scale": {"bill_length_mm": "center(year)"},
        "strata": {"bill_depth_mm": "sex"},
    }
    general |= {
        "basis": {"bill_length_mm": "spline"},
        "order": 4,
        "dependence": "scale(body_mass_g)",
        "fixed": {"gamma[bill_length_mm,center(year)]": 0.1},
    }
    censored = "Surv(body_mass_g, body_mass_g < 5500) + size + sex ~ bill_depth_mm"
    return {
        "general": mctm(
            "bill_length_mm + bill_depth_mm ~ bs(flipper_length_mm, df=4) + C(species, contr.sum)",
            penguins,
            **general,
        ),
        "inexact": mctm(censored, penguins, order=3, missing="integrate"),
        "calibrated": mctm(FORMULA, penguins, coreset="calibrated", k=60, seed=1),
        "coreset": build_coreset(FORMULA, penguins, k=120, weights=penguins["year"] - 2006, seed=1),
    }


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"version{VERSION}")
    folder.mkdir()
    for name, item in samples().items():
        item.save(folder / f"{name}.mctm")
        (folder / f"{name}.json").write_text(json.dumps(answers(item)) + "\n")
