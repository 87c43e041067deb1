"""The words agree with the decision."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from effmod import (
    CrossFitDiscovery,
    FactorSubgroups,
    InputError,
    MScores,
    OptimalMatcher,
    SubmaxTest,
    amplify,
)
from effmod.report import Summary
from effmod.report._text import columns_of
from effmod.result._result import Result, result_of
from tests.report.fits import GROUPS, MODIFIED, NAMES, NOISE, OLD, fit, flat, matching, summary

TESTED = [name for name in NAMES if not name.startswith("bare")]


@pytest.mark.parametrize("name", TESTED)
def test_the_finding_opens_with_the_decision(name):
    model, finding = fit(name), summary(name).finding
    assert finding.startswith("There is evidence" if model.reject_ else "There is no ")
    assert bool(re.search("does not show that|data rule out", finding)) != model.reject_
    (shown,) = map(float, re.findall(r"\((?:p =|p-value bound) ([^ ,)]+)", finding))
    assert shown == pytest.approx(model.pvalue_, rel=0.05, abs=0)
    assert (shown < 0.05) == model.reject_
    assert flat(finding) in flat(summary(name))


@pytest.mark.parametrize("name", TESTED)
def test_every_sensitivity_value_is_amplified(name):
    value, finding = fit(name).sensitivity_value(), summary(name).finding
    if np.isnan(value):
        assert "sensitivity value" not in finding
        return
    pattern = (
        r"idden bias (?:above|of) Γ = ([\d.]*\d).* treatment by ([\d.]+) and .* pair by (\S+)\."
    )
    gamma, strength, delta = map(float, re.search(pattern, finding).groups())
    assert value - 0.01 < gamma <= value
    assert delta == pytest.approx(amplify(gamma, strength)[0], abs=0.01)


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        (
            "planned",
            "differs between the planned subgroups, measured as the typical shift (p = 0.001)",
            "given in advance",
        ),
        ("planned", "Allowing for all the subgroups, it is positive for", "Seed"),
        ("planned", "The p-value is at its floor", "extension"),
        ("profile", "effmod's own large-sample extension", "floor"),
        ("nothing", "remains possible between the sides of a contrast", "no difference"),
        ("biased", "allowing for hidden bias up to Γ = 1.2)", "(p = "),
        ("too_biased", "The test rejects only up to", "Confirmed"),
        ("whole_line", "a difference of 1.53", "floor"),
        ("less", "is smaller in some subgroup than overall", "larger,"),
        ("no_effect", "of a positive effect of the treatment in at least", "common effect"),
        ("no_effect", 'it is positive for "old" up to', 'positive for "young"'),
        ("no_effect_nothing", "does not show that there is none", "it is positive"),
        ("binary", "Effects are risk differences", "typical shifts"),
        ("ragged", "-∞ to ∞", "nan"),
        ("bare", "nothing was tested. That does not show that", "Sensitivity"),
        ("bare_cross_fit", "nothing was tested", "Confirmed"),
        ("tree", "600 matched sets: 150 for discovery and 450 held out", "half"),
        ("cross_fit", "level 0.025", "first split"),
        ("repeated", "The splits are those of the first repeat", "held out"),
    ],
)
def test_each_situation_has_its_words(name, said, unsaid):
    text = flat(summary(name))
    assert said in text
    assert unsaid not in text


def test_confirmed_subgroups_are_named_with_their_direction_and_estimate():
    old, young = fit("planned").subgroup_table()["estimate"]
    sides = f'"old" ({old:.2f}) than for "young" ({young:.2f}): a difference of {old - young:.2f}'
    assert f"is larger for {sides}" in summary("planned").finding
    negative = SubmaxTest().fit(GROUPS, -MODIFIED).summary().finding
    assert f'is stronger for "old" ({-old:.2f})' in negative


@pytest.mark.parametrize("name", ["planned", "nothing", "ragged", "sixteen", "empty_leaf"])
def test_statuses_follow_the_subgroup_table(name):
    table, status = fit(name).subgroup_table(), summary(name).tables["subgroups"]["status"]
    assert ((status == "confirmed") == table["reject_familywise"]).all()
    assert ((status == "unadjusted") == (table["reject"] & ~table["reject_familywise"])).all()
    assert ((status == "not_tested") == (table["n_sets"] == 0)).all()


def test_nothing_is_confirmed_unless_the_overall_test_rejects():
    half = fit("repeated").halves_[0]
    assert half.subgroup_table()["reject_familywise"].any()
    assert set(replace(result_of(half).reported[0], supported=False).subgroups["status"]) <= {
        "unconfirmed",
        "no_evidence",
    }


def test_untrimmed_m_scores_are_described_as_means():
    scores = MScores(trim=np.inf, scale="global")
    found = SubmaxTest(null="no_effect", scores=scores).fit(GROUPS, MODIFIED).summary()
    assert "Effects are mean differences, treated minus control." in flat(found)
    assert "adjusted_pvalue" in found.tables["subgroups"]


def test_a_note_about_one_half_says_so():
    # The covariate varies in one half only, so the other can propose no split.
    model = CrossFitDiscovery(random_state=0)
    second = model.fit(GROUPS, MODIFIED).halves_[0].holdout_index_
    X = GROUPS.assign(old=OLD & np.isin(np.arange(len(OLD)), second))[["old"]]
    found = model.fit(X, MODIFIED).summary()
    assert [half.tree_.n_leaves for half in model.halves_] == [1, 2]
    assert "- In 1 of the 2 halves: The tree has no split" in flat(found)
    assert "nothing was tested" not in found.finding


def test_the_overall_row_is_told_apart_from_a_subgroup_called_everyone():
    text = flat(SubmaxTest().fit(GROUPS.rename(columns={"old": "everyone"}), MODIFIED).summary())
    assert "all the sets 600" in text
    assert f"everyone {OLD.sum()}" in text


def test_a_test_that_no_bias_overturns(monkeypatch):
    monkeypatch.setattr(Result, "sensitivity_value", np.inf)
    assert "still rejects at Γ = 1,000,000" in fit("planned").summary().finding


@pytest.mark.parametrize("name", NAMES)
def test_text_fits_a_terminal(name):
    assert max(map(columns_of, str(summary(name)).splitlines())) <= 100


def test_names_cannot_move_the_cursor_and_wide_ones_still_fit():
    X = pd.DataFrame({"a\x1b[2Jb\nc": OLD, "年齢" * 60: ~OLD})
    text = str(SubmaxTest().fit(X, MODIFIED).summary())
    assert "\x1b" not in text
    assert r"a\x1b[2Jb\nc" in text
    assert max(map(columns_of, text.splitlines())) <= 100


def test_a_summary_describes_the_fit_whatever_happens_to_the_estimator():
    test = SubmaxTest().fit(GROUPS, MODIFIED).set_params(alpha=0.5, null="no_effect", gamma=3)
    made = [test.summary(), Summary(test)]
    test.fit(GROUPS, NOISE)
    assert [str(one) for one in made] == [str(summary("planned"))] * 2


def test_context_is_added_to_a_copy():
    plain = summary("planned")
    named = plain.with_context(outcome="pay", treatment="training", notes="One.", **matching())
    text = flat(named.with_context(notes=["Two."], command="effmod demo"))
    for part in ("effect of training on pay", "- One. - Two. - Matched", "effmod demo"):
        assert part in text
        assert part not in flat(plain)
    assert list(named.tables) == ["subgroups", "scan", "balance", "splits"]


def test_the_scan_has_the_given_gammas_and_tables_are_copies():
    found = fit("planned").summary([3, 1, 3])
    changed = found.tables["scan"]
    changed.loc[1, "pvalue"] = 9
    pd.testing.assert_frame_equal(found.tables["scan"], fit("planned").scan([1, 3]))


def test_bad_input_is_refused():
    with pytest.raises(NotFittedError):
        SubmaxTest().summary()
    with pytest.raises(InputError, match=r"pipeline\[-1\]"):
        Summary(make_pipeline(FactorSubgroups(), SubmaxTest()))
    for gammas in ([], [0.5]):
        with pytest.raises(InputError, match="Γ"):
            fit("planned").summary(gammas)
    with pytest.raises(InputError, match="balance_table"):
        summary("planned").with_context(balance=GROUPS)
    with pytest.raises(InputError, match="fitted OptimalMatcher"):
        summary("planned").with_context(matcher=OptimalMatcher())


def test_a_planned_subgroup_of_everyone_is_not_listed_twice():
    everyone = pd.DataFrame({"all": [1] * 60, "half": [0, 1] * 30})
    text = str(SubmaxTest(null="no_effect").fit(everyone, np.arange(60.0)).summary())
    assert [line.split()[0] for line in text.splitlines() if "  60  " in line] == ["all"]
