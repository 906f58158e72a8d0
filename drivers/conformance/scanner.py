"""Checks for scanners."""

from itertools import permutations
from unittest import SkipTest

from ..roles import ScanInput
from .common import connected
from .expect import expect, expect_error
from .rigs import ScannerRig
from .taps import Tap


def gives_values_in_the_order_asked_for(rig: ScannerRig) -> None:
    with connected(rig) as driver:
        inputs = list(rig.inputs)
        for asked in (inputs[::-1], inputs[:1], inputs + inputs[:1], [], inputs):
            rig.expect_scan(driver, asked)


def breaks_before_it_makes(rig: ScannerRig) -> None:
    if len(rig.relays) < 2:
        raise SkipTest("the rig has no relays")
    tap = Tap(lambda _: expect(len(rig.closed()) <= 1, "two relays were closed at once"))
    with connected(rig, tap) as driver:
        for pair in permutations(rig.relays[:3], 2):
            for relay in pair:
                rig.expect_selected(driver, relay)
    with connected(rig):
        expect(set(rig.closed()) == {relay}, "connecting moved a relay")


def a_name_never_becomes_a_command(rig: ScannerRig) -> None:
    with connected(rig) as driver:
        for name in ("", f"{rig.inputs[0].name})\n*RST", f"{rig.inputs[0].name};*RST"):
            with expect_error(f"scanning {name!r}"):
                driver.scan([ScanInput(name, "voltage")])
            with expect_error(f"selecting {name!r}"):
                driver.select(name, [name])


CHECKS = (
    gives_values_in_the_order_asked_for,
    breaks_before_it_makes,
    a_name_never_becomes_a_command,
)
