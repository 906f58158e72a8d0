"""Steps that the cycler carries out: rests, currents, holds, scans, powers and profiles."""

import math

from labctl.control.engine.interruptions import Trip
from labctl.control.engine.sampling import ON_TIME_S
from labctl.control.engine.state.reading import Reading
from labctl.control.engine.steps.channel_output import ChannelOutput
from labctl.control.engine.steps.drive import ends_at_bound, profile_at
from labctl.control.engine.steps.ends import EndConditions
from labctl.drivers.roles import Drive
from labctl.protocols.steps import Profile, Step

_HEAVY_C = 0.05  # a judgement: a lighter load moves the voltage by a few millivolts


class ElectricalStep:
    """One unbroken stretch of a step. After a pause or an outage, a new one takes over."""

    def __init__(self, output: ChannelOutput, step: Step, profile: Profile | None) -> None:
        self._output = output
        self._recorder = output.recorder
        self._checkpoint = output.recorder.checkpoint
        self._counters = output.recorder.counters
        self._step = step
        self._profile = profile
        self._ends = EndConditions(step, self._counters)
        self._stepped = True
        self._due_s = -math.inf

    def drive(self, ahead_s: float = 0.0) -> Drive:
        """What the output is to do `ahead_s` after the last reading."""
        last, at_s = self._checkpoint.last, self._counters.step.elapsed_s + ahead_s
        assert last is not None
        return self._output.drives.for_step(
            self._step, last.voltage_v, last.current_a, self._profile, at_s
        )

    async def run(self) -> str:
        """Returns what ended the step."""
        output, drive = self._output, self.drive()
        if self._checkpoint.above_window:  # or a charge would seem to be done already
            self._check_may_begin(drive)
        if reason := await self._ended_already(drive):
            return reason if self._counters.step.elapsed_s > 0 else "already_met"
        self._check_may_begin(self.drive())  # a reading at rest may have turned a hold round
        await output.arm()
        await self._begin()
        return await self.follow()

    def _check_may_begin(self, drive: Drive) -> None:
        if drive.current_a > 0 and self._recorder.shown:
            self._output.safety.check_may_charge(self._recorder.shown)

    async def _begin(self) -> None:
        await self._output.begin(self.drive())

    async def _ended_already(self, drive: Drive) -> str | None:
        """Driving towards a voltage that the cell is already past would drive it backwards."""
        last = self._checkpoint.last
        assert last is not None
        if self._scan_left_s <= ON_TIME_S:
            return "voltage_v"
        seems_so = self._ends.met_at_rest(last) or self._is_past(last, drive)
        in_doubt = seems_so or self._turns_against_load(last, drive)
        if in_doubt and abs(last.current_a) > self._output.safety.zero_current_a:
            # That voltage was under the last step's load.
            last = await self._output.idle_until(lambda reading: "", counted=False)
        if reason := self._ends.met_at_rest(last):
            return reason
        return (self._at_bound(drive) or "voltage_v") if self._is_past(last, drive) else None

    @property
    def _scan_left_s(self) -> float:
        """Time without readings does not count: the voltage did not move in it."""
        scan = self._step.scan
        return math.inf if scan is None else scan.duration_s - self._counters.step.elapsed_s

    def _turns_against_load(self, reading: Reading, drive: Drive) -> bool:
        """The load alone may have taken the voltage past a hold's. Many cyclers hold one way."""
        is_loaded = abs(reading.current_a) > _HEAVY_C * self._counters.cell.capacity_ah
        return (
            self._step.kind == "voltage" and is_loaded and drive.current_a * reading.current_a < 0
        )

    def _is_past(self, reading: Reading, drive: Drive) -> bool:
        pushing = drive.mode not in ("rest", "voltage", "schedule") and self._profile is None
        past_v = math.copysign(1, drive.current_a) * (reading.voltage_v - drive.voltage_v)
        return pushing and past_v >= 0

    def _at_bound(self, drive: Drive) -> str | None:
        charging = drive.current_a > 0
        if drive.hold or drive.mode == "voltage":
            return None
        if ends_at_bound(self._step, charging):
            return "voltage_v"
        if charging and self._profile is not None:  # as in a vehicle, a full cell takes less
            return None
        message = f"The cell reached {drive.voltage_v:g} V before `{self._step.text}` ended."
        raise Trip("voltage_limit", f"{message} Skip the step, or give it a voltage end.")

    async def follow(self) -> str:
        output = self._output
        while True:
            reading = await output.read()
            reason = await self._judge(reading)
            if self._step.kind == "rest":
                output.watch_rest(reading)
            if reason:
                return reason
            # Only after a reading, so that the charge is counted up to the moment of a pause.
            output.requests.raise_pending()
            if output.drives.follows_by_current(self._step):
                drive = self.drive()
                if drive != output.drive:
                    self._check_may_begin(drive)
                    await output.begin(drive)
                    self._stepped = True
            next_s = self._next_reading_s(reading)
            if self._step.scan is not None:
                await self._climb_stair(reading.time_s, next_s)
            await output.sleep_until(next_s)

    async def _climb_stair(self, last_s: float, next_s: float) -> None:
        """Half-way between two readings: the current in mid-stair is that of a smooth ramp."""
        await self._output.sleep_until((last_s + next_s) / 2)
        drive = self.drive(next_s - last_s)
        self._check_may_begin(drive)
        await self._output.begin(drive)

    async def _judge(self, reading: Reading) -> str | None:
        """Count and check the reading, and say what it ends the step by, if anything."""
        output, drive = self._output, self._output.drive
        assert drive is not None
        output.safety.check_contact(reading, drive)
        self._recorder.take(reading, stepped=self._stepped, resting=drive.mode == "rest")
        self._stepped = False
        output.check(reading)
        self._ends.see(reading)
        if self._scan_left_s <= ON_TIME_S:
            return "voltage_v"
        return self._ends.met() or (self._at_bound(drive) if reading.at_bound else None)

    def _next_reading_s(self, reading: Reading) -> float:
        output, sampling = self._output, self._output.sampling
        wait_s = sampling.finest_s
        if self._step.scan is not None:  # even stairs
            wait_s = sampling.longest_s
        elif sampling.longest_s > wait_s and not output.safety.is_suspicious:
            quiet_s = self._ends.seconds_to_something_new()
            to_record_s = self._recorder.next_record_s - reading.time_s
            if not output.limits.self_timed and to_record_s > ON_TIME_S:
                quiet_s = min(quiet_s, to_record_s)
            wait_s = min(max(quiet_s, wait_s), sampling.longest_s)
        # Counting from when this reading was due, not from when it came, keeps to the schedule.
        on_schedule = -ON_TIME_S <= reading.time_s - self._due_s < wait_s
        self._due_s = (self._due_s if on_schedule else reading.time_s) + wait_s
        exact_s = min(self._ends.seconds_to_counted_end(), self._scan_left_s)
        if self._profile is not None:
            exact_s = min(exact_s, profile_at(self._profile, self._counters.step.elapsed_s)[1])
        soonest_s = sampling.finest_s if output.limits.self_timed else output.limits.min_period_s
        edge_s = reading.time_s + max(exact_s, soonest_s)
        if tick_s := sampling.tick_s(wait_s, output.speed):
            self._due_s -= math.remainder(self._recorder.clock_at(self._due_s), tick_s)
        if edge_s < self._due_s + tick_s:
            self._due_s = edge_s
        return self._due_s
