"""Two made-up studies, and ways to run the commands on them."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

from effmod.cli._main import main

ROLES = "--outcome y --treatment z --matched-set subclass"
DISCOVER = f"discover study.csv {ROLES}"
SUBMAX = f"submax study.csv {ROLES} --subgroups region,smoker"
MATCH = "match study.csv --treatment z --covariates age,region,smoker"
DISCOVER_MATCH = f"discover{MATCH.removeprefix('match')} --outcome y --match"
UNNAMED = "No covariates were named"


def _people(rng, n):
    return pd.DataFrame(
        {
            "age": rng.integers(20, 70, n),
            "region": rng.choice(["Zürich", "Genève", "Bern"], n, p=[0.5, 0.25, 0.25]),
            "smoker": rng.integers(2, size=n),
        }
    )


def _with_outcomes(rng, people):
    effect = 4000 * people["z"] * (people["region"] == "Zürich")
    return people.assign(y=(rng.normal(2000 + effect, 900)).round(2))


def _pairs(n=240):
    rng = np.random.default_rng(0)
    people = _people(rng, n).iloc[np.repeat(np.arange(n), 2)].reset_index(names="subclass")
    people = people.assign(subclass=(people["subclass"] + 1).astype(str), z=np.tile([1, 0], n))
    return _with_outcomes(rng, people)


def _cohort(n=700):
    rng = np.random.default_rng(1)
    people = _people(rng, n).assign(id=[f"{i:04}" for i in range(n)])
    return _with_outcomes(rng, people.assign(z=1 * (rng.random(n) < people["age"] / 120)))


#: The treatment works in Zürich alone.
PAIRS, COHORT = _pairs(), _cohort()


def save(frame, name="study.csv", **options):
    frame.to_csv(name, **{"index": False} | options)
    return Path(name)


def invoke(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def run(line):
    result = invoke(line)
    assert result.exit_code == 0, result.stderr
    return result


def text_of(line):
    """The summary with its lines unwrapped."""
    return " ".join(run(line).stdout.split())


def whole_json_of(line):
    return json.loads(run(f"{line} --json").stdout, parse_constant=_not_json)


def json_of(line):
    """The result, the same whether the covariates were named or taken by default."""
    found = whole_json_of(line)
    return found | {"notes": [note for note in found["notes"] if not note.startswith(UNNAMED)]}


def _not_json(constant):
    raise AssertionError(f"{constant} is not JSON")


def refusal(line):
    """The one message of a command that must exit 2."""
    result = invoke(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: ")
    assert result.stderr.count("\n") == 1
    assert "in Python" not in result.stderr
    return result.stderr
