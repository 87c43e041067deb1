"""Strata, and sets that share people, become valid matched sets."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from effmod import InputError, prepare_study

ROLES = {"outcome": "y", "treatment": "z"}


def stratified(counts, seed=0):
    """A stratum for each (treated, controls)."""
    rng = np.random.default_rng(seed)
    rows = [(s, z) for s, (t, c) in enumerate(counts) for z in [1] * t + [0] * c]
    table = pd.DataFrame(rows, columns=["s", "z"])
    n = len(table)
    return table.assign(y=rng.normal(size=n), x=rng.normal(size=n), sex=rng.integers(2, size=n))


def cut(table, covariates=(), **options):
    return prepare_study(table, strata="s", covariates=covariates, **ROLES, **options)


def members(study, ids=None):
    ids = pd.Series(study.X.index if ids is None else ids, study.X.index)
    return set(ids.groupby(study.matched_set).agg(frozenset))


def average_effect(y, z, groups):
    arms = y.groupby([groups, z]).agg(["mean", "size"]).unstack()
    return np.average(arms["mean"][1] - arms["mean"][0], weights=arms["size"][1])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 30), st.integers(1, 30)), min_size=1, max_size=4))
def test_everyone_is_in_a_set_of_even_size_within_the_stratum(counts):
    table = stratified(counts)
    study = cut(table)
    assert len(study.X) == len(table)
    sets = table.groupby(study.matched_set).agg(
        s=("s", "min"), last=("s", "max"), n=("z", "size"), treated=("z", "sum")
    )
    assert sets["s"].equals(sets["last"])
    assert (np.minimum(sets["treated"], sets["n"] - sets["treated"]) == 1).all()
    assert sets.groupby("s").size().tolist() == [min(pair) for pair in counts]
    assert sets.groupby("s")["n"].agg(np.ptp).max() <= 1


def test_whole_ratios_give_the_stratified_estimate_weighted_by_the_treated():
    table = stratified([(5, 15), (12, 4), (7, 7), (1, 9)])
    study = cut(table)
    expected = average_effect(table["y"], table["z"], table["s"])
    assert average_effect(study.y, study.treatment, study.matched_set) == pytest.approx(expected)
    assert study.notes[0].startswith("Estimates describe the treated: 4 strata gave 17 matched")


@pytest.mark.parametrize("covariates", [[], ["sex"], ["sex", "x"]])
def test_the_cut_ignores_the_outcomes_and_the_order_of_rows_and_columns(covariates):
    table = stratified([(60, 100), (45, 20)]).assign(id=lambda t: t.index + 500)
    expected = members(cut(table, covariates), table["id"])
    other = table.sort_values("y", ignore_index=True).assign(y=0.0)
    study = cut(other, covariates[::-1])
    assert members(study, other["id"]) == expected
    assert "row numbers" not in " ".join(study.notes)


def test_without_ids_an_order_that_follows_the_outcome_does_not_reach_the_sets():
    table = stratified([(500, 500)]).sort_values("y", ignore_index=True)
    study = cut(table)
    pairs = study.y.groupby([study.matched_set, study.treatment]).first().unstack()
    assert abs(pairs[0].corr(pairs[1])) < 0.15
    assert "scramble of their row numbers" in study.notes[-1]


def test_covariates_bring_members_closer():
    table = stratified([(300, 500)])

    def spread(study):
        return table.groupby(study.matched_set)[["x", "sex"]].var().mean()

    close, blind = spread(cut(table, ["x", "sex"])), spread(cut(table))
    assert close["sex"] == 0
    assert close["x"] < blind["x"] / 8


def test_closer_sets_do_not_hide_the_imbalance_that_they_keep():
    # Pairing off each stratum in the order of x gives a standard deviation above 3.
    table = stratified([(40, 40)] * 150)
    study = cut(table.assign(y=table["x"]), ["x"])
    arms = study.y.groupby([table["s"], study.matched_set, study.treatment]).mean().unstack()
    by_stratum = (arms[1] - arms[0]).groupby("s")
    assert (by_stratum.mean() / by_stratum.sem()).std() < 1.3


def test_strata_with_one_arm_are_counted_and_missing_outcomes_go_before_the_cut():
    table = stratified([(3, 3), (2, 0), (0, 1)])
    table.loc[0, "y"] = np.nan
    study = cut(table, drop_missing=True)
    assert (study.rows.tolist(), study.matched_set.nunique()) == ([1, 2, 3, 4, 5], 2)
    assert (
        "2 strata with no treated or no control member (3 more rows, 2 treated)" in study.notes[1]
    )


def test_a_lopsided_stratum_is_refused_by_name():
    with pytest.raises(InputError, match=r"In '1'.*limit of 2,000"):
        cut(stratified([(2, 2), (1, 2000)]))


def reused(sets, name="id"):
    """People are numbered; those under 100 are treated."""
    rows = [(label, who) for label, group in enumerate(sets) for who in group]
    table = pd.DataFrame(rows, columns=["set", name])
    who = table[name]
    return table.assign(z=1 * (who < 100), y=np.sin(who), x=np.cos(who))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(100, 112), min_size=1, max_size=2), min_size=2, max_size=9))
def test_merging_agrees_with_a_plain_union(controls):
    sets = [[i, *group] for i, group in enumerate(controls)]
    groups = []
    for group in map(set, sets):
        joined = group.union(*(other for other in groups if other & group))
        groups = [other for other in groups if not other & group] + [joined]
    table = reused(sets)
    study = prepare_study(table, matched_set="set", merge_reused=True, person_id="id", **ROLES)
    who = table["id"].iloc[study.rows]
    assert sorted(who) == sorted(set(table["id"]))
    found = members(study, who)
    for group in groups:
        inside = [one for one in found if one <= group]
        n_treated = sum(person < 100 for person in group)
        assert set().union(*inside) == group
        assert len(inside) == min(n_treated, len(group) - n_treated)


SHARED = [[i, 100 + i // 3] for i in range(90)]


@pytest.mark.parametrize("form", ["id", "unit", "text", "none", "binary"])
def test_reuse_is_seen_and_merged_whatever_the_id_is_called(form):
    table = reused(SHARED)
    who = table.pop("id")
    columns = {"id": {"id": who}, "unit": {"unit": who}, "text": {"who": "p" + who.astype(str)}}
    table = table.assign(**columns.get(form, {"y": who % 2} if form == "binary" else {}))
    with pytest.raises(InputError, match=r"reused.*--merge-reused"):
        prepare_study(table, matched_set="set", **ROLES)
    study = prepare_study(table, matched_set="set", merge_reused=True, **ROLES)
    assert members(study, who.iloc[study.rows]) == {
        frozenset([3 * k, 3 * k + 1, 3 * k + 2, 100 + k]) for k in range(30)
    }
    assert list(study.X) == ["x"]
    assert "Left out 60 rows repeating a reused person." in study.notes
    assert len(prepare_study(table, matched_set="set", person_id=False, **ROLES).X) == 180


@pytest.mark.parametrize("covariates", [[], ["x"]], ids=["outcome", "covariates"])
def test_reuse_is_seen_among_zeros_and_where_some_of_the_treated_are_twins(covariates):
    table = reused(SHARED)
    who = table.pop("id")
    table["x"] = table["x"].where(who >= 10, 0)
    table["y"] = who % 2 if covariates else table["y"].where(who % 3 > 0, 0)
    with pytest.raises(InputError, match="controls repeat in several sets"):
        prepare_study(table, matched_set="set", covariates=covariates, **ROLES)


OUTCOMES = {
    "binary": lambda rng, x, z: 1 * (rng.random(len(z)) < 0.05 + 0.9 * (x > 30)),
    "rare": lambda rng, x, z: 1 * (rng.random(len(z)) < 0.01),
    "rounded": lambda rng, x, z: rng.normal(x, 1 + 4 * z).round(),
    "zeros": lambda rng, x, z: rng.lognormal(size=len(z)) * (rng.random(len(z)) < 0.2 + 0.7 * z),
    "whole in controls": lambda rng, x, z: rng.poisson(40, len(z)) + z * rng.random(len(z)),
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("covariates", [[], ["sex"], ["x", "sex"]])
def test_rows_that_agree_by_chance_are_not_reuse(outcome, covariates):
    rng = np.random.default_rng(0)
    for n in (60, 1500):
        x, z = rng.integers(60, size=n).repeat(3), np.tile([1, 0, 0], n)
        table = pd.DataFrame({"set": np.arange(3 * n) // 3, "z": z, "x": x, "sex": x % 2})
        table["y"] = OUTCOMES[outcome](rng, x, z)
        assert prepare_study(table, matched_set="set", covariates=covariates, **ROLES).notes == ()


def test_what_cannot_be_merged():
    table = reused(SHARED)
    options = {"matched_set": "set", "merge_reused": True, **ROLES}
    with pytest.raises(InputError, match="on rows that differ"):
        prepare_study(table.assign(y=np.arange(180.0) % 7), **options)
    with pytest.raises(InputError, match=r"may be different people.*--id"):
        prepare_study(table.drop(columns=["id", "x"]).assign(y=table["id"] % 2), **options)
    with pytest.raises(InputError, match=r"no treated or no control member: '90'"):
        prepare_study(reused([*SHARED, [95]]), **options)
