"""Programs written against a release keep working, and keep their numbers.

The record of a release never changes. A correction goes into `corrections.json`, under the heading
of docs/upgrading.md that explains it.
"""

import json
from pathlib import Path

import pytest

from tests.release import programs

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "0.1.0.json").read_text())
CORRECTIONS = json.loads((HERE / "corrections.json").read_text())


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value


def differences(expected, seen):
    """The paths that are gone or have another value. New ones are no break."""
    return {
        path: (value, seen.get(path, "gone"))
        for path, value in expected.items()
        if path not in seen or seen[path] != near(value)
    }


@pytest.mark.parametrize("name", programs.PROGRAMS)
def test_a_program_sees_what_it_saw(name):
    expected = dict(RELEASED[name])
    for corrected in CORRECTIONS.values():
        expected |= corrected.get(name, {})
    assert differences(expected, programs.run(name)) == {}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("counts", {"effect": "shift"}),
        ("matched", {"adjust": None}),
        ("discover", {"extra": "--no-adjust"}),
    ],
)
def test_the_old_figures_can_still_be_had(name, settings):
    expected = RELEASED[name] | CORRECTIONS["Claims about one subgroup"].get(name, {})
    assert differences(expected, programs.run(name, **settings)) == {}


def test_names_arguments_and_flags_still_work():
    now = programs.interface()
    for name, arguments in RELEASED["interface"].items():
        for argument, (position, default) in arguments.items():
            new_position, new_default = now[name][argument]
            assert position in (None, new_position), (name, argument)
            assert default in ("required", new_default), (name, argument)
        added = now[name].keys() - arguments.keys()
        assert not [argument for argument in added if now[name][argument][1] == "required"], name


def test_each_correction_is_explained():
    page = (HERE.parents[1] / "docs" / "upgrading.md").read_text(encoding="utf-8")
    for heading, corrected in CORRECTIONS.items():
        assert f"\n## {heading}\n" in page
        for name, values in corrected.items():
            assert values.keys() <= RELEASED[name].keys()


def test_a_moved_number_and_a_lost_key_are_noticed():
    found = differences({"p": 0.05, "kept": None, "lost": None}, {"p": 0.05001, "kept": None})
    assert found == {"p": (0.05, 0.05001), "lost": (None, "gone")}
