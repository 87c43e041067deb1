"""Reference values, and the real studies that are not part of the repository."""

import json
from pathlib import Path

import pandas as pd
import pytest

REFERENCE = Path(__file__).parent / "reference"
STUDIES = Path(__file__).parents[2] / "shared" / "data"


def reference(name):
    path = REFERENCE / name
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


def study_path(name):
    path = STUDIES / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with effmod")
    return path


def study(name):
    return pd.read_csv(study_path(name))


GBSG = {
    "outcome": "rfstime",
    "event": "status",
    "treatment": "hormon",
    "covariates": ["age", "meno", "size", "grade", "nodes", "pgr", "er"],
}


def rhc():
    """The study of right heart catheterisation, and its columns' roles for death in 30 days."""
    data = pd.read_csv(STUDIES / "rhc.csv")
    dates, later = ["sadmdte", "dschdte", "dthdte", "lstctdte"], ["death", "survial_d30", "adld3p"]
    others = ["patient", "death_d30", "rhc", "urin1", *dates, *later]
    covariates = [name for name in data if name not in others]
    return data, {"outcome": "death_d30", "treatment": "rhc", "covariates": covariates}
