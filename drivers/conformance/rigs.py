"""What the checks need from their caller: new drivers, a clock, and the simulation's truth."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..roles import (
    Analyser,
    Chamber,
    ChamberReading,
    Clock,
    Cycler,
    CyclerChannel,
    Drive,
    ImpedancePoint,
    Instrument,
    Poll,
    Protection,
    ScanInput,
    Scanner,
    SweepPlan,
)
from .expect import expect, expect_close

D = TypeVar("D", bound=Instrument)

SETTLING_S = 1.0
_MOST_SWEEP_POLLS = 5000


@dataclass(frozen=True, kw_only=True)
class Rig(ABC, Generic[D]):
    driver: Callable[[], D]  # a new driver for the one instrument, not yet connected
    clock: Clock  # the driver's; its `sleep` moves the simulation on
    reboot: Callable[[], None] | None = None  # cuts the instrument's power, and restores it

    @abstractmethod
    def exercise(self, driver: D) -> None:
        """Use a connected driver in the ordinary way, holding each reading against the truth."""

    @abstractmethod
    def make_safe(self, driver: D) -> None:
        """Switch off through a connected driver, and hold that against the truth."""


@dataclass(frozen=True, kw_only=True)
class CyclerRig(Rig[Cycler]):
    """A half-charged battery, which can take `current_a` for a few minutes either way."""

    truth: Callable[[], tuple[float, float]]  # its voltage and current
    protection: Protection
    current_a: float
    output: str | None = None
    schedule: str = ""  # for a cycler with no current mode: one that charges at `current_a`

    def drive(self, driver: Cycler, factor: float = 1.0) -> Drive:
        if "current" not in driver.limits.modes:
            return Drive("schedule", schedule=self.schedule)
        bound_v = self.protection.max_voltage_v if factor > 0 else self.protection.min_voltage_v
        return Drive("current", factor * self.current_a, bound_v, record_every_s=1.0)

    def tolerance_a(self, driver: Cycler) -> float:
        return 0.01 * self.current_a + driver.limits.current_resolution_a

    def expect_current(self, driver: Cycler, current_a: float, when: str) -> None:
        expect_close(self.truth()[1], current_a, self.tolerance_a(driver), f"the current {when}")

    def expect_running(self, driver: Cycler, channel: CyclerChannel, current_a: float) -> Poll:
        self.clock.sleep(SETTLING_S)
        poll = channel.poll()
        expect(poll.state == "running", f"the state is {poll.state}: {poll.detail}")
        if poll.live is None:
            raise AssertionError("a running channel gave no live reading")
        self.expect_current(driver, current_a, "in the battery")
        voltage_v = self.truth()[0]
        expect_close(poll.live.voltage_v, voltage_v, 0.002 * voltage_v, "the voltage read")
        expect_close(poll.live.current_a, current_a, self.tolerance_a(driver), "the current read")
        return poll

    def start(self, driver: Cycler) -> CyclerChannel:
        channel = driver.channel(self.output)
        channel.arm(self.protection)
        channel.begin(self.drive(driver))
        self.expect_running(driver, channel, self.current_a)
        return channel

    def exercise(self, driver: Cycler) -> None:
        channel = self.start(driver)
        if "current" in driver.limits.modes:
            channel.begin(self.drive(driver, -1))
            self.expect_running(driver, channel, -self.current_a)

    def make_safe(self, driver: Cycler) -> None:
        channel = driver.channel(self.output)
        channel.off()
        self.expect_current(driver, 0, "after off")
        expect(not channel.is_on(), "is_on is true after off")


@dataclass(frozen=True, kw_only=True)
class ChamberRig(Rig[Chamber]):
    truth: Callable[[], ChamberReading]

    def expect_reading(self, driver: Chamber, setpoint_c: float) -> None:
        reading, true = driver.read(), self.truth()
        expect_close(true.setpoint_c, setpoint_c, 0.5, "the chamber's set-point")
        expect_close(reading.setpoint_c, true.setpoint_c, 0.1, "the set-point read")
        expect_close(reading.temperature_c, true.temperature_c, 0.6, "the temperature read")
        expect(reading.running == true.running, f"running reads {reading.running}")
        expect(bool(reading.alarm) == bool(true.alarm), f"the alarm reads {reading.alarm!r}")

    def exercise(self, driver: Chamber) -> None:
        setpoint_c = driver.limits.min_temperature_c + 3
        driver.set_temperature(setpoint_c)
        expect(self.truth().running, "set_temperature did not start the chamber")
        self.expect_reading(driver, setpoint_c)

    def make_safe(self, driver: Chamber) -> None:
        driver.off()
        expect(not self.truth().running, "the chamber is running after off")


@dataclass(frozen=True, kw_only=True)
class AnalyserRig(Rig[Analyser]):
    """`plan` should have a few points, and take several seconds."""

    truth: Callable[[float], complex]  # the battery's impedance at a frequency
    is_on: Callable[[], bool]  # whether the analyser is driving the battery
    plan: SweepPlan

    def finish(self, driver: Analyser) -> list[ImpedancePoint]:
        points: list[ImpedancePoint] = []
        for _ in range(_MOST_SWEEP_POLLS):
            poll = driver.poll()
            points += poll.points
            if poll.finished:
                return points
            self.clock.sleep(SETTLING_S)
        raise AssertionError("the sweep neither finished nor raised")

    def exercise(self, driver: Analyser) -> None:
        plan = self.plan
        driver.begin(plan)
        points = self.finish(driver)
        expect(len(points) == plan.points, f"{len(points)} points came, not {plan.points}")
        for index, point in enumerate(points):
            share = index / (plan.points - 1)
            frequency_hz = plan.start_hz * math.pow(plan.end_hz / plan.start_hz, share)
            expect_close(point.frequency_hz, frequency_hz, 0.06 * frequency_hz, "a frequency")
            true = self.truth(point.frequency_hz)
            expect_close(point.impedance_ohm, true, 0.03 * abs(true), "an impedance")

    def make_safe(self, driver: Analyser) -> None:
        driver.off()
        expect(not self.is_on(), "the analyser is driving the battery after off")


@dataclass(frozen=True, kw_only=True)
class ScannerRig(Rig[Scanner]):
    """`inputs` should read differently from each other. `relays` are at least two, or none."""

    inputs: Sequence[ScanInput]
    truth: Callable[[ScanInput], float]
    relays: Sequence[str] = ()
    closed: Callable[[], Collection[str]] = tuple

    def expect_scan(self, driver: Scanner, inputs: Sequence[ScanInput]) -> None:
        values = driver.scan(inputs)
        expect(len(values) == len(inputs), f"{len(inputs)} inputs gave {len(values)} values")
        for each, value in zip(inputs, values, strict=True):
            tolerance = 0.002 if each.quantity == "voltage" else 1.0
            expect_close(value, self.truth(each), tolerance, f"input {each.name}")

    def expect_selected(self, driver: Scanner, relay: str | None) -> None:
        driver.select(relay, self.relays)
        closed = set(self.closed())
        expect(closed == {relay} - {None}, f"{closed} are closed after selecting {relay}")

    def exercise(self, driver: Scanner) -> None:
        self.expect_scan(driver, self.inputs)
        for relay in self.relays[:2]:
            self.expect_selected(driver, relay)

    def make_safe(self, driver: Scanner) -> None:
        if self.relays:
            self.expect_selected(driver, None)
