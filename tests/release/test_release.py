"""Programs written against a release keep working, and keep their numbers.

The record of a release never changes. A correction goes into `corrections.json`, under the heading
of docs/upgrading.md that explains it.
"""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sklearn

import effmod
from effmod import SubgroupTree
from tests.release import programs

HERE = Path(__file__).parent
RELEASES = {
    version: json.loads((HERE / f"{version}.json").read_text())
    for version in ("0.1.0", "0.2.0", "0.3.0")
}
#: By the release that they correct, and then by heading.
CORRECTIONS = json.loads((HERE / "corrections.json").read_text())
#: scikit-learn 1.9 changed the bins of its boosted trees. This is what release 0.2.0 itself gives
#: otherwise with 1.6.1, in the one program whose baseline keeps such trees.
OLDER_BOOSTING = json.loads((HERE / "older-boosting.json").read_text())
run = cache(programs.run)
#: The programs whose subgroups are now of people.
OF_PEOPLE = ["matched", "discover", "tree_full_matching", "tree_command"]
OF_PEOPLE += [name for name in programs.PROGRAMS if name.endswith("_people")]


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value


def differences(expected, seen):
    """The paths that are gone or have another value. New ones are no break."""
    return {
        path: (value, seen.get(path, "gone"))
        for path, value in expected.items()
        if path not in seen or seen[path] != near(value)
    }


def assert_only_wider(expected, seen, searched):
    """The subgroups of a `searched` tree have intervals that allow for that, and nothing moved."""
    for path, (old, new) in differences(expected, seen).items():
        assert searched
        end = re.search(r"subgroups/\d+/ci_(low|high)$", path)
        assert end, path
        assert (new < old) == (end[1] == "low"), path


def corrected(version, name):
    """A release's record, with every correction made since."""
    expected = dict(RELEASES[version][name])
    for since, headings in CORRECTIONS.items():
        for values in headings.values() if since >= version else ():
            expected |= {k: v for k, v in values.get(name, {}).items() if k in expected}
    # A warning that no longer applies is gone, and so is a null that now holds figures.
    return {path: value for path, value in expected.items() if value != "gone"}


@pytest.mark.parametrize("name", programs.PROGRAMS)
def test_a_program_sees_what_it_saw(name):
    versions = [version for version in RELEASES if name in RELEASES[version]]
    assert versions
    for version in versions:
        assert differences(corrected(version, name), run(name)) == {}, version


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("counts", {"effect": "shift"}),
        ("matched", {"adjust": None}),
        ("discover", {"extra": "--no-adjust"}),
    ],
)
def test_the_old_figures_can_still_be_had(name, settings):
    claims = CORRECTIONS["0.1.0"]["Claims about one subgroup"]
    expected = RELEASES["0.1.0"][name] | claims.get(name, {})
    assert differences(expected, programs.run(name, **settings)) == {}


@pytest.mark.parametrize("name", OF_PEOPLE)
def test_subgroups_of_sets_give_the_figures_of_0_2_0(name):
    command = name in ("discover", "tree_command")
    settings = {"extra": "--subgroups-of sets"} if command else {"subgroups_of": "sets"}
    expected = RELEASES["0.2.0"][name]
    if tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 9):
        expected = expected | OLDER_BOOSTING.get(name, {})
    assert_only_wider(expected, programs.run(name, **settings), "tree" in name)


def test_a_stored_tree_opens_whole():
    text = (HERE / "0.2.0-tree.json").read_text(encoding="utf-8")
    tree, (_, X, sets) = SubgroupTree.from_json(text), programs.stored()
    assert json.loads(tree.to_json()) == json.loads(text)
    seen = programs.flat({"nodes": tree.nodes, "leaves": tree.apply(X, sets)[::16]})
    assert seen == RELEASES["0.2.0"]["stored"]


def test_a_stored_result_keeps_its_keys_and_numbers():
    stored = json.loads((HERE / "0.2.0-result.json").read_text(encoding="utf-8"))
    now = json.loads(programs.stored()[0].summary().to_json())
    assert_only_wider(programs.flat(stored), programs.flat(now), searched=True)
    assert SubgroupTree.from_json(json.dumps(stored["tree"])).n_leaves > 2


def test_a_stored_tree_of_people_opens_whole():
    text = (HERE / "0.3.0-tree.json").read_text(encoding="utf-8")
    tree = SubgroupTree.from_json(text)
    assert json.loads(tree.to_json()) == json.loads(text)
    assert (json.loads(text)["format_version"], tree.n_leaves) == (2, 2)
    expected = {k: v for k, v in RELEASES["0.3.0"]["analyze"].items() if k.startswith("tree/")}
    assert programs.flat({"tree": programs.seen_in_tree(tree)}) == expected


def test_a_stored_analysis_is_the_one_on_record():
    """The program "analyze" holds the code to that record, and another opens this file."""
    stored = json.loads((HERE / "0.3.0-result.json").read_text(encoding="utf-8"))
    expected = {k: v for k, v in RELEASES["0.3.0"]["analyze"].items() if k.startswith("json/")}
    assert programs.flat({"json": stored}) == expected


def test_a_stored_analysis_is_replicated_as_a_live_one_is():
    stored, live = run("analyze_command_replicate"), run("analyze")
    assert stored["json/reject"]
    for path in ("json/pvalue", "json/splits/0/estimate", "json/subgroups/0/estimate"):
        assert stored[path] == pytest.approx(live[f"replicate/{path}"], rel=1e-6, abs=0)


def test_the_citation_is_of_this_version():
    text = (HERE.parents[1] / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"^version: (.+)$", text, re.MULTILINE) == [effmod.__version__]


@pytest.mark.parametrize("version", RELEASES)
def test_names_arguments_and_flags_still_work(version):
    now = programs.interface()
    for name, arguments in RELEASES[version]["interface"].items():
        for argument, (position, default) in arguments.items():
            new_position, new_default = now[name][argument]
            assert position in (None, new_position), (name, argument)
            assert default in ("required", new_default), (name, argument)
        added = now[name].keys() - arguments.keys()
        assert not [argument for argument in added if now[name][argument][1] == "required"], name


def test_each_correction_is_explained():
    page = (HERE.parents[1] / "docs" / "upgrading.md").read_text(encoding="utf-8")
    for version, headings in CORRECTIONS.items():
        for heading, changes in headings.items():
            assert f"# {heading}\n" in page
            for name, values in changes.items():
                assert values.keys() <= RELEASES[version][name].keys()


def test_a_moved_number_and_a_lost_key_are_noticed():
    found = differences({"p": 0.05, "kept": None, "lost": None}, {"p": 0.05001, "kept": None})
    assert found == {"p": (0.05, 0.05001), "lost": (None, "gone")}


def test_a_subclass_with_a_released_fit_still_works():
    class Matcher(effmod.OptimalMatcher):
        def fit(self, X, treatment):
            return super().fit(X, treatment)

    class Tree(effmod.SubmaxTree):
        def fit(self, X, y, *, treatment=None, matched_set=None, event=None):
            return super().fit(X, y, treatment=treatment, matched_set=matched_set, event=event)

    X = np.arange(200)[:, None] % 2
    assert len(set(Matcher().fit_predict(X, np.arange(200) < 100))) == 100
    assert Tree().fit_transform(X, np.random.default_rng(0).normal(3 * X[:, 0])).shape == (200, 2)
