"""What a reader would believe from the printed finding, held against the truth."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from effmod import FactorSubgroups, SubgroupDiscovery, SubmaxTest, SubmaxTree
from effmod.simulation import make_design
from tests.report.fits import fit, flat, summary
from tests.studies import study

pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")
NUMBER = r"(-?[\d.]+(?:e-?\d+)?)"


def people(rng, n=5000):
    X = pd.DataFrame({"old": 1 * (rng.random(n) < 0.25), "sex": rng.integers(2, size=n)})
    return X, FactorSubgroups().fit_transform(X)


def test_a_noise_factor_is_not_confirmed_beside_a_real_one():
    rng = np.random.default_rng(0)
    X, subgroups = people(rng)
    found = SubmaxTest().fit(subgroups, rng.normal(X["old"])).summary()
    status = found.tables["subgroups"]["status"]
    assert status.index[status == "confirmed"].tolist() == ["old = 0", "old = 1"]
    assert found.tables["splits"].set_index("covariate")["confirmed"].to_dict() == {
        "old": True,
        "sex": False,
    }
    assert re.search(r'larger for "old = 1" .*: a difference of (0\.9|1\.0)', found.finding)


def test_a_positive_overall_effect_is_not_called_negative():
    rng = np.random.default_rng(0)
    X, subgroups = people(rng)
    found = SubmaxTest(null="no_effect").fit(subgroups, rng.normal(1.2 * X["old"] - 0.2)).summary()
    assert found.tables["subgroups"]["direction"].tolist() == ["larger", "smaller", *["larger"] * 3]
    assert "; it is positive up to" in found.finding
    assert 'negative for "old = 0"' in found.finding


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    null=st.sampled_from(["constant_effect", "no_effect"]),
    kind=st.sampled_from(["wilcoxon", "sets", "counts", "binary"]),
)
def test_no_direction_contradicts_the_estimates(seed, null, kind):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"g": rng.choice(3, 600, p=rng.dirichlet([2, 1, 0.7])), "h": rng.integers(2, size=600)}
    )
    y = rng.lognormal(0, rng.uniform(0.3, 1, 3)[X["g"], None], (600, 3 if kind == "sets" else 2))
    y[:, 0] += rng.normal(0, 0.8, 3)[X["g"]]
    y = {"counts": y.round(), "binary": y > 1}.get(kind, y)
    found = SubmaxTest(null=null).fit(FactorSubgroups().fit_transform(X), y).summary()
    table, text = found.tables["subgroups"], found.finding
    estimates = table["estimate"]
    gaps = estimates - estimates["everyone"] * (null == "constant_effect")
    assert (gaps[table["direction"] == "larger"] >= 0).all()
    assert (gaps[table["direction"] == "smaller"] <= 0).all()
    for word, name in re.findall(r'(positive|negative) for "(.+?)"', text):
        assert (estimates[name] > 0) == (word == "positive")
    for word in re.findall(r"; it is (positive|negative)", text):
        assert (estimates["everyone"] > 0) == (word == "positive")
    pattern = rf'(larger|higher|smaller|lower) for "([^"]+)" \({NUMBER}\) than for "([^"]+)"'
    for word, second, shown, first in re.findall(pattern, text):
        assert (estimates[second] > estimates[first]) == (word in ("larger", "higher"))
        assert float(shown) == pytest.approx(estimates[second], abs=0.051)


def test_a_shift_that_differs_is_told_apart_from_averages_that_do_not():
    rng = np.random.default_rng(0)
    X, subgroups = people(rng, 2000)
    gain = np.where(X["old"], 10 * (rng.random(2000) < 0.1), 1)
    assert (
        "average effect is not shown to differ"
        in SubmaxTest().fit(subgroups, rng.normal(gain)).summary().finding
    )
    assert "average effect" not in summary("planned").finding


def test_two_scales_that_disagree_are_both_given_and_the_finding_keeps_to_one():
    X, y = make_design("odds_equal", 12_000)(np.random.default_rng(0))
    subgroups = FactorSubgroups().fit_transform(X[["x2"]])
    odds, risk = (
        SubmaxTest(effect=e).fit(subgroups, y).summary() for e in ("odds_ratio", "difference")
    )
    assert odds.finding.startswith("There is no evidence")
    assert "The scales disagree: the risk difference, which was not the one chosen" in odds.finding
    assert risk.finding.startswith("There is evidence")
    assert "Treated Control Risk difference Odds ratio" in flat(odds)
    assert "Treated Control Risk difference Risk ratio" in flat(risk)


def test_folding_hides_nothing_from_the_json_and_full_shows_it_all():
    model = fit("sixteen")
    folded, full = model.summary(), model.summary(full=True)
    assert folded.to_json() == full.to_json()
    assert [len(json.loads(folded.to_json())[key]) for key in ("subgroups", "splits")] == [30, 15]
    assert len(re.findall("[├└]", str(full))) == 2 * 30 > len(re.findall("[├└]", str(folded)))
    assert "not shown:" in str(folded)
    assert "not shown:" not in str(full)


def test_a_tree_with_no_split_says_what_was_ruled_out():
    pattern = rf"The best candidate was .* difference of {NUMBER} \({NUMBER} to {NUMBER}\)"
    estimate, low, high = map(float, re.search(pattern, summary("unsplit_tree").finding).groups())
    assert low < min(estimate, 0) < max(estimate, 0) < high
    assert fit("unsplit_tree").split_table().empty


def test_savings_lead_with_income():
    data = study("401k_matched.csv")
    X = data[["inc", "age", "fsize", "marr", "male", "pira"]]
    for model in (SubgroupDiscovery(random_state=0), SubmaxTree()):
        model.fit(X, data["nettfa"], treatment=data["e401k"], matched_set=data["subclass"])
        assert re.search(
            r'\)\. The typical shift is larger for "inc > [\d.]+" ', model.summary().finding
        )
        assert len(re.findall("[├└]", str(model.summary()))) < 12
