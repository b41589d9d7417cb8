"""Each folder imports only from those before it, so there is no import circle."""

import ast
import re
import subprocess
import sys

import pytest

import xthief
from tests.support import ROOT

ORDER = [
    *("arrays", "exceptions", "findings", "progress", "binding"),
    *("covariance", "solver", "panel", "jobs"),
    *("io", "sources", "screening", "combination", "adaptation", "uncertainty", "experts"),
    *("evaluation", "plot", "report", "studies", "operations"),
    *("accessor", "__init__", "cli", "__main__"),
]
FILES = sorted(path.relative_to(ROOT / "xthief") for path in (ROOT / "xthief").rglob("*.py"))


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse((ROOT / "xthief" / path).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", sorted({layer_of(path) for path in FILES}))
def test_imports_follow_the_order(layer):
    for path in filter(lambda path: layer_of(path) == layer, FILES):
        for package, *inner in imports(path):
            if package == "xthief":
                source = inner[0] if inner and inner[0] in ORDER else "__init__"
                assert ORDER.index(source) <= ORDER.index(layer), f"{path} imports {source}"
            if layer in ("covariance", "solver"):
                assert package not in ("xarray", "pandas", "dask"), path


def test_only_the_panel_looks_at_the_layout():
    """A user's covariance has two axes of nodes, and a record joins the layouts of its mornings."""
    questions = re.compile(r"\b(canonical|hierarchy_of|duration_of)\(|\w\.layout\.")
    asking = {
        path.as_posix()
        for path in FILES
        for line in (ROOT / "xthief" / path).read_text("utf-8").splitlines()
        if layer_of(path) != "panel" and questions.search(line)
    }
    assert asking == {"combination/estimators.py", "operations/record.py"}


def test_no_folder_hides_a_function():
    functions = {name for name in xthief.__all__ if callable(getattr(xthief, name))}
    assert not functions & set(ORDER)


def test_importing_xthief_loads_no_heavy_library():
    code = "import sys, xthief; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    heavy = {
        "matplotlib",
        "jinja2",
        "sklearn",
        "dask",
        "distributed",
        "scipy",
        "click",
        "xthief.io",
    }
    assert not heavy & set(loaded)
