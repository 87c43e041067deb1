"""The methods paragraph and the code to repeat an analysis are true to what was done."""

import re

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import effmod
from effmod import (
    CARTDiscoverer,
    CATEDiscoverer,
    CausalTreeDiscoverer,
    CrossFitDiscovery,
    HonestSplit,
    SubgroupDiscovery,
    SubmaxTest,
)
from effmod.report._html import to_repeat
from effmod.report._methods import methods
from tests.report.fits import (
    COVARIATES,
    EVENTS,
    GROUPS,
    MODIFIED,
    NAMES,
    OLD,
    TRIPLES,
    matching,
    summary,
)


def paragraph(found):
    return methods(found._result, found._context)[0]


@pytest.mark.parametrize("name", NAMES)
def test_citations_are_numbered_in_order_and_all_listed(name):
    text, works = methods(summary(name)._result, summary(name)._context)
    cited = list(dict.fromkeys(map(int, re.findall(r"\[(\d+)\]", text))))
    assert cited == list(range(1, len(works) + 1))
    assert "[@" not in text
    assert f"effmod {effmod.__version__}" in text


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("planned", "2 subgroups in 600 matched pairs", "split"),
        ("planned", "99.9% confidence interval for τ", "extension"),
        ("planned", "Wilcoxon signed ranks", "separable"),
        ("nothing", "assumed no hidden bias", "amplification"),
        ("biased", "allowed for Γ = 1.2", "assumed no hidden bias"),
        ("whole_line", "taken over all τ", "added to the p-value"),
        ("less", "against a smaller effect", "either direction"),
        ("profile", "effmod's own large-sample extension", "added to the p-value"),
        ("profile", "taken over all τ", "only in the direction"),
        ("no_effect", "closed testing", "τ"),
        ("sets", "inner trimming [4] at 0.5", "pairs"),
        ("sets", "the group M-statistic", "Wilcoxon"),
        ("sets", "separable approximation", "Hodges"),
        ("binary", "in closed form", "additive"),
        ("binary_sets", "conservative linear relaxation", "closed form"),
        ("tree", "at random into 150 to discover subgroups and 450 to test", "halves"),
        ("tree", "honest causal tree [2] grown on the ranks", "regression"),
        ("sixteen", "regression tree", "cross-validation"),
        ("empty_leaf", "a tree fixed beforehand", "grown"),
        ("bare", "no subgroup was tested", "null hypothesis"),
        ("cross_fit", "only in the direction seen in the other half", "first split"),
        ("cross_fit", "two p-values was doubled. The level was 0.05 (0.025 in each", " 95%"),
        ("repeated", "rank 2 among the 4", "two p-values"),
    ],
)
def test_each_setting_has_its_words(name, said, unsaid):
    assert said in paragraph(summary(name))
    assert unsaid not in paragraph(summary(name))


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"discoverer": CARTDiscoverer(target="difference", cv=3)}, "on the treated-minus-con"),
        ({"discoverer": [CARTDiscoverer(), CausalTreeDiscoverer()]}, "from 2 discoverers"),
        ({"discoverer": make_pipeline(StandardScaler(), CARTDiscoverer())}, "inside a pipeline"),
        ({"discoverer": GridSearchCV(CARTDiscoverer(), {"max_leaves": [3]}, cv=2)}, "a search"),
        ({"splitter": KFold(2)}, "split by the splitter KFold into 300"),
        ({"splitter": HonestSplit(discovery_size=0.5)}, "split at random into 300"),
    ],
)
def test_other_designs_are_described_and_their_code_repeats_them(settings, said):
    model = SubgroupDiscovery(**settings).fit(COVARIATES, MODIFIED)
    assert said in paragraph(model.summary())
    assert f"the random seed {model.seed_}" in paragraph(model.summary())
    assert rebuilt(model.summary()).fit(COVARIATES, MODIFIED).test_.tau_ == model.test_.tau_


def rebuilt(found):
    names = {name: getattr(effmod, name) for name in effmod.__all__ if name[0].isupper()}
    names |= {one.__name__: one for one in (GridSearchCV, KFold, Pipeline, StandardScaler)}
    return eval(found._result.code, names)


@pytest.mark.parametrize(
    ("name", "X", "y"),
    [
        ("sets", GROUPS, TRIPLES),
        ("biased", GROUPS, MODIFIED),
        ("tree", COVARIATES, MODIFIED),
        ("repeated", COVARIATES, MODIFIED),
    ],
)
def test_the_code_gives_the_same_result(name, X, y):
    assert rebuilt(summary(name)).fit(X, y).summary().to_json() == summary(name).to_json()


def test_an_econml_discoverer_is_named_with_its_version():
    found = SubgroupDiscovery(CATEDiscoverer(), random_state=0).fit(COVARIATES, MODIFIED).summary()
    assert "distilled with EconML from a causal forest" in paragraph(found)
    assert "econml " in to_repeat(found._result, found._context)["Versions"]


def test_a_calibration_that_gave_way_is_not_claimed():
    test = SubmaxTest(effect="shift", calibration="profile").fit(
        GROUPS, np.where(OLD, 3, 0) * EVENTS[:, 0]
    )
    assert test.calibration_ == "bound"
    assert "profile" not in paragraph(test.summary())


def test_a_cross_fit_with_the_published_calibration_claims_no_directions():
    model = CrossFitDiscovery(test=SubmaxTest(), random_state=0).fit(COVARIATES, MODIFIED)
    text = paragraph(model.summary())
    assert "only in the direction" not in text
    assert "0.0005 added to the p-value" in text


@pytest.mark.parametrize(("size", "said"), [(2, "McNemar's"), (3, "Mantel-Haenszel")])
def test_binary_scores_under_no_effect(size, said):
    assert said in paragraph(SubmaxTest(null="no_effect").fit(GROUPS, EVENTS[:, :size]).summary())


def test_matching_is_described_only_where_it_is_known():
    assert "without replacement" not in paragraph(summary("planned"))
    text = paragraph(summary("planned").with_context(**matching()))
    assert text.startswith(
        "Treated subjects were matched without replacement to up to 2 controls each, exactly on "
        "=1+1 and within 0.5 standard deviations on the logit of the propensity score."
    )


def test_a_critical_value_raised_for_ties_is_mentioned():
    X, rng = np.eye(2)[np.arange(2000) % 2], np.random.default_rng(0)
    counts, smooth = rng.poisson([0.6, 0.5], (2000, 2)), rng.normal(size=2000)
    assert "was raised" in paragraph(SubmaxTest(effect="shift").fit(X, counts).summary())
    assert "was raised" not in paragraph(SubmaxTest().fit(X, smooth).summary())
