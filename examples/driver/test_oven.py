"""Holds the driver to the checks that labctl's own chamber drivers pass."""

import pytest

from labctl.drivers import ChamberReading, conformance, create
from labctl.sim_instruments import Bench, BenchSpec, FaultSpec, InstrumentSpec


class VirtualClock:
    seconds = 0.0

    def now(self):
        return self.seconds

    def sleep(self, seconds):
        self.seconds += seconds


@pytest.fixture
def rig():
    clock = VirtualClock()
    with Bench(BenchSpec({}, {"oven": InstrumentSpec("acme-oven")}), clock.now) as bench:

        def truth():
            true = bench.chamber_truth("oven")
            return ChamberReading(true.temperature_c, true.setpoint_c, true.running)

        yield conformance.ChamberRig(
            driver=lambda: create("acme-oven", bench.addresses["oven"], {}, clock),
            clock=clock,
            truth=truth,
            reboot=lambda: bench.inject(FaultSpec("oven", "reboot")),
        )


@pytest.mark.parametrize("check", conformance.checks("chamber"))
def test_conforms(check, rig):
    check(rig)
