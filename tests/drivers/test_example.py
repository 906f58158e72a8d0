"""The example package, found through the entry points that it declares."""

import tomllib

import pytest

from labctl.drivers import Chamber, available, conformance
from tests.drivers.benches import station
from tests.support import ROOT

EXAMPLE = ROOT / "examples" / "driver"


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (info := tmp_path / "acme_oven-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: acme-oven\nVersion: 1.0\n", encoding="utf-8")
    (info / "entry_points.txt").write_text(
        "".join(
            f"[{group}]\n{name} = {value}\n"
            for group, entries in project["entry-points"].items()
            for name, value in entries.items()
        ),
        encoding="utf-8",
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE)


def test_it_is_listed():
    assert {info.name: info.role for info in available()}["acme-oven"] == "chamber"


@pytest.mark.parametrize("check", conformance.checks("chamber"))
def test_it_conforms(check):
    with station("acme-oven") as it:
        assert isinstance(it.driver(), Chamber)
        check(it.rig)
