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
