"""effect="auto"."""

import numpy as np
import pytest

from effmod import SubmaxTest, SubmaxTree
from tests.studies import study

RNG = np.random.default_rng(0)
X, NORMAL = np.eye(2)[np.arange(600) % 2], RNG.normal(size=(600, 2))
COUNTS, EVENTS = RNG.poisson(3, (600, 2)), 1 * (NORMAL > 0)


@pytest.mark.parametrize(
    ("settings", "y", "others", "effect", "scores"),
    [
        ({"scores": "huber"}, COUNTS, {}, "shift", "huber"),
        ({}, COUNTS, {"event": EVENTS}, "hazard_ratio", "residual"),
        ({}, EVENTS, {}, "shift", "binary"),
        ({}, EVENTS, {"baseline": NORMAL / 9}, "difference", "residual"),
        ({}, EVENTS, {"baseline": NORMAL[:, [0, 0]]}, "shift", "binary"),
        ({}, COUNTS, {}, "difference", "residual"),
        ({}, RNG.poisson(3, (600, 4)), {}, "difference", "residual"),
        ({}, (3 + NORMAL).round().clip(1, 5) / 10, {}, "difference", "residual"),
        ({}, np.exp(NORMAL) * (NORMAL > -0.3), {}, "difference", "residual"),
        ({"null": "no_effect"}, COUNTS, {}, "shift", "wilcoxon"),
        ({"null": "no_effect"}, COUNTS, {"baseline": NORMAL}, "difference", "residual"),
        ({}, (120 + 15 * NORMAL).round(), {}, "shift", "wilcoxon"),
        ({}, NORMAL, {}, "shift", "wilcoxon"),
    ],
)
def test_the_order_of_the_rules_whoever_was_treated(settings, y, others, effect, scores):
    for arms in (slice(None), slice(None, None, -1)):
        test = SubmaxTest(**settings).fit(
            X, y[:, arms], **{k: v[:, arms] for k, v in others.items()}
        )
        assert (test.effect_, test.scores_) == (effect, scores)


def test_the_tree_takes_the_difference_for_events():
    assert SubmaxTree().fit(X, EVENTS).effect_ == "difference"


def test_savings_stay_a_shift():
    data = study("401k_matched.csv")
    people = {"treatment": data["e401k"], "matched_set": data["subclass"]}
    assert SubmaxTest().fit(data[["marr"]], data["nettfa"], **people).effect_ == "shift"


def test_automatic_scores_allow_for_a_wider_spread_and_named_ones_say_so():
    y = RNG.normal(size=(600, 5)) * [2, 1, 1, 1, 1]
    auto, named = SubmaxTest().fit(X, y), SubmaxTest(scores="huber").fit(X, y)
    widths = [
        np.ptp(test.overall_effect()[["ci_low", "ci_high"]].to_numpy()) for test in (auto, named)
    ]
    assert widths[0] > 1.3 * widths[1]
    assert not auto.notes_
    assert "times the permutation variance" in named.notes_[0]
    assert not SubmaxTest(scores="huber").fit(X, y / [2, 1, 1, 1, 1]).notes_
