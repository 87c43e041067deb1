import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod import predict_baseline
from effmod.baseline._site_effects import site_effects


@given(st.integers(0, 999))
def test_the_sites_effects_solve_the_mixed_models_equations(seed):
    rng = np.random.default_rng(seed)
    sites, weights = np.append(np.arange(8), rng.integers(8, size=72)), rng.uniform(0.5, 2, 80)
    y = np.arange(-3.5, 4)[sites] / 2 + rng.normal(size=80)
    scaled = (y - np.average(y, weights=weights)) * weights**0.5
    loadings = weights[:, None] ** 0.5 * (sites[:, None] == np.arange(8))
    fitted = loadings @ np.linalg.lstsq(loadings, scaled, rcond=None)[0]
    within = ((scaled - fitted) ** 2).sum() / 72
    between = (fitted @ fitted - 8 * within) / weights.sum()
    covariance = within * np.eye(80) + between * loadings @ loadings.T
    expected = between * loadings.T @ np.linalg.solve(covariance, scaled)
    assert site_effects(y, weights, sites) == pytest.approx(expected)


def in_sites(n_sites, size):
    """The sites, of which every other is treated, and pairs between neighbours."""
    rows = np.arange(n_sites * size)
    return rows // size, rows // size % 2, rows // (2 * size) * size + rows % size


@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_a_baseline_learns_the_curve_of_a_sites_covariate(effect):
    rng, (site, z, sets) = np.random.default_rng(0), in_sites(60, 40)
    X = pd.DataFrame({"beds": rng.uniform(-2, 2, 60)[site], "age": rng.normal(size=2400)})
    truth = 0.4 * X["beds"] ** 2
    y = rng.poisson(np.exp(truth)) if effect == "ratio" else rng.normal(truth)
    found = predict_baseline(X, y, z, sets, cluster=site, effect=effect)
    assert ((np.log(found) if effect == "ratio" else found) - truth).std() < truth.std() / 3


def test_a_baseline_has_the_slope_between_people_and_not_that_within_sites():
    rng, (site, z, sets) = np.random.default_rng(0), in_sites(200, 20)
    level = rng.normal(size=200)[site]
    X = pd.DataFrame({"income": rng.normal(level)})
    found = predict_baseline(X, y := rng.normal(level), z, sets, cluster=site, effect="difference")
    slopes = np.polyfit(X["income"], np.column_stack([found, y]), 1)[0]
    assert slopes[0] == pytest.approx(slopes[1], abs=0.04)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["level", "rate", "hazard"])
def test_a_baseline_learns_peoples_curve_and_not_the_sites_own_effects(kind, seed):
    rng, (site, z, sets) = np.random.default_rng(seed), in_sites(40, 40)
    X = pd.DataFrame(rng.normal(size=(40, 3))[site]).add_prefix("x")
    X["age"] = rng.uniform(-2, 2, 1600)
    truth = 0.4 * X["age"] ** 2
    eta = truth + rng.normal(0, 0.5, 40)[site]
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
