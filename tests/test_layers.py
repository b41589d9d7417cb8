"""Imports point only downwards."""

import ast

import pytest

from tests.support import ROOT

FORBIDDEN = {
    "_kernels": (
        "xarray",
        "pandas",
        "dask",
        "xthief._labelled",
        "xthief._accessor",
        "xthief._interface",
    ),
    "_labelled": ("matplotlib", "click", "rich", "xthief._accessor", "xthief._interface"),
}


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_point_downwards(layer):
    files = list((ROOT / "xthief" / layer).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
                assert name != "xthief", file
                assert not name.startswith(FORBIDDEN[layer]), file
