"""Clusters, sampling weights and exposure, in all four estimators."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupShuffleSplit, ShuffleSplit
from sklearn.pipeline import make_pipeline

from benchmarks.sites import site_outcomes, site_people
from effmod import (
    CARTDiscoverer,
    CrossFitDiscovery,
    FactorSubgroups,
    InputError,
    OptimalMatcher,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
    balance_table,
    predict_baseline,
)
from effmod.discovery._person_cuts import cut_tester
from effmod.inference._clusters import cluster_totals, normal_deviate
from effmod.result._result import result_of
from tests.estimators import test_people as people
from tests.inference.measures import test_people as scored

pytestmark = pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")
ESTIMATORS = people.ESTIMATORS
FIGURES = ["estimate", "ci_low", "ci_high"]


def warned(model):
    return {w["kind"]: w["message"] for w in json.loads(model.summary().to_json())["warnings"]}


@cache
def sited(whole, outcome="continuous", n_sites=40, gap=0.0):
    rng = np.random.default_rng(0)
    X, z, site, sets = site_people(rng, n_sites, 1200, whole)
    y, event, _ = site_outcomes(rng, X, z, site, whole, outcome, gap)
    return X, y, {"treatment": z, "matched_set": sets, "cluster": site, **event}


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("crossing", [False, True])
@pytest.mark.parametrize("effect", scored.FAMILIES)
def test_estimates_and_errors_are_those_of_a_clustered_weighted_regression(effect, crossing):
    data, rng = scored.study(effect, "full", 6000), np.random.default_rng(1)
    # Sites follow the residuals, so that errors by set would be far too small.
    noise = (data["y"] - data["baseline"]) * (1 if crossing else 2 * data["z"] - 1)
    noise = noise + 4 * noise.std() * rng.normal(size=len(data))
    noise = noise if crossing else noise.groupby(data["set"]).transform("mean")
    site = pd.qcut(noise, 150, labels=False) + (150 * data["z"] if crossing else 0)
    weight = rng.uniform(0.5, 2, len(data))
    exposure = rng.uniform(0.8, 1.2, len(data)) if effect == "ratio" else None
    test = SubmaxTest(effect=effect).fit(
        pd.DataFrame({"young": ~data["old"], "old": data["old"]}),
        data["y"],
        treatment=data["z"],
        matched_set=data["set"],
        baseline=data["baseline"],
        cluster=site,
        sampling_weight=weight,
        exposure=exposure,
    )
    baseline = data["baseline"] * (1 if exposure is None else exposure)
    data = data.assign(w=data["w"] * weight, baseline=baseline)
    columns = data[["z", "old"]].assign(const=1, both=data["z"] * data["old"]).astype(float)
    by_set = scored.regression(effect, data, columns)
    expected = scored.regression(effect, data.assign(set=site), columns)
    assert expected.bse["z"] > 1.15 * by_set.bse["z"]
    for name, row in (
        ("z", test.subgroup_table().loc["young"]),
        ("both", test.contrast("young", "old")),
    ):
        estimate, error = scored.estimate_and_error(row, effect)
        assert estimate == pytest.approx(expected.params[name], abs=1e-8)
        # The small-sample correction adds a little, and so does the floor by sets for a contrast.
        assert 0.995 < error / expected.bse[name] < 1.06


def test_with_equal_sites_the_interval_is_students_on_their_means():
    rng, site = np.random.default_rng(0), np.arange(600) // 50
    y = rng.normal(size=12)[site] + rng.normal(size=600)
    row = SubmaxTest(effect="difference").fit(np.ones((600, 1)), y, cluster=site).overall_effect()
    expected = stats.ttest_1samp(y.reshape(12, -1).mean(axis=1), 0).confidence_interval()
    assert row[["ci_low", "ci_high"]].tolist() == pytest.approx(expected, rel=1e-6)


@given(st.integers(0, 999))
def test_cluster_totals_are_bell_and_mccaffreys(seed):
    rng = np.random.default_rng(seed)
    site, y = rng.integers(10, size=200), rng.normal(size=200)
    z = site % 2 == 1
    design = np.column_stack([z, ~z]) * 1.0
    bread = np.linalg.inv(design.T @ design)
    residuals, variance = y - design @ bread @ design.T @ y, 0.0
    for own in (site == k for k in range(10)):
        values, axes = np.linalg.eigh(np.eye(own.sum()) - design[own] @ bread @ design[own].T)
        variance += (
            [1, -1] @ bread @ design[own].T @ (axes / values**0.5) @ axes.T @ residuals[own]
        ) ** 2
    _, totals, df = cluster_totals(site, z, np.ones(200))
    assert (totals(y * np.where(z, 1 / z.sum(), -1 / (~z).sum())) ** 2).sum() == pytest.approx(
        variance
    )
    assert 1 <= df <= 9


def test_a_t_statistic_keeps_its_tail():
    t = np.array([0.5, 2, 9, 50])
    assert stats.norm.sf(normal_deviate(t, 7)) == pytest.approx(stats.t.sf(t, 7), rel=1e-8)
    assert 38 < normal_deviate(60.0, 1e6) < 60


def test_a_cut_that_one_or_two_sites_make_is_no_candidate():
    rng, site = np.random.default_rng(0), np.arange(800) // 40
    z, sets, lefts = np.arange(800) % 2 == 1, np.arange(800) // 2, np.array([[True, False]])
    tested = cut_tester(rng.normal(size=800) + (site < 5), np.ones(800), z, sets, site, False)[0]
    assert (
        tested(2 * (site < 2) + z, lefts)[0]
        == 0
        < abs(tested(2 * (site < 5) + z, lefts)[0])
        < 20**0.5
    )


def by_sets(effect, size):
    rng = np.random.default_rng(0)
    old = rng.random(900) < 0.4
    eta, event = np.outer(0.2 + 0.8 * old, np.arange(size) == 0), {}
    if effect in ("hazard_ratio", "restricted_mean"):
        time = rng.exponential(np.exp(-eta))
        y, event = time.clip(max=3), {"event": time < 3}
    elif effect == "odds_ratio":
        y = 1 * (rng.logistic(eta) > 0)
    else:
        y = rng.poisson(2 * np.exp(eta)) if effect == "ratio" else rng.normal(eta)
    return pd.DataFrame({"old": old, "noise": rng.random(900)}), y, event


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("effect", people.EFFECTS)
def test_a_cluster_for_each_set_or_equal_weights_change_no_estimate(effect, size):
    X, y, event = by_sets(effect, size)
    plain = SubmaxTree(**people.settings(effect)).fit(X, y, **event)
    for design in ({"cluster": np.arange(900)}, {"sampling_weight": np.full(900, 7.0)}):
        model = SubmaxTree(**people.settings(effect)).fit(X, y, **event, **design)
        assert model.tree_ == plain.tree_
        old, new = (one.subgroup_table() for one in (plain, model))
        assert new["estimate"].tolist() == pytest.approx(old["estimate"].tolist(), abs=1e-7)
        # The searches have other critical values, so the limits are taken at one z.
        sides = [
            [result_of(one).deciding.claims.estimate(k) for k in range(len(old))]
            for one in (model, plain)
        ]
        ends = [[side.summary(1.0, (1.96, 1.96)) for side in own] for own in sides]
        widths = [[row["ci_high"] - row["ci_low"] for row in rows] for rows in ends]
        # Within sets an odds ratio's variance is known. By cluster it is estimated, at each end.
        assert widths[0] == pytest.approx(widths[1], rel=0.1 if effect == "odds_ratio" else 0.06)


@pytest.mark.parametrize("effect", ["difference", "hazard_ratio"])
@pytest.mark.parametrize("name", ["tree", "discovery"])
def test_nor_do_they_for_subgroups_of_people(name, effect):
    (X, y, given), plain = people.cohort(effect), people.fitted(name, effect)
    for design in ({"cluster": given["matched_set"]}, {"sampling_weight": np.full(len(y), 3)}):
        model = ESTIMATORS[name](effect=effect).fit(X, y, **given, **design)
        old, new = (one.overall_effect() for one in (plain, model))
        assert new["estimate"] == pytest.approx(old["estimate"], abs=1e-9)
        assert new["ci_high"] - new["ci_low"] == pytest.approx(
            old["ci_high"] - old["ci_low"], rel=0.02
        )


@pytest.mark.parametrize("outcome", ["continuous", "binary", "censored"])
@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_takes_sites_in_any_row_order(name, whole, outcome):
    X, y, given = sited(whole, outcome)
    model = ESTIMATORS[name]().fit(X, y, **given)
    order = np.random.default_rng(0).permutation(len(y))
    shuffled = {key: np.asarray(values, float)[order] for key, values in given.items()}
    shuffled["cluster"] = np.char.add("site ", (-shuffled["cluster"]).astype(str))
    again = ESTIMATORS[name]().fit(X.iloc[order], y[order], **shuffled)
    assert again.pvalue_ == pytest.approx(model.pvalue_, rel=1e-4)
    assert "claims are about clusters like these" in str(
        pickle.loads(pickle.dumps(model)).summary()
    )


@pytest.mark.parametrize("whole", [True, False])
def test_a_personal_modifier_is_found_among_sites(whole):
    X, y, given = sited(whole, gap=1.0)
    model = SubmaxTree().fit(X, y, **given)
    row = model.split_table().iloc[0]
    assert (row["covariate"], row["confirmed"]) == ("male", True)
    assert row["ci_low"] < 1 < row["ci_high"]
    assert 1.2 < row["sensitivity_value"] < 3
    assert "Bell and McCaffrey" in model.summary().to_html()


def test_sites_own_effects_are_no_split_once_they_are_declared():
    rng, site = np.random.default_rng(0), np.arange(3000) // 100
    X = pd.DataFrame(rng.normal(size=(30, 5))[site]).add_prefix("x")
    y = rng.normal(size=30)[site] + rng.normal(size=3000)
    silent, declared = (SubmaxTree().fit(X, y, cluster=given) for given in (None, site))
    assert (silent.reject_, declared.reject_) == (True, False)
    assert "constant within each of the 30 levels of 'x" in warned(silent)["undeclared_cluster"]
    assert warned(declared) == {}


@pytest.mark.parametrize("splitter", [None, GroupShuffleSplit(train_size=0.4)])
@pytest.mark.parametrize("whole", [True, False])
def test_the_parts_share_no_site_and_the_holdouts_sites_never_change_the_tree(whole, splitter):
    X, y, given = sited(whole, gap=1.0)
    if whole and splitter:
        given = given | {
            "matched_set": OptimalMatcher(exact="twin").fit_predict(
                X.assign(twin=_twins(given)), given["treatment"]
            )
        }
    model = SubgroupDiscovery(splitter=splitter, random_state=0).fit(X, y, **given)
    site, tree = given["cluster"], model.tree_
    held = np.isin(site, site[model.holdout_index_])
    assert not held[model.discovery_index_].any()
    assert model.fit(X, np.where(held, -y, y), **given).tree_ == tree
    for half in CrossFitDiscovery(random_state=0).fit(X, y, **given).halves_:
        assert not np.isin(site[half.discovery_index_], site[half.holdout_index_]).any()


def _twins(given):
    """Each treated site with one control site."""
    return pd.Series(given["cluster"]).groupby(given["treatment"]).rank(method="dense").to_numpy()


def test_a_splitter_that_parts_every_site_is_refused():
    X, y, given = sited(False, n_sites=10)
    with pytest.raises(InputError, match="shares a cluster"):
        SubgroupDiscovery(splitter=ShuffleSplit(train_size=0.25), random_state=0).fit(X, y, **given)


def test_all_folds_take_whole_sites():
    X, y, given = sited(False)
    own = given["cluster"] == 7
    before, after = (predict_baseline(X, v, **given) for v in (y, y + 3 * own))
    assert before[own].equals(after[own])
    assert not before.equals(after)
    search = GridSearchCV(CARTDiscoverer(), {"max_leaves": [2, 3]}, cv=3)
    model = SubgroupDiscovery(search, subgroups_of="sets", random_state=0).fit(X, y, **given)
    rows = pd.Series(given["cluster"]).iloc[model.discovery_index_]
    sites = rows.groupby(given["matched_set"]).first()
    assert pd.Series(model.discoverer_.cv.test_fold).groupby(sites.to_numpy()).nunique().max() == 1


def test_whole_weights_are_repeated_sets():
    X, y, _ = by_sets("difference", 3)
    times = np.arange(900) % 3
    columns = FactorSubgroups().fit_transform(X[["old"]])
    weighted = SubmaxTest(effect="difference").fit(columns, y, sampling_weight=times)
    repeated = SubmaxTest(effect="difference").fit(
        columns.loc[X.index.repeat(times)], y.repeat(times, axis=0)
    )
    tables = [
        test.subgroup_table(1.3)[["estimate", "estimate_low"]] for test in (weighted, repeated)
    ]
    assert tables[0].to_numpy() == pytest.approx(tables[1].to_numpy())


def test_weights_reach_the_propensity_score_the_balance_and_the_rates():
    rng = np.random.default_rng(0)
    X, times = pd.DataFrame({"x": rng.normal(size=400)}), rng.integers(1, 4, 400)
    z, repeated = 1 * (rng.logistic(X["x"] * (times == 3)) > 0), X.index.repeat(times)
    matcher = OptimalMatcher(distance="propensity")
    sets = matcher.fit_predict(X, z, sampling_weight=times)
    expected = (
        sm.Logit(z[repeated], sm.add_constant(X.loc[repeated]))
        .fit(disp=0)
        .predict(sm.add_constant(X))
    )
    assert matcher.propensity_ == pytest.approx(expected, abs=0.01)
    row, used = balance_table(X, z, sets, sampling_weight=times).loc["x"], sets.notna() & (z == 0)
    assert row["treated_before"] == pytest.approx(np.average(X["x"][z == 1], weights=times[z == 1]))
    assert row["control_after"] == pytest.approx(np.average(X["x"][used], weights=times[used]))
    y = 1 * (times == 3)
    test = SubmaxTest().fit(
        np.ones((400, 1)), y, treatment=z, matched_set=sets, sampling_weight=times
    )
    assert test.overall_effect()["control_rate"] == pytest.approx(
        np.average(y[used], weights=times[used])
    )


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_rate_ratio_allows_for_the_time_at_risk(name):
    X, _, given = people.cohort("ratio")
    z, rng = given["treatment"], np.random.default_rng(0)
    years = rng.uniform(1, 3, len(z)) / (1 + z * (X["kind"] == "b"))
    y = rng.poisson(years * np.exp(0.5 * X["age"]) * 1.5**z)
    assert ESTIMATORS[name]().fit(X, y, **given).reject_
    model = ESTIMATORS[name]().fit(X, y, **given, exposure=years)
    assert (model.effect_, model.reject_) == ("ratio", False)
    row = getattr(model, "halves_", [model])[0].overall_effect()
    assert row["ci_low"] < 1.5 < row["ci_high"]
    assert "rate ratio" in model.summary().finding


def test_a_row_per_set_takes_a_value_for_each_member():
    X, y, _ = by_sets("ratio", 2)
    rng = np.random.default_rng(1)
    design = {
        "exposure": rng.uniform(1, 2, y.shape),
        "cluster": 2 * rng.integers(20, size=y.shape) + [0, 1],
    }
    columns = FactorSubgroups().fit_transform(X[["old"]])
    wide = SubmaxTest().fit(columns, y, **design)
    rows = {"treatment": np.tile([1, 0], 900), "matched_set": np.arange(1800) // 2}
    long = SubmaxTest().fit(
        columns.loc[X.index.repeat(2)],
        y.ravel(),
        **rows,
        **{k: v.ravel() for k, v in design.items()},
    )
    assert wide.subgroup_table().equals(long.subgroup_table())
    rates = y.sum(axis=0) / design["exposure"].sum(axis=0)
    assert wide.overall_effect()["estimate"] == pytest.approx(rates[0] / rates[1])


def test_a_pipeline_routes_them():
    X, y, _ = by_sets("ratio", 2)
    design = {
        "cluster": np.arange(900) // 30,
        "sampling_weight": 1 + X["noise"],
        "exposure": 1 + y * 0.1,
    }
    with config_context(enable_metadata_routing=True):
        planned = make_pipeline(FactorSubgroups(), SubmaxTest()).fit(X[["old"]], y, **design)
        models = [make_pipeline(make()).fit(X, y, **design)[-1] for make in ESTIMATORS.values()]
    for model in (planned[-1], *models):
        assert json.loads(model.summary().to_json())["design"] == list(design)


@pytest.mark.parametrize(
    ("settings", "design", "message"),
    [
        ({}, {"cluster": ["a", "b", None] * 20}, "cluster is missing for 40 matched"),
        ({}, {"cluster": np.arange(60) % 7}, "7 clusters.*at least 8"),
        ({}, {"cluster": np.arange(59)}, "inconsistent"),
        ({}, {"cluster": np.ones((60, 3))}, "shape of y"),
        ({}, {"sampling_weight": [1, -1] * 30}, "negative"),
        ({}, {"sampling_weight": [1, np.nan] * 30}, "missing"),
        ({}, {"sampling_weight": np.zeros(60)}, "is 0 for every"),
        ({}, {"sampling_weight": ["heavy"] * 60}, "must hold numbers"),
        ({}, {"exposure": [1, 0] * 30}, "above 0"),
        ({"effect": "difference"}, {"exposure": np.ones(60)}, "effect='ratio'"),
        ({}, {"exposure": np.ones(60), "event": np.ones((60, 2))}, "no event"),
        ({"scores": "wilcoxon"}, {"cluster": np.arange(60)}, "Named scores take no cluster"),
        ({"scores": "huber"}, {"sampling_weight": np.ones(60)}, "take no sampling_weight"),
        ({"scores": "mean"}, {"exposure": np.ones(60)}, "take no exposure"),
    ],
)
def test_bad_designs_are_refused(settings, design, message):
    with pytest.raises(InputError, match=message):
        SubmaxTest(**settings).fit(
            np.ones((60, 1)), np.arange(120.0).reshape(-1, 2) ** 0.5, **design
        )


def test_few_or_dominant_clusters_get_a_caution_and_one_alone_gets_no_interval():
    rng, rows = np.random.default_rng(0), np.arange(600)
    X, y = pd.DataFrame({"first": rows < 20, "rest": rows >= 20}), rng.normal(size=600)
    few, dominant, enough = (
        SubmaxTest().fit(X, y, cluster=site)
        for site in (rows // 40, (rows // 20).clip(max=20) * (rows > 199), rows // 20)
    )
    assert "only 15 clusters" in warned(few)["few_clusters"]
    assert "few_clusters" in warned(dominant)
    assert (
        "Three of the 21"
        in warned(SubmaxTest().fit(X, y, cluster=(rows // 10).clip(max=20)))["few_clusters"]
    )
    assert warned(enough) == {}
    assert enough.subgroup_table().loc["first", FIGURES[1:]].tolist() == [-np.inf, np.inf]
    assert any("all in one cluster" in note for note in enough.notes_)
    assert not enough.reject_
    with pytest.raises(InputError, match="independent cells"):
        enough.truncated_product_test()


def test_undeclared_sites_and_weights_among_the_covariates_get_a_caution():
    X, y, given = sited(True)
    silent = {key: value for key, value in given.items() if key != "cluster"}
    found = warned(SubmaxTree().fit(X.assign(svy_wt=1 + X["age"].abs()), y, **silent))
    assert "levels of 'beds'" in found["undeclared_cluster"].replace("level of", "levels of")
    assert "cluster=" in found["undeclared_cluster"]
    assert "'svy_wt'" in found["undeclared_weights"]


def test_bands_of_a_measurement_and_body_weight_get_none():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(20, 80, 2000), "weight": rng.normal(70, 9, 2000).round()})
    X = X.assign(band=np.where(X["age"] > 60, "old", "young"), curve=(X["age"] - 50) ** 2)
    for effect in (X["band"] == "old", X["curve"] > 400):
        model = SubmaxTree().fit(X, rng.normal(effect))
        assert model.reject_
        assert warned(model) == {}


def test_whole_sites_are_noticed_despite_a_crossover_a_large_site_or_finer_clusters():
    rng, rows = np.random.default_rng(0), np.arange(1800)
    X, y = pd.DataFrame({"school": rows // 60, "age": rng.normal(size=1800)}), rng.normal(size=1800)

    def cautions(X, z, **design):
        sets = OptimalMatcher().fit_predict(X[["age"]], z)
        return warned(SubmaxTree(adjust=None).fit(X, y, treatment=z, matched_set=sets, **design))

    z, large = rows // 60 % 2, X.assign(school=X["school"].clip(upper=18))
    for found in (
        cautions(X, z ^ (rows % 200 == 0)),
        cautions(large, large["school"] % 2 == 0),
        cautions(X, z, cluster=rows // 20),
    ):
        assert "each level of 'school'" in found["undeclared_cluster"]
    assert "undeclared_cluster" not in cautions(X, z, cluster=X["school"])
    assert "undeclared_cluster" not in cautions(X, z ^ (rows % 4 == 0))


@pytest.mark.parametrize("name", ["PERWT19F", "DISCWT", "wt_final", "pspwght", "wtssall", "svy_wt"])
def test_the_weights_of_public_surveys_are_known_by_name(name):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: rng.random(200), "wgt": rng.random(200)})
    assert repr(name) in warned(SubmaxTree().fit(X, rng.normal(size=200)))["undeclared_weights"]
    assert warned(SubmaxTree().fit(X[["wgt"]], rng.normal(size=200))) == {}


@pytest.mark.parametrize("size", [2, 4])
def test_the_search_by_cluster_is_that_of_a_plain_sum_over_sites(size):
    X, y, _ = by_sets("difference", size)
    site, rng = np.arange(900) // 20, np.random.default_rng(1)
    old = (rng.permutation(45) % 2)[site]
    y[:, 0] += rng.normal(size=45)[site] + old
    u = (d := y[:, 0] - y[:, 1:].mean(axis=1)) - d.mean()
    terms = u * np.where(old, 1 / old.mean(), -1 / (1 - old.mean()))
    totals = np.bincount(site, terms) / (1 - 1 / 45) ** 0.5
    expected = terms.sum() / np.linalg.norm(totals)
    skewness = ((totals / np.linalg.norm(totals)) ** 3).sum()
    model = SubmaxTree(effect="difference").fit(X[[]].assign(old=old), y, cluster=site)
    assert model.scan([1])["statistic"].iloc[0] == pytest.approx(
        expected / (1 + max(-skewness, 0) * expected / 3)
    )
