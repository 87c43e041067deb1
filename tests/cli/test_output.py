"""What goes to which stream, and what happens when a stream or the user gives up."""

import json
import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from click.testing import CliRunner

from effmod import SubmaxTest, __version__
from effmod.cli._main import main
from effmod.cli._terminal import _encodable
from tests.cli.running import COHORT, DISCOVER, PAIRS, SUBMAX, invoke, json_of, run, save

DOCS = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
HELP = """
import sys
from effmod.cli._main import main
for line in ["--version", "--help", *(f"{name} --help" for name in main.commands)]:
    main(line.split(), standalone_mode=False)
print(sorted({"numpy", "pandas", "scipy", "sklearn"} & set(sys.modules)))
"""


def test_help_is_in_ascii_and_loads_no_heavy_library():
    printed = subprocess.run([sys.executable, "-c", HELP], capture_output=True, check=True).stdout
    lines = printed.decode("ascii").splitlines()
    assert (lines[0], lines[-1]) == (f"effmod {__version__}", "[]")
    assert sum(line.startswith("Usage:") for line in lines) == 7


def test_the_references_examples_parse():
    examples = re.findall(r"^effmod (.*)", DOCS.replace("\\\n", ""), re.MULTILINE)
    assert len(examples) > 5
    for name, *arguments in (shlex.split(line.partition(" > ")[0], True) for line in examples):
        assert main.commands[name].make_context(name, arguments).params


def test_the_printed_command_repeats_the_analysis():
    save(PAIRS.rename(columns={"age": "it's age"}))
    first = run(f"""{DISCOVER} --covariates "it's age,region" --seed 2""").stdout
    assert run(first.splitlines()[-1].removeprefix("  effmod ")).stdout == first


def test_a_warning_is_said_once_and_plainly():
    save(PAIRS[:60])
    text, data = run(SUBMAX), run(f"{SUBMAX} --json")
    assert (text.stdout.count("Under 20 informative sets"), text.stderr) == (1, "")
    assert re.fullmatch(r"Warning: Under 20 informative sets [^\n]*\n", data.stderr)
    assert json.loads(data.stdout)["n_sets"] == 30


def test_another_librarys_warning_is_a_plain_line(monkeypatch):
    def fit(*arguments, original=SubmaxTest.fit, **options):
        for _ in range(2):
            warnings.warn("Mind the gap.", stacklevel=1)
        return original(*arguments, **options)

    monkeypatch.setattr(SubmaxTest, "fit", fit)
    save(PAIRS)
    assert run(f"{SUBMAX} --gamma 1").stderr == "Warning: Mind the gap.\n"


def test_notes_on_reading_are_in_the_summary_or_on_standard_error():
    save(PAIRS, encoding="cp1252")
    assert "cp1252" in run(DISCOVER).stdout
    result = run(f"{DISCOVER} --json")
    assert "cp1252" in result.stderr
    assert "cp1252" not in result.stdout


@pytest.mark.parametrize(("charset", "name"), [("ascii", r"Z\xfcrich"), ("cp1252", "Zürich")])
def test_a_narrow_encoding_gets_signs_spelled_out(charset, name):
    save(PAIRS)
    result = CliRunner(charset=charset).invoke(main, shlex.split(DISCOVER), catch_exceptions=False)
    text = result.stdout_bytes.decode(charset)
    assert "Gamma = " in text
    rows = [line for line in text.splitlines() if line.startswith(("everyone", "+ ", "` "))]
    assert name in rows[1] + rows[2]


def test_a_spelled_sign_takes_its_room_from_the_padding():
    table = "├ age ≤ 4     12\n└ age > 4    345"
    assert _encodable(table, "ascii") == "+ age <= 4    12\n` age > 4    345"


def test_a_closed_pipe_is_quiet_and_the_output_is_still_written():
    save(COHORT)
    reader, writer = os.pipe()
    os.close(reader)
    line = "match study.csv --treatment z --covariates region --output out.csv"
    result = subprocess.run(
        [sys.executable, "-c", "from effmod.cli._main import main; main()", *line.split()],
        stdout=writer,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, b"")
    assert Path("out.csv").exists()


@pytest.mark.parametrize(
    ("stop", "code", "message"),
    [(KeyboardInterrupt, 130, "Interrupted."), (MemoryError, 1, "Error: out of memory.")],
)
def test_being_stopped(monkeypatch, stop, code, message):
    def fit(*arguments, **options):
        raise stop

    monkeypatch.setattr(SubmaxTest, "fit", fit)
    save(PAIRS)
    result = invoke(SUBMAX)
    assert (result.exit_code, result.stdout) == (code, "")
    assert result.stderr.startswith(message)


def test_awkward_names_stay_text():
    names = {"region": "<script>", "y": "$x_1$", "z": "=1+1"}
    save(COHORT.rename(columns=names))
    line = "discover study.csv --outcome '$x_1$' --treatment =1+1 --match --exact '<script>'"
    text = run(f"{line} --report out.html").stdout
    assert "effect of =1+1 on $x_1$" in text
    assert "<script> = Zürich" in text
    assert "<script> = Zürich" in [subgroup["name"] for subgroup in json_of(line)["subgroups"]]
    report = Path("out.html").read_text(encoding="utf-8")
    assert "<script" not in report
    assert "&lt;script&gt; = Zürich" in report
    assert "effect of =1+1 on $x_1$" in report
