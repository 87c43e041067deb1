"""Tables in CSV and LaTeX."""

import csv
import shutil
import subprocess

import numpy as np
import pytest

from effmod import InputError, read_table
from effmod.report._latex import escape
from tests.report.fits import AWKWARD, NAMES, fit, matching, summary


def test_csv_has_no_live_formula_and_reads_back(tmp_path):
    path = tmp_path / "subgroups.csv"
    summary("awkward").to_csv(path)
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[2]["subgroup"] == "'=1+1"
    estimates = fit("awkward").subgroup_table()["estimate"]
    np.testing.assert_array_equal([float(row["estimate"]) for row in rows], estimates)
    assert read_table(path)["subgroup"].tolist() == AWKWARD


@pytest.mark.parametrize("name", NAMES)
def test_every_table_can_be_exported(name, tmp_path):
    found = fit(name).summary(full=True).with_context(**matching())
    for key, table in found.tables.items():
        found.to_csv(tmp_path / "table.csv", table=key)
        header, *rows = (tmp_path / "table.csv").read_text(encoding="utf-8").splitlines()
        assert header.split(",") == [*table.index.names, *table.columns]
        assert len(rows) == len(table)
        latex = found.to_latex(table=key)
        assert latex.isascii()
        assert latex.count(" \\\\\n") > len(table)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("$x_1$", r"\$x\_1\$"),
        ("<script>", "$<$script$>$"),
        (r"\input{a} 5% & #", r"\textbackslash{}input\{a\} 5\% \& \#"),
        ("x ≤ 3, y ∈ {α} ≠ Γ", r"x $\le$ 3, y $\in$ \{$\alpha$\} $\ne$ $\Gamma$"),
        ("[1] a--b", "{[}1] a-{}-b"),
    ],
)
def test_latex_escapes(text, expected):
    assert escape(text) == expected


def test_latex_has_the_figures_of_the_summary(tmp_path):
    latex = summary("awkward").to_latex(tmp_path / "table.tex")
    row = fit("awkward").subgroup_table().loc["$x_1$"]
    assert rf"\$x\_1\$ & {row['n_sets']} & " in latex
    assert f"{row['ci_low']:.2f} to {row['ci_high']:.2f}".replace("-", "$-$") in latex
    assert (tmp_path / "table.tex").read_text(encoding="utf-8") == latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    found = [summary(n).with_context(**matching()) for n in ("awkward", "ragged", "sixteen")]
    tables = [one.to_latex(table=key) + r"\clearpage" for one in found for key in one.tables]
    signs = escape('αβγδεζηθικλμνξοπρςστυφχψω ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ ≥≈∈∉±×^~|`"é')
    lines = [r"\documentclass{article}\usepackage{booktabs}\begin{document}", signs, *tables]
    (tmp_path / "a.tex").write_text("\n".join([*lines, r"\end{document}"]), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "-no-shell-escape", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, input=b"", capture_output=True)
    assert run.returncode == 0, run.stdout[-1000:]


def test_a_table_that_does_not_exist_is_refused_and_nothing_is_lost(tmp_path):
    path = tmp_path / "old.csv"
    path.write_text("old")
    for export in (summary("planned").to_csv, summary("planned").to_latex):
        with pytest.raises(InputError, match="'subgroups', 'scan'"):
            export(path, table="balance")
    assert path.read_text() == "old"
