"""What importing effmod costs, and what it offers."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest

import effmod

FIT = """
import numpy as np, effmod
rng = np.random.default_rng(0)
X = rng.integers(2, size=(400, 2))
str(effmod.SubgroupDiscovery(random_state=0).fit(X, rng.normal(X[:, 0])).summary())
"""


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import effmod", {"econml", "matplotlib", "sklearn", "pandas", "scipy"}),
        ("from effmod import *", {"econml", "matplotlib"}),
        (FIT, {"econml", "matplotlib"}),
    ],
    ids=["import", "every name", "fit and summary"],
)
def test_heavy_libraries_load_only_when_used(code, unwanted):
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "effmod" in loaded
    assert not unwanted & set(loaded)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Submax"):
        effmod.Submax  # noqa: B018


def test_a_tree_and_its_summary_take_a_short_way():
    rng, root, visited = np.random.default_rng(0), str(Path(effmod.__file__).parent), set()
    X = rng.normal(size=(1000, 2))
    tree, y = effmod.SubmaxTree(), rng.normal(X[:, 0] > 0)
    sys.setprofile(lambda frame, event, _: visited.add(frame.f_code.co_filename))
    try:
        str(tree.fit(X, y).summary())
    finally:
        sys.setprofile(None)
    assert tree.reject_
    assert 10 < sum(path.startswith(root) for path in visited) <= 35


def test_the_package_has_few_classes():
    sources = (p.read_text(encoding="utf-8") for p in Path(effmod.__file__).parent.rglob("*.py"))
    nodes = (node for source in sources for node in ast.walk(ast.parse(source)))
    assert 50 < sum(isinstance(node, ast.ClassDef) for node in nodes) <= 115


def test_the_import_graph_has_no_circle():
    root = Path(effmod.__file__).parent
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }
    graph = {
        module: {
            f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in paths else node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        & paths.keys()
        for module, path in paths.items()
    }
    assert "effmod.report" in graph["effmod.estimators._base"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)
