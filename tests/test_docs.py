"""Run the code in the README and the docs. A text block right after one is its output."""

import inspect
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import effmod
from effmod.cli._main import main
from tests.studies import STUDIES

ROOT = Path(__file__).parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [effmod, effmod.compat, effmod.report, effmod.simulation]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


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


def examples_from(page):
    """Each page, code and output. The tutorial goes on from the README, whose fit is slow."""
    found = [(page, *match.groups()) for match in EXAMPLE.finditer(text_of(page))]
    if page == README:
        (_, repeated, shown), *rest = examples_from(TUTORIAL)
        assert (found[0][1], shown) == (f"{repeated}print(result)\n", None)
        found += rest
    return found


@pytest.mark.filterwarnings("ignore::effmod.SmallSubgroupWarning")
@pytest.mark.parametrize(
    "first",
    [page for page in PAGES if page != TUTORIAL and EXAMPLE.search(text_of(page))],
    ids=lambda page: page.name,
)
def test_examples_run_and_print_what_is_shown(first, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    real_data = first.name != "r.md" or provide_r_data()
    namespace = {"__name__": "__main__"}
    for page, code, shown in examples_from(first):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown is not None and real_data:
            assert printed.split() == shown.split(), page.name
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
    paths = {page.relative_to(ROOT).as_posix() for page in PAGES[1:]}
    only_for_the_site = {"docs/index.md", "docs/api/commands.md"}
    assert {path for path in paths if f"({path})" not in text_of(README)} == only_for_the_site


def test_every_option_has_help_and_the_pages_name_no_other():
    parameters = [p for command in (main, *main.commands.values()) for p in command.params]
    options = [p for p in parameters if p.param_type_name == "option"]
    assert [option.name for option in options if not option.help] == []
    known = {"--help", *(name for option in options for name in option.opts)}
    for page in PAGES:
        # These two give the benchmarks' options.
        if page.name not in ("validation.md", "performance.md"):
            assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text_of(page))) <= known, page.name


def test_the_reference_lists_every_public_name_and_command():
    listed = re.findall(r"^   (\w+)$", text_of(ROOT / "docs" / "api.md"), re.MULTILINE)
    modules = [module.__name__.removeprefix("effmod.") for module in MODULES[1:]]
    assert sorted(listed) == sorted([*effmod.__all__, *modules])
    commands = re.search(r":commands: (.*)", text_of(ROOT / "docs" / "api" / "commands.md"))
    assert sorted(commands[1].split(", ")) == sorted(main.commands)
    for module in MODULES:
        constants = [name for name in module.__all__ if not callable(getattr(module, name))]
        assert [name for name in constants if name not in module.__doc__] == []


def entries(public, heading):
    """The names that a section of a numpydoc docstring lists."""
    section = re.search(rf"^{heading}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(public), re.M | re.S)
    terms = re.findall(r"^\w[^:\n]*", section[1] if section else "", re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(terms)))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_and_methods(name):
    public = PUBLIC[name]
    assert public.__doc__
    if public is effmod.AnalysisResult:
        fields = {field for field in inspect.signature(public).parameters if field[0] != "_"}
        assert fields == entries(public, "Attributes")
    elif public is not effmod.SubgroupTree and public.__module__ != effmod.InputError.__module__:
        assert set(inspect.signature(public).parameters) == entries(public, "Parameters")
    own = [base for base in getattr(public, "__mro__", ()) if base.__module__.startswith("effmod")]
    members = {member for base in own for member in vars(base) if member[0] != "_"}
    assert [member for member in members if not getattr(public, member).__doc__] == []


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, cls in PUBLIC.items()
        if hasattr(cls, "fit") and cls is not effmod.SubgroupTree
    ],
)
def test_an_estimator_documents_its_fitted_attributes(name):
    # An X that offers no split spares the causal forest its fit.
    X = np.ones((200, 1))
    model = PUBLIC[name]().fit(X, np.arange(200) % 2)
    fitted = {key for key in vars(model) if key.endswith("_") and key[0] != "_"}
    assert fitted - {"n_features_in_"} <= entries(PUBLIC[name], "Attributes")
