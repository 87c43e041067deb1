import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

from effmod import CARTDiscoverer, InputError, SubgroupTree

# Every later release must open this file and route these rows the same way.
SAVED = (Path(__file__).parent / "tree_v1.json").read_text()
ROWS = pd.DataFrame(
    [
        (30, 20, 0, "east", 3),
        (30, 20, 0.5, "east", 4),
        (25, 20, np.nan, "east", 3),
        (45, 20, 1, "west", 6),
        (np.nan, 20, 1, "north", 6),
        (31, 20, 1, "moon", 7),
        (31, 20, 1, None, 7),
        (45.01, 27.5, 1, "west", 10),
        (70, 28, 1, "west", 11),
        (70, np.nan, 1, "west", 12),
    ],
    columns=["age", "bmi", "male", "region", "leaf"],
)


def test_a_version_1_tree_opens_and_routes_as_it_always_has():
    tree = SubgroupTree.from_json(SAVED)
    assert tree.apply(ROWS).tolist() == ROWS["leaf"].tolist()
    assert json.loads(tree.to_json()) == json.loads(SAVED)
    assert (tree.n_leaves, tree.features_used) == (7, ["age", "male", "region", "bmi"])
    assert clone(tree) == tree == SubgroupTree.from_json(SAVED.encode("utf-16"))
    pair = ROWS.iloc[[3, 3]].assign(region=["west", "north"])
    assert tree.apply(pair, matched_set=[1, 1]).tolist() == [7, 7]


def test_rules_are_merged_and_conditions_are_not():
    nodes = SubgroupTree.from_json(SAVED).nodes
    assert nodes["parent"].tolist() == [-1, 0, 1, 2, 2, 1, 5, 5, 0, 8, 9, 9, 8]
    assert nodes["rule"][[4, 6, 7, 9, 10, 12]].tolist() == [
        "age ≤ 30 and male = 1",
        "30 < age ≤ 45 and region in {north, west}",
        "30 < age ≤ 45 and (region in {(members differ), east, south} or missing)",
        "age > 45 and bmi is not missing",
        "age > 45 and bmi ≤ 27.5",
        "age > 45 and bmi is missing",
    ]
    assert nodes.loc[5].tolist() == [1, 2, False, "age > 30", "30 < age ≤ 45"]


def test_printing_says_where_unmentioned_values_go():
    lines = str(SubgroupTree.from_json(SAVED)).splitlines()
    assert lines[1] == "  age ≤ 45  [+ missing values]"
    assert lines[7].endswith("or missing  [+ unseen levels]")


def holds(rule, X):
    """Read a rule as a person would."""
    rows = pd.Series(True, X.index)
    for clause in rule.split(" and "):
        clause = clause.strip("()")
        column = X[next(word for word in clause.split() if word in X)]
        text = clause.removesuffix(" or missing")
        if text.endswith("missing"):
            met = column.isna() != ("is not" in text)
        elif column.name == "f":
            met = column.isin(re.findall(r"L\d", text)) != ("not in" in text or "≠" in text)
            met &= column.notna()
        else:
            met = X.eval(text.replace(" = ", " == ").replace("≤", "<="), engine="python")
        rows &= met | (column.isna() & (text != clause))
    return rows


def messy(rng, n, missing, n_levels, share):
    X = pd.DataFrame(
        {
            "b": rng.choice([0, 1, share], n),
            "f": [f"L{level}" for level in rng.integers(n_levels, size=n)],
            "x": rng.normal(size=n),
        }
    )
    return X.mask(rng.random(X.shape) < missing)


@given(st.integers(0, 10_000), st.sampled_from([0, 0.2]), st.booleans())
def test_the_printed_rule_is_the_rule_applied(seed, missing, surprises):
    rng = np.random.default_rng(seed)
    X, y = messy(rng, 200, missing, 5, 1), rng.normal(size=200)
    model = CARTDiscoverer(min_leaves=6, max_leaves=6, min_sets_leaf=8).fit(X, y + X["b"].fillna(2))
    assert np.unique(model.apply(X), return_counts=True)[1].min() >= 8
    tree = SubgroupTree.from_json(model.tree_.to_json())
    assert tree == model.tree_
    new = messy(rng, 200, 0.2, 7, 0.5) if surprises else X
    for rule, column in tree.fit_transform(new).items():
        assert (holds(rule, new) == column).all(), rule


def test_awkward_levels_are_quoted():
    X = pd.DataFrame({"f": ["a, b", "missing", "", "c"] * 25})
    model = CARTDiscoverer(random_state=0).fit(X, [1, 1, 0, 0] * 25)
    assert set(model.get_feature_names_out()) == {'f in {"a, b", "missing"}', 'f in {"", c}'}


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (ROWS.drop(columns="bmi"), "lacks the column 'bmi'"),
        (ROWS.to_numpy(), "Pass a DataFrame"),
        (ROWS.assign(age="old"), "'age' held numbers"),
        (ROWS.assign(region=3), "'region' held the levels"),
    ],
)
def test_data_coded_otherwise_is_refused(X, message):
    with pytest.raises(InputError, match=message):
        SubgroupTree.from_json(SAVED).membership(X)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 3', "Upgrade effmod"),
        ('"format_version": 1', '"format_version": 2', "subgroups_of"),
        ('"format_version": 1', '"format_version": 2, "subgroups_of": "sites"', "people or sets"),
        ('"format_version": 1', '"format_version": true', "format_version True"),
        ('"format_version": 1', '"format_version": 1, "more": 0', "exactly the fields"),
        ('"threshold": 45.0', '"threshold": 45.0, "threshold": 3', "repeats a field"),
        ("45.0", "NaN", "not finite"),
        ("45.0", "1" + "0" * 400, "not finite"),
        ("45.0", '"45"', "wrong type"),
        ('30.0, "missing": "right"', '50.0, "missing": "left"', "nothing can go right at node 1"),
        ('"left": 2', '"left": 0', "preorder"),
        ('"right": 12', '"right": 13', "preorder"),
        ('["north", "west"]', '["north", "moon"]', "level that its column lacks"),
        ('["north", "west"]', '["north", 1]', "distinct strings"),
        ('"column": "male"', '"column": "sex"', "names none of the columns"),
        ('"name": "bmi"', '"name": "age"', "described twice"),
        ('"missing": "left"', '"missing": "up"', "left or right"),
        ('"binary"', '"date"', "numeric, binary or factor"),
        ("}\n ]\n}", "", "not JSON"),
    ],
)
def test_a_damaged_file_is_refused(old, new, message):
    text = SAVED.replace(old, new)
    with pytest.raises(InputError, match=message):
        SubgroupTree.from_json(text)


def chain(depth):
    nodes = []
    for i in range(depth):
        sides = {"missing": "left", "left": 2 * i + 1, "right": 2 * i + 2}
        nodes += [{"column": "x", "threshold": i, **sides}, {"leaf": True}]
    columns = [{"name": "x", "type": "numeric", "has_missing": False}]
    return json.dumps({"format_version": 1, "columns": columns, "nodes": [*nodes, {"leaf": True}]})


def test_the_depth_limit():
    tree = SubgroupTree.from_json(chain(256))
    assert tree.membership(pd.DataFrame({"x": [999]})).sum(axis=1).item() == 256
    for text, message in [(chain(257), "depth of 256"), ("[" * 200_000, "nested too deeply")]:
        with pytest.raises(InputError, match=message):
            SubgroupTree.from_json(text)
