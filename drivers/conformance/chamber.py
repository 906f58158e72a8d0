"""Checks for chambers."""

import math

from ..errors import InstrumentError
from .common import connected
from .expect import expect, expect_error
from .rigs import ChamberRig


def connecting_and_reading_change_nothing(rig: ChamberRig) -> None:
    for running in (True, False):
        with connected(rig) as driver:
            rig.exercise(driver)
            if not running:
                driver.off()
            setpoint_c = rig.truth().setpoint_c
        with connected(rig) as driver:
            rig.expect_reading(driver, setpoint_c)
        expect(rig.truth().running == running, "connecting started or stopped the chamber")


def reads_true_across_its_range(rig: ChamberRig) -> None:
    """The cold end shows up a sign, a scale or a unit that is wrong."""
    with connected(rig) as driver:
        low, high = driver.limits.min_temperature_c, driver.limits.max_temperature_c
        for setpoint_c in (low + 0.3 * (high - low), low + 0.15 * (high - low), -0.4, 0.0, 45.5):
            if low <= setpoint_c <= high:
                driver.set_temperature(setpoint_c)
                rig.clock.sleep(3600)
                rig.expect_reading(driver, setpoint_c)


def refuses_a_temperature_beyond_it(rig: ChamberRig) -> None:
    with connected(rig) as driver:
        limits, before = driver.limits, rig.truth()
        for setpoint_c in (limits.min_temperature_c - 1, limits.max_temperature_c + 1, math.nan):
            with expect_error(f"setting {setpoint_c} degC", InstrumentError):
                driver.set_temperature(setpoint_c)
        after = rig.truth()
        unchanged = (after.setpoint_c, after.running) == (before.setpoint_c, before.running)
        expect(unchanged, "a refused set-point reached the chamber")


CHECKS = (
    connecting_and_reading_change_nothing,
    reads_true_across_its_range,
    refuses_a_temperature_beyond_it,
)
