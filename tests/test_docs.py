"""Run the code in the README and the docs. A text block right after one is its output."""

import inspect
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn

import effmod
from tests.studies import STUDIES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHOWN_WITH = (1, 9)
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


def assert_same(printed, shown, page):
    """Boosting differs between releases of scikit-learn, and so do adjusted figures' decimals."""
    older = tuple(map(int, sklearn.__version__.split(".")[:2])) < SHOWN_WITH
    if older and page.name in ("README.md", "tutorial.md"):
        ours, theirs = (list(map(float, re.findall(r"\d+\.\d+", t))) for t in (printed, shown))
        assert ours == pytest.approx(theirs, rel=0.1)
        printed, shown = (re.sub(r"(?<=\d\.)\d+", "", t) for t in (printed, shown))
    assert printed.split() == shown.split()


def provide_r_data():
    """Copy the R package's data here. Without it, make up files of its shape and return False."""
    names = ["active.csv", "mercury.csv", "tbmetaphase.csv"]
    if all((STUDIES / name).exists() for name in names):
        for name in names:
            shutil.copy(STUDIES / name, name)
        return True
    rng = np.random.default_rng(0)
    active = pd.DataFrame(rng.integers(2, size=(300, 7))).assign(delta=rng.normal(-0.5, 1, 300))
    for arm in ("treated", "control"):
        active[f"{arm}.followup.time"] = rng.integers(1, 99, 300)
        active[f"{arm}.censored.time"] = rng.choice([np.inf, 99], 300)
    row = np.arange(600)
    mercury = {"methylmercury": rng.random(600), "fish": 1 * (row % 3 == 0), "mset": row // 3}
    mercury |= {"female": row // 3 % 2, "black": row // 6 % 2}
    for name, table in zip(names, [active, mercury, rng.random((15, 3))], strict=True):
        pd.DataFrame(table).to_csv(name, index=False)
    return False


@pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(text_of(page))], ids=lambda page: page.name
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    real_data = page.name != "r.md" or provide_r_data()
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text_of(page)):
        code, shown = example.groups()
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown is not None and real_data:
            assert_same(printed, shown, page)
    plt.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", text_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []


@pytest.mark.parametrize("module", [effmod, effmod.compat, effmod.report, effmod.simulation])
def test_the_api_page_has_every_public_name(module):
    words = set(re.findall(r"\w+", text_of(ROOT / "docs" / "api.md")))
    expected = set(module.__all__)
    for public in (getattr(module, name) for name in module.__all__):
        if inspect.isclass(public):
            own = [base for base in public.__mro__ if base.__module__.startswith("effmod")]
            expected |= {name for base in own for name in vars(base) if name[0] != "_"}
            if hasattr(public, "get_params") and public is not effmod.SubgroupTree:
                expected |= set(inspect.signature(public).parameters)
    assert {name for name in expected - words if not name.endswith("_request")} == set()
