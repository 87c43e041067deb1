"""The JSON result is strict, agrees with the estimator, and keeps to its stored format."""

import json
from pathlib import Path

import pytest

from tests.report.fits import NAMES, fit, matching, summary

#: Written by the first release. Never regenerate it: later releases must keep to it.
STORED = json.loads(Path(__file__).with_name("result_v1.json").read_text(encoding="utf-8"))


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def with_everything(name):
    context = {"title": "A study", "outcome": "pay", "treatment": "training", **matching()}
    return strict(summary(name).with_context(**context).to_json())


def shape(value, path=""):
    """Each key's path, with the types found there."""
    found = {(path, type(value).__name__)}
    if isinstance(value, dict):
        return found.union(*(shape(item, f"{path}.{key}") for key, item in value.items()))
    if isinstance(value, list):
        return found.union(*(shape(item, f"{path}[]") for item in value))
    return found


@pytest.mark.parametrize("name", NAMES)
def test_json_is_strict_and_agrees_with_the_estimator(name):
    model, data = fit(name), strict(summary(name).to_json())
    assert data["format_version"] == 1
    assert (data["n_sets"], data["pvalue"]) == (model.n_sets_, model.pvalue_)
    assert data["reject"] is bool(model.reject_)
    assert type(data["statistic"]) is type(data["critical_value"]) is float
    if data["subgroups"]:
        assert (data["statistic"] >= data["critical_value"]) == data["reject"]
    table = summary(name).tables["subgroups"].reset_index()
    for key, column in [("name", "subgroup"), ("n_sets", "n_sets"), ("status", "status")]:
        assert [one[key] for one in data["subgroups"]] == table[column].tolist()
    assert list(data) == list(strict(summary("planned").to_json()))


@pytest.mark.parametrize("name", STORED)
def test_version_1_keeps_its_keys_and_types(name):
    now = shape(with_everything(name))
    # Whether a figure is null depends on the data, so there only the key must remain.
    now |= {(path, "NoneType") for path, _ in now}
    assert shape(STORED[name]) - now == set()


def test_missing_and_infinite_figures():
    *_, empty, tiny = strict(summary("ragged").to_json())["subgroups"]
    assert (empty["n_sets"], empty["estimate"], empty["status"]) == (0, None, "not_tested")
    assert (tiny["ci_low"], tiny["ci_high"]) == ("-inf", "inf")
    assert strict(summary("nothing").to_json())["sensitivity_value"] is None
    assert strict(summary("whole_line").to_json())["subgroups"][0]["reject"] is None


def test_json_does_not_depend_on_how_the_study_was_read_or_run():
    plain = summary("tree")
    assert plain.with_context(notes="Read a.csv.", command="effmod").to_json() == plain.to_json()


def test_every_key_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "reports.md").read_text(encoding="utf-8")
    paths = {path for name in STORED for path, _ in shape(with_everything(name))}
    elsewhere = (".tree.", ".caliper.", ".caliper_units.", ".parameters.")
    keys = {p.split(".")[-1].rstrip("[]") for p in paths if not any(e in p for e in elsewhere)}
    assert [key for key in keys if key and f"`{key}`" not in manual] == []
