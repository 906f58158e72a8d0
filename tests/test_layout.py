"""A simulator that shared code with a driver or an estimator would hide their mistakes."""

import ast

import pytest

from tests.support import ROOT

LIBRARIES = ("protocols", "drivers", "sim_instruments", "analysis")


def reaches_outside(path, library):
    depth = len(path.relative_to(ROOT / library).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            names = ["labctl"] * (node.level > depth)
        elif isinstance(node, ast.ImportFrom):
            names = [node.module]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.split(".")[0] in (*LIBRARIES, "labctl"))


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_library_imports_neither_another_nor_the_application(library):
    files = list((ROOT / library).rglob("*.py"))
    assert files
    assert [(path.name, name) for path in files for name in reaches_outside(path, library)] == []
