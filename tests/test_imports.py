"""What importing effmod costs, and what it offers."""

import subprocess
import sys

import pytest

import effmod

FIT = """
import numpy as np, effmod
rng = np.random.default_rng(0)
X = rng.integers(2, size=(400, 2))
str(effmod.SubgroupDiscovery(random_state=0).fit(X, rng.normal(X[:, 0])).summary())
"""


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import effmod", {"econml", "matplotlib", "sklearn", "pandas", "scipy"}),
        ("from effmod import *", {"econml", "matplotlib"}),
        (FIT, {"econml", "matplotlib"}),
    ],
    ids=["import", "every name", "fit and summary"],
)
def test_heavy_libraries_load_only_when_used(code, unwanted):
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "effmod" in loaded
    assert not unwanted & set(loaded)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Submax"):
        effmod.Submax  # noqa: B018
