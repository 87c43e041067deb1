import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from effmod import CARTDiscoverer, CrossFitDiscovery, InputError, SubmaxTest


def example(effect=0.6, n=800, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"sex": rng.choice(["f", "m"], n), "noise": rng.integers(2, size=n)})
    return X, rng.normal(effect * (X["sex"] == "f"))


def test_each_half_tests_what_the_other_proposes():
    model = CrossFitDiscovery(random_state=0).fit(*example(n=801))
    one, other = model.halves_
    np.testing.assert_array_equal(one.discovery_index_, other.holdout_index_)
    np.testing.assert_array_equal(one.holdout_index_, other.discovery_index_)
    assert sorted([*one.discovery_index_, *one.holdout_index_]) == list(range(801))
    assert model.pvalue_ == 2 * min(one.pvalue_, other.pvalue_)
    assert model.n_sets_ == 801


def test_a_halfs_tree_ignores_the_outcomes_that_test_it():
    X, y = example()
    half = CrossFitDiscovery(random_state=0).fit(X, y).halves_[0]
    y[half.holdout_index_] = 9 * X["noise"].iloc[half.holdout_index_]
    assert CrossFitDiscovery(random_state=0).fit(X, y).halves_[0].tree_ == half.tree_


@pytest.mark.parametrize("n_repeats", [1, 2, 3])
@pytest.mark.parametrize("test", [None, SubmaxTest(alpha=0.1, ci_alpha=0.06)])
def test_repeats_merge_by_ruegers_rule_at_every_gamma(n_repeats, test):
    alpha = 0.05 if test is None else 0.1
    model = CrossFitDiscovery(test=test, n_repeats=n_repeats, random_state=1).fit(*example())
    value = model.sensitivity_value()
    gammas = [1, value, value + 1e-4, 9]
    pvalues = np.sort([half.scan(gammas)["pvalue"] for half in model.halves_], axis=0)
    scan = model.scan(iter(gammas))
    np.testing.assert_array_equal(scan["pvalue"], np.minimum(2 * pvalues[n_repeats - 1], 1))
    assert scan["reject"].tolist() == [True, True, False, False]
    assert scan["reject"].equals(scan["pvalue"] <= alpha)
    assert (scan.index[0], scan["pvalue"].iloc[0]) == (1, model.pvalue_)
    assert len({half.holdout_index_.tobytes() for half in model.halves_}) == 2 * n_repeats


@pytest.mark.parametrize("sign", [1, -1])
def test_a_half_tests_only_the_direction_that_the_other_saw(sign):
    X, y = example(effect=0.4 * sign)
    model = CrossFitDiscovery(CARTDiscoverer(max_leaves=2), random_state=0)
    half = model.fit(X[["sex"]], y).halves_[0]
    held = half.holdout_index_
    either_way = clone(half.test_).fit(half.transform(X[["sex"]].iloc[held]), y[held])
    assert half.pvalue_ == pytest.approx(either_way.pvalue_ / 2, rel=1e-6)

    y[held] *= -1
    assert [one.pvalue_ for one in model.fit(X[["sex"]], y).halves_] == [1, 1]


def test_no_finding():
    model = CrossFitDiscovery(n_repeats=2, random_state=0).fit(*example(effect=0))
    assert not model.reject_
    assert np.isnan(model.sensitivity_value())


def test_bare_roots_give_a_pvalue_of_one():
    model = CrossFitDiscovery(CARTDiscoverer(min_leaves=1, max_leaves=1)).fit(*example())
    assert model.pvalue_ == 1
    assert model.feature_table().empty


def test_a_split_on_noise_is_used_but_not_confirmed():
    discoverer = CARTDiscoverer(min_leaves=4, max_leaves=4)
    model = CrossFitDiscovery(discoverer, n_repeats=3, random_state=0).fit(*example(effect=2))
    expected = {"sex": {"used": 1, "confirmed": 1}, "noise": {"used": 1, "confirmed": 0}}
    assert model.feature_table().to_dict("index") == expected


def test_forms_jobs_and_the_drawn_seed_give_the_same_result():
    X, d = example()
    drawn = CrossFitDiscovery(n_repeats=2).fit(X, d)
    labels = np.repeat(np.arange(len(X)), 2)
    by_person = clone(drawn).set_params(random_state=drawn.seed_, n_jobs=2)
    by_person.fit(
        X.iloc[labels],
        np.column_stack([d, 0 * d]).ravel(),
        treatment=np.tile([1, 0], len(X)),
        matched_set=labels,
    )
    restored = pickle.loads(pickle.dumps(by_person))
    pd.testing.assert_frame_equal(restored.scan([1, 1.2]), drawn.scan([1, 1.2]), check_exact=True)


@pytest.mark.parametrize("setting", [{"n_repeats": 0}, {"n_repeats": 1.5}, {"test": "wilcoxon"}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        CrossFitDiscovery(**setting).fit(*example())
