import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod import InputError, MScores, SubmaxTest
from effmod.inference._statistic import separable_bound
from tests.inference import plain
from tests.studies import reference, study


def full_matching(rng, n_sets, largest, decimals):
    sizes = rng.integers(2, largest + 1, n_sets)
    treated = [(np.arange(size) == 0) ^ (rng.random() < 0.3) for size in sizes]
    return [np.round(rng.standard_t(3, len(z)) + 0.5 * z, decimals) for z in treated], treated


def fit_people(test, X, outcomes, treated):
    labels = np.repeat(np.arange(len(X)), [len(z) for z in treated])
    return test.fit(
        X[labels], np.concatenate(outcomes), treatment=np.concatenate(treated), matched_set=labels
    )


@given(st.lists(st.integers(-4, 4), min_size=2, max_size=7), st.sampled_from([1, 1.5, 2, 3, 4, 50]))
def test_separable_bound_equals_enumeration(scores, gamma):
    centred = np.sort(scores) / 10 - np.mean(scores) / 10
    found = np.ravel(separable_bound(centred[:, None], gamma))
    np.testing.assert_allclose(found, plain.worst_case(centred, gamma), atol=1e-12)


@pytest.mark.parametrize("scale", ["closed", "global", "interaction", "group"])
@pytest.mark.parametrize(
    ("inner", "trim", "quantile"),
    [(0, 3, 0.5), (0.5, 2.5, 0.5), (0, 1, 0.9), (1, 1, 0.5), (0.5, np.inf, 0.3), (0, 0, 0.5)],
)
def test_deviates_equal_the_definition(scale, inner, trim, quantile):
    rng = np.random.default_rng(0)
    for largest, decimals, gamma, tau in [
        (2, 3, 2, 0.2),
        (4, 3, 1, 0),
        (4, 0, 2, 0),
        (5, 1, 3, 0.3),
    ]:
        outcomes, treated = full_matching(rng, 14, largest, decimals)
        X = rng.integers(2, size=(14, 2))
        adjusted = [y - tau * z for y, z in zip(outcomes, treated, strict=True)]
        scores = plain.m_scores(adjusted, X, inner, trim, quantile, scale)
        expected = np.nan_to_num(plain.set_deviates(scores, treated, X, gamma))
        for alternative, deviates in zip(["greater", "less"], expected, strict=True):
            test = SubmaxTest(
                null="no_effect",
                alternative=alternative,
                scores=MScores(inner=inner, trim=trim, quantile=quantile, scale=scale),
            )
            found = fit_people(test, X, outcomes, treated).profile([tau], gamma).iloc[0]
            np.testing.assert_allclose(found, deviates, atol=1e-8)


def test_mean_scores_are_the_outcomes():
    rng = np.random.default_rng(1)
    outcomes, treated = full_matching(rng, 20, 5, 2)
    X = rng.integers(2, size=(20, 3))
    test = SubmaxTest(null="no_effect", alternative="greater", scores="mean", gamma=1.7)
    expected, _ = plain.set_deviates(outcomes, treated, X, 1.7)
    np.testing.assert_allclose(fit_people(test, X, outcomes, treated).deviates_, expected)


def test_group_scores_are_fan_and_smalls_statistic():
    rng = np.random.default_rng(2)
    cell = rng.integers(2, size=200)
    d = np.where(cell, 5 + 5 * rng.standard_t(3, 200), 0.2 + rng.normal(size=200))
    h = np.array([np.median(np.abs(d[cell == g])) for g in (0, 1)])[cell]
    X = np.column_stack([np.ones(200), cell, 1 - cell])
    expected, _ = plain.pair_deviates(np.clip(d / h, -3, 3) * h, X, 2.5)
    test = SubmaxTest(null="no_effect", alternative="greater", scores="group_huber", gamma=2.5)
    np.testing.assert_allclose(test.fit(X, d).deviates_, expected)


def test_zero_scale_falls_back_on_the_non_zero_differences():
    d = np.array([0.0] * 30 + [1, 2, 3, -1, 40])
    expected, _ = plain.pair_deviates(np.clip(d / 2, -3, 3), np.ones((35, 1)), 1)
    test = SubmaxTest(null="no_effect", scores="huber").fit(np.ones((35, 1)), d)
    assert test.statistic_ == pytest.approx(expected[0])


@pytest.mark.parametrize(
    "scores", ["mean", "huber", "group_huber", MScores(inner=0.5, trim=2, scale="interaction")]
)
@pytest.mark.parametrize("largest", [2, 4])
def test_minimum_is_no_higher_than_a_dense_grid(scores, largest):
    rng = np.random.default_rng(largest)
    for n, decimals, gamma, ci_alpha in [
        (20, 3, 1, 0),
        (30, 0, 1.2, 0),
        (60, 1, 1.2, 0.01),
        (400, 2, 1.1, 0),
    ]:
        outcomes, treated = full_matching(rng, n, largest, decimals)
        leaves = rng.integers(3, size=n)
        outcomes = [y + z * leaf for y, z, leaf in zip(outcomes, treated, leaves, strict=True)]
        test = SubmaxTest(scores=scores, gamma=gamma, ci_alpha=ci_alpha)
        fit_people(test, plain.TREE.T[leaves], outcomes, treated)
        grid = np.append(np.arange(-100, 400) / 100, test.tau_ + np.linspace(-0.02, 0.02, 41))
        dense = test.profile(np.clip(grid, *test.tau_interval_)).abs().max(axis=1)
        assert test.statistic_ <= dense.min() + 1e-4
        assert test.statistic_ == pytest.approx(test.profile([test.tau_]).abs().max(axis=None))


@pytest.mark.parametrize("scores", ["huber", "group_huber"])
def test_minimum_lands_on_an_atom_that_collapses_the_scale(scores):
    rng = np.random.default_rng(3)
    y = rng.exponential(size=(1500, 3)) * (rng.random((1500, 3)) < 0.15) + [0.3, 0, 0]
    test = SubmaxTest(scores=scores).fit(np.eye(2)[rng.integers(2, size=1500)], y)
    assert test.tau_ == 0.3
    assert not test.reject_


@pytest.mark.parametrize("run", reference("intervals.json")["mercury_huber"]["runs"])
def test_mercury_intervals_match_r(run):
    data = study("mercury.csv")
    test = SubmaxTest(null="no_effect", scores="huber").fit(
        np.ones((len(data), 1)),
        data["methylmercury"],
        treatment=data["fish"],
        matched_set=data["mset"],
    )
    row = test.subgroup_table(run["gamma"]).iloc[0]
    found = row[["estimate_low", "estimate_high", "ci_low", "ci_high"]].to_numpy(float)
    expected = run["estimate"] + run["interval"]
    assert test.scores_ == "huber"
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.005 * np.ptp(run["interval"]))


@pytest.mark.parametrize(
    "bad", [{"inner": 4}, {"inner": -1}, {"quantile": 1}, {"scale": "cell"}, {"trim": "3"}]
)
def test_bad_m_scores_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        SubmaxTest(scores=MScores(**bad)).fit(np.ones((5, 1)), np.arange(5))


def test_too_many_comparisons_are_refused():
    with pytest.raises(InputError, match="limit"):
        SubmaxTest(scores="huber").fit(np.ones((40, 1)), np.arange(80_000).reshape(40, 2000))
