"""Every driver, against its simulator."""

import pytest

from labctl.drivers import conformance, driver_type
from labctl.drivers.registry import BUILT_IN
from tests.drivers.benches import SERIAL, station


def cases(names):
    return [
        pytest.param(name, check, id=f"{name}-{check.__name__}")
        for name in names
        for check in conformance.checks(driver_type(name).role)
    ]


@pytest.mark.parametrize(("name", "check"), cases(BUILT_IN))
def test_over_tcp(name, check):
    with station(name) as simulated:
        check(simulated.rig)
        assert not simulated.truth().hazards


@pytest.mark.parametrize(("name", "check"), cases(SERIAL))
def test_over_a_serial_line(name, check, monkeypatch):
    monkeypatch.setattr("labctl.drivers.links.link._QUIET_S", 0.01)  # some hundreds of openings
    with station(name, serial=True) as simulated:
        check(simulated.rig)
        assert not simulated.truth().hazards
