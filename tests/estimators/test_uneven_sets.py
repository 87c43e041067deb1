"""Exact sets whose members differ in weight, exposure or site still need a baseline."""

import numpy as np
import pandas as pd
import pytest

from effmod import (
    CrossFitDiscovery,
    FactorSubgroups,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
    predict_baseline,
)
from tests.estimators.test_design import warned

N = 3000
ROWS = {"treatment": np.tile([1, 0], N), "matched_set": np.arange(2 * N) // 2}


def study(kind):
    """A row per pair, one effect for everyone, and a design that unbalances the arms."""
    rng, z = np.random.default_rng(0), np.array([1, 0])
    X = pd.DataFrame(rng.integers(2, size=(N, 2)), columns=["male", "old"])
    old, both = X[["old"]].to_numpy(), (X["male"] & X["old"]).to_numpy()[:, None]
    less = np.where(both & z, 0.25, 1.0)
    if kind == "weights":
        return X, rng.normal(2 * old + 0.5 * z), {"sampling_weight": less}, 0.5
    if kind == "visits":
        return X, rng.poisson(less * 5.0**old * 1.5**z), {"exposure": less}, 1.5
    years = rng.exponential(20 / (12.0**both * 2.0**z)).clip(max=5)
    return X, 1 * (years < 5), {"exposure": years}, 2.0


def by_person(X, y, design):
    flat = {name: values.ravel() for name, values in design.items()}
    return X.loc[X.index.repeat(2)].reset_index(drop=True), y.ravel(), ROWS | flat


@pytest.mark.parametrize("kind", ["weights", "visits", "deaths"])
def test_the_tree_adjusts_in_both_forms_of_the_data(kind):
    X, y, design, truth = study(kind)
    people, outcomes, given = by_person(X, y, design)
    long, wide = SubmaxTree().fit(people, outcomes, **given), SubmaxTree().fit(X, y, **design)
    row = long.overall_effect()
    assert row["ci_low"] < truth < row["ci_high"]
    assert not long.reject_
    assert (wide.pvalue_, wide.overall_effect()["ci_low"]) == (long.pvalue_, row["ci_low"])
    assert len(wide.predict(X)) == N
    unadjusted = SubmaxTree(adjust=None).fit(X, y, **design)
    assert unadjusted.overall_effect()["ci_high"] < truth
    assert f"differ in {next(iter(design)).replace('_', ' ')}" in warned(unadjusted)["not_adjusted"]


def test_a_discovery_still_counts_the_rows_that_it_was_given():
    X, y, design, _ = study("visits")
    model = SubgroupDiscovery(random_state=0).fit(X, y, **design)
    assert sorted([*model.discovery_index_, *model.holdout_index_]) == list(range(N))
    assert not model.reject_
    assert not CrossFitDiscovery(random_state=0).fit(X, y, **design).reject_


@pytest.mark.parametrize("kind", ["weights", "visits", "deaths"])
def test_a_planned_test_asks_for_a_baseline_and_uses_it(kind):
    *data, truth = study(kind)
    X, y, given = by_person(*data)
    columns = FactorSubgroups().fit_transform(X[["male"]])
    assert "Pass a baseline" in warned(SubmaxTest().fit(columns, y, **given))["not_adjusted"]
    baseline = predict_baseline(X, y, **ROWS, exposure=given.get("exposure"))
    test = SubmaxTest().fit(columns, y, **given, baseline=baseline)
    row = test.subgroup_table().iloc[1]
    assert row["ci_low"] < truth < row["ci_high"]
    assert "not_adjusted" not in warned(test)


def test_an_odds_ratio_stays_conditional_where_exact_sets_cross_sites():
    rng, z = np.random.default_rng(0), np.array([1, 0])
    X = pd.DataFrame({"frail": rng.integers(2, size=N)})
    y = 1 * (rng.logistic(4 * X.to_numpy() - 2.5 + np.log(3) * z) > 0)
    site = 2 * rng.integers(30, size=(N, 2)) + z
    model = SubmaxTree(effect="odds_ratio")
    row = model.fit(X, y, cluster=site).overall_effect()
    assert row["ci_low"] < 3 < row["ci_high"]
    assert model.set_params(adjust=None).fit(X, y, cluster=site).overall_effect()["ci_high"] < 2


def test_a_cut_is_no_surer_than_its_contrast_allows():
    """Unadjusted, men are both at higher risk and followed for less time if treated."""
    rng, z = np.random.default_rng(0), np.array([1, 0])
    X = pd.DataFrame({"male": rng.integers(2, size=N)})
    years = np.where(X.to_numpy() & z, 0.2, 1.0)
    y = rng.poisson(years * 6.0 ** X.to_numpy() * np.where(X.to_numpy(), 1.7, 1.5) ** z)
    model = SubmaxTree(adjust=None).fit(X, y, exposure=years)
    at_one, beyond = model.scan([1, 1.0001])["statistic"]
    assert 1.96 < at_one == pytest.approx(beyond, abs=0.02)


def test_a_subgroup_with_no_weight_gets_a_note_and_no_numpy_warning():
    rng, rows = np.random.default_rng(0), np.arange(300)
    X, times = pd.DataFrame({"out": rows < 50, "in": rows >= 50}), rng.exponential(size=(300, 2))
    times[0] = 50.0
    given = {"event": np.ones((300, 2)), "sampling_weight": 1.0 * X["in"]}
    test = SubmaxTest().fit(X, times, **given)
    assert any("In 'out', an arm's sampling weights are all 0" in note for note in test.notes_)
    assert not test.reject_
    assert "nan" not in str(test.summary())
