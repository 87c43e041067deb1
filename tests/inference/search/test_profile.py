import numpy as np
import pytest
from scipy.stats import norm

from effmod import SubmaxTest


def two_leaves(sizes, spreads=(1, 1), gap=0.0, seed=0):
    leaf = np.repeat([0, 1], sizes)
    d = np.random.default_rng(seed).normal(gap * leaf, np.array(spreads)[leaf])
    return np.eye(2)[leaf], d


@pytest.mark.parametrize("scores", ["wilcoxon", "huber", "mean"])
@pytest.mark.parametrize(
    ("sizes", "spreads"), [((2000, 2000), (1, 1)), ((6000, 600), (1, 2)), ((4000, 800), (1, 0.01))]
)
def test_two_leaves_have_a_closed_form(scores, sizes, spreads):
    test = SubmaxTest(scores=scores, calibration="profile").fit(*two_leaves(sizes, spreads))
    errors = np.array(spreads) / np.sqrt(sizes)
    expected = norm.isf(0.025) * np.hypot(*errors) / errors.sum()
    assert test.calibration_ == "profile"
    assert test.critical_value_ == pytest.approx(expected, rel=0.03)
    assert test.tau_interval_ == (-np.inf, np.inf)


def test_it_agrees_with_the_two_sample_z_test():
    X, d = two_leaves((3000, 1500), (1, 2), gap=0.12)
    one, other = d[:3000], d[3000:]
    z = (one.mean() - other.mean()) / np.sqrt(one.var() / 3000 + other.var() / 1500)
    test = SubmaxTest(scores="mean", calibration="profile").fit(X, d)
    assert norm.isf(test.pvalue_ / 2) == pytest.approx(abs(z), abs=0.02)


def test_rounding_the_outcome_barely_moves_the_pvalue():
    for seed in range(10):
        X, d = two_leaves((1000, 1000), gap=0.1, seed=seed)
        fine, coarse = (SubmaxTest(calibration="profile").fit(X, v) for v in (d, d.round(1)))
        assert coarse.calibration_ == "profile"
        assert norm.isf(coarse.pvalue_ / 2) == pytest.approx(norm.isf(fine.pvalue_ / 2), abs=0.1)


def test_leaves_far_apart_still_have_slopes():
    test = SubmaxTest(calibration="profile").fit(*two_leaves((200, 200), gap=100))
    assert test.calibration_ == "profile"
    assert test.pvalue_ < 1e-20


@pytest.mark.parametrize(
    ("settings", "change", "reason"),
    [
        ({}, lambda X, d: (X, (2 * d).round()), "heavy ties"),
        ({"scores": "huber"}, lambda X, d: (X, d * (np.abs(d) > 1)), "heavy ties"),
        ({}, lambda X, d: (X[:, :1], d), "two different subgroups"),
        ({"alternative": "less"}, lambda X, d: (X, d), "two-sided"),
        ({"null": "no_effect"}, lambda X, d: (X, d), "constant effect"),
    ],
)
def test_it_gives_way_to_the_bound_and_says_so(settings, change, reason):
    X, d = change(*two_leaves((1000, 1000), gap=0.2))
    test = SubmaxTest(effect="shift", calibration="profile", **settings).fit(X, d)
    assert test.calibration_ == "bound"
    assert reason in test.notes_[-1]
    assert test.pvalue_ == SubmaxTest(effect="shift", **settings).fit(X, d).pvalue_
