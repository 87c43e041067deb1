import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod import predict_baseline
from effmod.baseline._site_effects import whitener


@given(st.integers(0, 999))
def test_whitening_is_the_inverse_root_of_a_nested_covariance(seed):
    rng = np.random.default_rng(seed)
    sites, roots = np.append(np.arange(8), rng.integers(8, size=72)), rng.uniform(0.5, 2, 80)
    y = roots * np.arange(-3.5, 4)[sites] / 2 + rng.normal(size=80)
    matrix = whitener(y, roots, sites)(np.eye(80))
    loadings = roots[:, None] * (sites[:, None] == np.arange(8))
    means = np.linalg.lstsq(loadings, y, rcond=None)[0]
    within = ((y - loadings @ means) ** 2).sum() / 72
    between = (((loadings @ means) ** 2).sum() - 8 * within) / (roots**2).sum()
    covariance = np.eye(80) + between / within * loadings @ loadings.T
    assert matrix @ covariance @ matrix == pytest.approx(np.eye(80), abs=1e-9)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["level", "rate", "hazard"])
def test_a_baseline_learns_peoples_curve_and_not_the_sites_own_effects(kind, seed):
    rng, site = np.random.default_rng(seed), np.arange(1600) // 40
    X = pd.DataFrame(rng.normal(size=(40, 3))[site]).add_prefix("x")
    X["age"], z = rng.uniform(-2, 2, 1600), site % 2
    truth = 0.4 * X["age"] ** 2
    eta, sets = (
        truth + rng.normal(0, 0.5, 40)[site],
        np.arange(1600) // 80 * 40 + np.arange(1600) % 40,
    )
    y, more = {
        "level": (rng.normal(eta), {}),
        "rate": (rng.poisson(np.exp(eta)), {"effect": "ratio"}),
        "hazard": (rng.exponential(np.exp(-eta)), {"event": np.ones(1600)}),
    }[kind]
    found = predict_baseline(X, y, z, sets, cluster=site, **more)
    errors = (found if kind == "level" else np.log(found)) - truth
    # The curve's own spread is 0.48, and that of the sites' effects 0.5.
    assert errors.std() < 0.35


def test_twins_outcomes_do_not_set_their_typical_baseline():
    rng, z = np.random.default_rng(0), np.arange(2000) % 2
    X = pd.DataFrame(rng.integers(2, size=(2000, 2)), columns=["male", "old"])
    truth = X["old"] + 0.5 * X["male"]
    found = predict_baseline(X, rng.normal(truth + z), z, np.arange(2000) // 2, effect="shift")
    assert (found - truth).abs().max() < 0.2
