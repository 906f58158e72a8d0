"""Faults made on the simulator's side of a real socket or pseudo-terminal."""

import time

import pytest

from labctl.drivers import LinkError
from labctl.drivers.conformance.common import recover
from labctl.drivers.registry import BUILT_IN
from tests.drivers.benches import SERIAL, station

LINKS = pytest.mark.parametrize(
    ("name", "serial"), [(name, False) for name in BUILT_IN] + [(name, True) for name in SERIAL]
)
SHORT_S = 0.1


def impatient(it):
    """A connected driver whose replies time out soon, until `patient` is called."""
    driver = it.connected()
    links = [link for link in vars(driver).values() if hasattr(link, "start_deadline")]

    def set_timeout(seconds):
        for link in links:
            link._timeout_s = seconds

    set_timeout(SHORT_S)
    return driver, lambda: set_timeout(10)


@LINKS
def test_split_replies_are_read_whole(name, serial):
    with station(name, serial=serial) as it:
        it.inject("split-reply", gap_s=0.001, count=30)
        it.rig.exercise(it.connected())


@LINKS
@pytest.mark.parametrize("kind", ["late-reply", "garbled-reply", "missing-reply"])
def test_a_bad_reply_is_a_link_error_and_connect_is_the_way_back(name, serial, kind):
    with station(name, serial=serial) as it:
        rig = it.rig
        driver, patient = impatient(it)
        it.inject(kind, **({"delay_s": 60 if not serial else 0.4} if kind == "late-reply" else {}))
        with pytest.raises(LinkError):
            rig.exercise(driver)
        it.bench.clear("it")
        patient()
        if serial and kind == "late-reply":
            time.sleep(0.2)  # so that it lands in the middle of reconnecting
        recover(rig, driver)
        rig.exercise(driver)
        rig.make_safe(driver)
        assert not it.truth().hazards


@pytest.mark.parametrize("name", BUILT_IN)
def test_an_outage_is_a_link_error_throughout(name):
    with station(name) as it:
        rig, driver = it.rig, it.connected()
        it.inject("reboot", for_s=30)
        with pytest.raises(LinkError):
            rig.exercise(driver)
        with pytest.raises(LinkError, match="cannot open"):
            driver.connect()
        it.clock.sleep(31)
        driver.connect()
        rig.exercise(driver)
