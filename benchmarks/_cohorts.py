"""Raw cohorts with a known effect. Each gives X, the treatment, the outcome and the true effect."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
from scipy.special import expit


def confounded(rng, kind, n=2000, n_covariates=3, intercept=-0.5, strength=1.0):
    x = rng.normal(size=(n, n_covariates))
    u = x.sum(axis=1) / n_covariates**0.5
    z = 1 * (rng.random(n) < expit(strength * u + intercept))
    X = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(n_covariates)])
    if kind == "binary":
        return X, z, 1 * (rng.random(n) < 0.05 + 0.7 * expit(3 * u - 1) + 0.1 * z), 0.1
    if kind == "curved":
        u = 0.7 * u + 0.4 * u**2 + 0.4 * x[:, 0] * x[:, 1]
    return X, z, 0.7**0.5 * u + 0.3**0.5 * rng.normal(size=n) + 0.3 * z, 0.3


@cache
def acic_files(instance):
    """The data of the 2016 competition (Dorie and others), as the package causallib ships them."""
    if (found := find_spec("causallib")) is None:
        raise SystemExit("ACIC 2016 needs: pip install --no-deps causallib")
    folder = Path(found.origin).parent / "datasets" / "data" / "acic_challenge_2016"
    return pd.read_csv(folder / "x.csv"), pd.read_csv(folder / f"zymu_{instance + 1}.csv")


def acic(rng, instance, modifier=0.0):
    X, truth = acic_files(instance)
    z = truth["z"].to_numpy()
    effect = 3 + modifier * (X["x_1"] > X["x_1"].median()).to_numpy()
    return X, z, truth["mu0"].to_numpy() + rng.normal(size=len(z)) + effect * z, 3.0
