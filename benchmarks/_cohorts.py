"""Raw cohorts with a known effect. Each gives X, the treatment, the outcome and the true effect."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from effmod import OptimalMatcher
from tests.studies import STUDIES


def confounded(rng, kind, n=2000, n_covariates=3, intercept=-0.5, strength=1.0):
    x = rng.normal(size=(n, n_covariates))
    u = x.sum(axis=1) / n_covariates**0.5
    z = 1 * (rng.random(n) < expit(strength * u + intercept))
    X = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(n_covariates)])
    if kind == "binary":
        return X, z, 1 * (rng.random(n) < 0.05 + 0.7 * expit(3 * u - 1) + 0.1 * z), 0.1
    if kind == "curved":
        u = 0.7 * u + 0.4 * u**2 + 0.4 * x[:, 0] * x[:, 1]
    return X, z, *continuous_outcomes(rng, u, z)


def continuous_outcomes(rng, risk, z):
    return 0.7**0.5 * risk + 0.3**0.5 * rng.normal(size=len(z)) + 0.3 * z, 0.3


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


def acic_own_effects(rng, instance):
    """With the competition's own effects, which are the same for everyone in instances 1 and 2."""
    X, truth = acic_files(instance)
    z = truth["z"].to_numpy()
    mean = np.where(z, truth["mu1"], truth["mu0"])
    return X, z, mean + rng.normal(size=len(z)), (truth["mu1"] - truth["mu0"]).to_numpy()


@cache
def benchtm_covariates():
    """Synthetic covariates of a clinical trial, from the R package benchtm (Sun and others)."""
    if not (path := STUDIES / "benchtm_covariates.csv").exists():
        raise SystemExit(f"The benchtm designs need {path}.")
    return pd.read_csv(path)


#: The prognosis, the modifier, and the effect's intercept and slope.
BENCHTM = {
    "1": (
        lambda X: 2.30 * (0.5 * (X.X1 == "Y") + X.X11),
        lambda X: ndtr(20 * (X.X11 - 0.5)),
        -0.1081,
        0.7651,
    ),
    "2": (lambda X: 1.41 * (X.X14 - (X.X8 == "N")), lambda X: X.X14, -0.5533, 2.206),
    "3": (
        lambda X: 1.38 * ((X.X1 == "N") - 0.5 * X.X17),
        lambda X: (X.X14 > 0.25) & (X.X1 == "N"),
        -0.1049,
        0.7241,
    ),
    "4": (
        lambda X: 2.90 * (X.X11 - X.X14),
        lambda X: (X.X14 > 0.3) | (X.X4 == "Y"),
        -0.4463,
        0.8142,
    ),
    "survival": (
        lambda X: 2.24 * (0.5 * (X.X1 == "Y") + X.X11),
        lambda X: ndtr(20 * (X.X11 - 0.5)),
        -0.7725,
        0.9986,
    ),
}


def benchtm(rng, name, modified=True, n=500):
    """X, the treatment, the outcome, and the other arguments of fit."""
    everyone, (prognosis, modifier, intercept, slope) = benchtm_covariates(), BENCHTM[name]
    X = everyone.iloc[rng.choice(len(everyone), n, replace=False)].reset_index(drop=True)
    z = rng.permutation(n) % 2
    predictor = (prognosis(X) + z * (intercept + modified * slope * modifier(X))).to_numpy(float)
    if name != "survival":
        return X, z, predictor + rng.normal(size=n), {}
    end = np.where(rng.random(n) < 0.05, 1000 * rng.random(n), 1000 + 1000 * rng.beta(1, 1.5, n))
    return X, z, *censored(rng.exponential(np.exp(-predictor) / 0.0002), end)


def censored(time, end):
    return np.minimum(time, end), {"event": time <= end}


def clinical_people(rng, n):
    """Eight correlated covariates, four of them binary; 31% are treated, the sicker more often."""
    latent = 0.3**0.5 * rng.normal(size=(n, 1)) + 0.7**0.5 * rng.normal(size=(n, 8))
    x = np.column_stack([latent[:, :4], latent[:, 4:] > [0.0, 0.3, 0.6, 0.9]])
    sickness = x @ [0.54, 0.3, 0.2, 0.0, 0.35, 0.3, 0.0, 0.3]
    z = 1 * (rng.random(n) < expit(sickness - 1.3))
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(8)]), z


def clinical_outcomes(rng, X, z, kind, ratio=0.75):
    """The outcome's predictor has the standard deviation 1.1. `kind` holds any of "odds",
    "hazard", "curved" and "tied"."""
    x = X.to_numpy()
    risk = x @ [0.5, 0.3, 0.0, 0.2, 0.5, 0.0, 0.4, 0.4]
    if "curved" in kind:
        risk = risk + 0.25 * x[:, 0] ** 2 + 0.25 * x[:, 0] * x[:, 1] + 0.4 * (x[:, 2] > 0.5)
    predictor = 1.1 * (risk - risk.mean()) / risk.std() + np.log(ratio) * z
    if "odds" in kind:
        return 1 * (rng.random(len(z)) < expit(predictor - 1.2)), {}
    time, end = rng.exponential(np.exp(-predictor) / 0.1), rng.uniform(2, 6, len(z))
    # Tied times are whole years.
    return censored(np.ceil(time), end.round()) if "tied" in kind else censored(time, end)


def staggered(rng, prognostic, n=3000):
    """Entry over four years, to a study that ends in the fifth; the horizon is three years.

    It also returns the true gain, which is the same for everyone: that of a hazard ratio of 0.6, or
    none where the covariates predict survival.
    """
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    X["entry"] = rng.uniform(0, 4, n)
    z = 1 * (rng.random(n) < expit(0.5 * X["x1"] + 0.15 * X["entry"] - 1)).to_numpy()
    hazard = (
        0.4 * np.exp(0.6 * X["x1"] - 0.15 * X["entry"]).to_numpy() if prognostic else 0.4 * 0.6**z
    )
    end = np.minimum(5 - X["entry"].to_numpy(), rng.exponential(12, n))
    gain = 0.0 if prognostic else -np.expm1(-0.72) / 0.24 + np.expm1(-1.2) / 0.4
    return X, z, *censored(rng.exponential(1 / hazard), end), gain


@cache
def acic_sets(instance, full):
    X, truth = acic_files(instance)
    return OptimalMatcher(
        **({"n_controls": "full", "distance": "propensity"} if full else {})
    ).fit_predict(X, truth["z"])


@cache
def clinical_sets(n, instance):
    X, z = clinical_people(np.random.default_rng([n, instance]), n)
    return X, z, OptimalMatcher().fit_predict(X, z)


@cache
def large_sets(instance):
    X, z, *_ = confounded(np.random.default_rng(instance), "linear", 20_000, 8)
    return X, z, OptimalMatcher().fit_predict(X, z)


@cache
def star_pairs():
    if not (path := STUDIES / "star.csv").exists():
        raise SystemExit(f"The STAR placebo needs {path}.")
    data = pd.read_csv(path).dropna(subset=["score", "schoolidk"])
    z, X = 1 * (data["stark"] == "small"), data.drop(columns=["stark", "score", "schoolk"])
    sets = OptimalMatcher(exact="schoolidk").fit_predict(X, z)
    return (
        data["score"].to_numpy(),
        z.to_numpy(),
        sets.to_numpy(float),
        pd.factorize(data["schoolidk"])[0],
    )
