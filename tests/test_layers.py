"""The application's layers, as docs/architecture.md lists them, and no circle of imports."""

import ast
import importlib
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter

import pytest

from labctl._moved import MOVED
from tests.support import ROOT
from tests.test_layout import LIBRARIES

# Each may import the libraries, and only the layers before its own.
LAYERS = (
    ("_moved", "core", "rows"),
    ("files",),
    ("methods",),
    ("pipeline", "plugins"),
    ("importing", "control", "reports"),
    ("operations",),
    ("lab",),
    ("web", "testing"),
    ("cli", "pytest_plugin"),
    ("__main__",),
)
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PACKAGE = ROOT / "labctl"


def is_module(parts):
    path = PACKAGE.joinpath(*parts)
    if path.name != path.name.lower():  # where case is ignored, `Lab` would be found as `lab`
        return False
    return path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()


def imported_by(path):
    """Imports inside functions and under TYPE_CHECKING count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: the application's imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for top, *parts in (name.split(".") for name in names):
            if top != "labctl" or not parts or parts[0] in (*LIBRARIES, "__version__"):
                continue
            if len(parts) == 1 and not is_module(parts):
                parts = ["lab"]  # the package's own names come with `Lab`
            yield tuple(parts if is_module(parts) else parts[:-1])


@cache
def imports():
    return [
        (path.relative_to(PACKAGE).with_suffix("").parts, target)
        for path in sorted(PACKAGE.rglob("*.py"))
        if path != PACKAGE / "__init__.py"
        for target in imported_by(path)
    ]


def test_every_part_has_a_layer():
    parts = {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__"} - set(RANK) == set()


def test_a_layer_imports_only_those_below_it():
    upward = [
        (".".join(source), ".".join(target))
        for source, target in imports()
        if source[0] != target[0] and RANK[target[0]] >= RANK[source[0]]
    ]
    assert upward == []


def test_nothing_imports_a_path_that_has_moved():
    assert [pair for pair in imports() if not is_module(pair[1])] == []


def circles():
    """In each folder, a circle among its modules and subfolders, if it has one."""
    graphs = defaultdict(lambda: defaultdict(set))
    for source, target in imports():
        target = (*target, "__init__") if PACKAGE.joinpath(*target).is_dir() else target
        for depth, (one, other) in enumerate(zip(source, target, strict=False)):
            if one != other:
                graphs[source[:depth]][one].add(other)
                break
    for folder, graph in graphs.items():
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            yield "/".join(folder), error.args[1]


def test_no_folder_has_a_circle_of_imports():
    assert list(circles()) == []


@pytest.mark.parametrize("old", MOVED)
def test_a_released_path_gives_the_same_module(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED[old])


def test_a_released_path_reaches_into_its_package_and_runs_as_a_program():
    assert importlib.import_module("labctl.store.runs").Run.__module__ == "labctl.core.store.runs"
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("labctl.store.absent")
    program = "import runpy; print(runpy.run_module('labctl.pipeline.worker')['main'].__name__)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "main"
