"""Checks for impedance analysers."""

import math
from contextlib import closing
from dataclasses import replace
from unittest import SkipTest

from ..errors import InstrumentError, LinkError
from .common import connected, recover
from .expect import expect, expect_error
from .rigs import AnalyserRig


def poll_does_not_wait_for_a_point(rig: AnalyserRig) -> None:
    with connected(rig) as driver:
        driver.begin(rig.plan)
        started_s = rig.clock.now()
        expect(not driver.poll().finished, "the sweep finished in no time")
        expect(rig.clock.now() - started_s < 0.5, "poll waited")


def off_aborts_a_sweep(rig: AnalyserRig) -> None:
    with connected(rig) as driver:
        driver.begin(rig.plan)
        rig.make_safe(driver)
        rig.exercise(driver)


def a_sweep_left_by_a_dead_host_is_cleared(rig: AnalyserRig) -> None:
    with connected(rig) as driver:
        driver.begin(rig.plan)
    with closing(rig.driver()) as successor:
        recover(rig, successor)
        rig.exercise(successor)


def a_reboot_in_a_sweep_is_noticed(rig: AnalyserRig) -> None:
    if rig.reboot is None:
        raise SkipTest("the rig cannot reboot its instrument")
    with connected(rig) as driver:
        driver.begin(rig.plan)
        rig.reboot()
        with expect_error("a sweep across a reboot", LinkError):
            rig.finish(driver)


def refuses_a_plan_beyond_it(rig: AnalyserRig) -> None:
    with connected(rig) as driver:
        limits = driver.limits
        for plan in (
            replace(rig.plan, start_hz=limits.max_frequency_hz * 2),
            replace(rig.plan, end_hz=limits.min_frequency_hz / 2),
            replace(rig.plan, amplitude_a=limits.max_amplitude_a * 2),
            replace(rig.plan, amplitude_a=math.nan),
            replace(rig.plan, max_voltage_v=limits.max_voltage_v * 2),
            replace(rig.plan, points=0),
        ):
            with expect_error(f"beginning {plan}", InstrumentError):
                driver.begin(plan)
            expect(not rig.is_on(), f"{plan} reached the battery")


CHECKS = (
    poll_does_not_wait_for_a_point,
    off_aborts_a_sweep,
    a_sweep_left_by_a_dead_host_is_cleared,
    a_reboot_in_a_sweep_is_noticed,
    refuses_a_plan_beyond_it,
)
