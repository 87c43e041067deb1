"""Outcomes with few values, where a small common effect fits no single τ."""

import numpy as np
import pytest
from scipy.stats import binom, rankdata

from effmod import SubmaxTest

N = 2000
HALVES = np.eye(2)[np.arange(N) % 2]
# Every pair has the same distribution, so nothing modifies the effect.
OUTCOMES = {
    "counts": lambda rng: rng.poisson([0.6, 0.5], (N, 2)),
    "five-point scale": lambda rng: rng.normal([3.1, 3], 1, (N, 2)).round().clip(1, 5),
    "rare spending": lambda rng: (rng.random((N, 2)) < [0.2, 0.14]) * rng.lognormal(size=(N, 2)),
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize(
    "settings", [{}, {"scores": "huber"}, {"calibration": "profile"}, {"alternative": "greater"}]
)
def test_a_small_common_effect_is_not_effect_modification(outcome, settings):
    rng, runs = np.random.default_rng(0), 12
    fits = [
        SubmaxTest(effect="shift", **settings).fit(HALVES, OUTCOMES[outcome](rng))
        for _ in range(runs)
    ]
    flagged = [fit.subgroup_table()["reject_familywise"].any() for fit in fits[:4]]
    assert sum(fit.reject_ for fit in fits) <= binom.isf(0.001, runs, 0.05)
    assert not any(flagged)


def test_the_gap_is_that_to_the_lines_across_the_jump():
    d = np.random.default_rng(1).poisson(0.5 + np.outer(HALVES @ [0.1, 0.25], [1, 0])) @ [1, -1]

    def deviates(tau):
        ranks = [np.sign(part) * rankdata(np.abs(part)) for part in (d[::2] - tau, d[1::2] - tau)]
        return np.array([q.sum() / np.sqrt(q @ q) for q in ranks])

    lines = np.linspace(deviates(0), deviates(0.01), 200_001)
    test = SubmaxTest(effect="shift", ci_alpha=0).fit(HALVES, d)
    gap = test.statistic_ - np.abs(lines).max(axis=1).min() - 0.1
    assert test.statistic_ == pytest.approx(np.abs(lines[[0, -1]]).max(axis=1).min())
    assert gap > 1
    assert test.critical_value_ == pytest.approx(2.2390 + gap, abs=5e-4)
    assert f"raised by {gap:.2f}" in test.notes_[-1]


def test_a_subgroup_that_differs_inside_the_jump_is_still_found():
    leaf = np.arange(8000) % 5 == 0
    y = np.random.default_rng(0).poisson(0.5 + np.outer(np.where(leaf, 0.4, 0.08), [1, 0]))
    test = SubmaxTest(
        effect="shift",
    ).fit(np.column_stack([leaf, ~leaf]), y)
    assert test.tau_interval_ == (0, 0)
    assert test.reject_
    assert test.subgroup_table()["reject_familywise"].tolist() == [True, False]
    assert test.scan(np.linspace(1, 1.6, 60))["pvalue"].is_monotonic_increasing


def test_an_interval_that_collapses_comes_with_a_note():
    y = OUTCOMES["rare spending"](np.random.default_rng(0))
    test = SubmaxTest(null="no_effect").fit(HALVES, y)
    assert test.reject_
    assert test.overall_effect()[["ci_low", "ci_high"]].tolist() == [0, 0]
    assert "shrink to one value" in test.notes_[-1]
    assert not SubmaxTest(null="no_effect", scores="mean").fit(HALVES, y).notes_


def test_profile_gives_way_where_one_subgroup_alone_has_a_pile_of_zeros():
    rng = np.random.default_rng(0)
    d = rng.normal(size=N) * (rng.random(N) > 0.2 * HALVES[:, 0])
    assert SubmaxTest(effect="shift", calibration="profile").fit(HALVES, d).calibration_ == "bound"
