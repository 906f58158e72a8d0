"""Steps that the cycler carries out: rests, currents, holds, powers, loads and profiles."""

import math
from dataclasses import replace

from labctl.drivers.roles import Drive, Sample
from labctl.engine.control import Control
from labctl.engine.drive import ON_TIME_S, end_value, ends_at_bound, profile_at
from labctl.engine.ends import Ends
from labctl.engine.halts import Trip
from labctl.engine.reading import Reading
from labctl.protocols.steps import Profile, Step

_IDLE_PERIODS_FOR_A_GAP = 5


class ElectricalStep:
    """One unbroken stretch of a step. After a pause or an outage, a new one takes over."""

    def __init__(
        self, control: Control, step: Step, profile: Profile | None, labelled: bool
    ) -> None:
        self._control = control
        self._recorder = control.recorder
        self._position = control.recorder.position
        self._tally = control.recorder.tally
        self._step = step
        self._profile = profile
        self._labelled = labelled
        self._ends = Ends(step, self._tally)
        self._stepped = True
        self._due_s = -math.inf
        control.on_row = self._take_row

    def drive(self) -> Drive:
        last = self._position.last
        assert last is not None
        return self._control.drives.for_step(
            self._step, last.voltage_v, last.current_a, self._profile, self._tally.step.elapsed_s
        )

    async def run(self) -> str:
        """Returns what ended the step."""
        control, drive = self._control, self.drive()
        if reason := await self._ended_already(drive):
            return reason if self._tally.step.elapsed_s > 0 else "already_met"
        if drive.current_a > control.safety.quiet_a and self._recorder.shown:
            control.safety.check_may_charge(self._recorder.shown)
        await control.begin(self.drive())
        if control.limits.self_timed:
            self._start_segment()
        return await self.follow()

    async def _ended_already(self, drive: Drive) -> str | None:
        """Driving towards a voltage that the cell is already past would drive it backwards."""
        last = self._position.last
        assert last is not None
        seems_so = self._ends.met_at_rest(last) or self._is_past(last, drive)
        if seems_so and abs(last.current_a) > self._control.safety.quiet_a:
            # That voltage was under the last step's load.
            last = await self._control.idle_until(lambda reading: "", counted=False)
        if reason := self._ends.met_at_rest(last):
            return reason
        return (self._at_bound(drive) or "voltage_v") if self._is_past(last, drive) else None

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
        control = self._control
        while True:
            reading = await control.read()
            reason = self._judge(reading)
            if reason:
                if control.limits.self_timed:
                    await self._end_segment(reading)
                return reason
            if control.drives.follows_by_current(self._step):
                drive = self.drive()
                if drive != control.drive:
                    await control.begin(drive)
                    self._stepped = True
            await control.wait_until(self._next_reading_s(reading))

    def _judge(self, reading: Reading) -> str | None:
        control, drive = self._control, self._control.drive
        assert drive is not None and self._position.last is not None
        if control.limits.self_timed:
            control.check(reading)
            if control.has_finished:
                return self._why_finished(drive)
            self._ends.see(reading, reading.time_s - self._position.last.time_s)
            return self._ends.met(_ignored(drive))
        self._recorder.take(reading, stepped=self._stepped, resting=drive.mode == "rest")
        self._stepped = False
        control.check(reading)
        self._ends.see(reading)
        return self._ends.met() or (self._at_bound(drive) if reading.at_bound else None)

    def _next_reading_s(self, reading: Reading) -> float:
        control, pace = self._control, self._control.pace
        wait_s = pace.finest_s
        if pace.longest_s > wait_s and not control.safety.is_suspicious:
            quiet_s = self._ends.seconds_to_something_new()
            to_record_s = self._recorder.next_record_s - reading.time_s
            if not control.limits.self_timed and to_record_s > ON_TIME_S:
                quiet_s = min(quiet_s, to_record_s)
            wait_s = min(max(quiet_s, wait_s), pace.longest_s)
        # Counting from when this reading was due, not from when it came, keeps to the schedule.
        on_schedule = -ON_TIME_S <= reading.time_s - self._due_s < wait_s
        self._due_s = (self._due_s if on_schedule else reading.time_s) + wait_s
        exact_s = self._ends.seconds_to_counted_end()
        if self._profile is not None:
            exact_s = min(exact_s, profile_at(self._profile, self._tally.step.elapsed_s)[1])
        soonest_s = pace.finest_s if control.limits.self_timed else control.limits.min_period_s
        self._due_s = min(self._due_s, reading.time_s + max(exact_s, soonest_s))
        return self._due_s

    # The rest is for cyclers that time their own steps and log their own rows.

    def _start_segment(self) -> None:
        position, now_s = self._position, self._recorder.now()
        assert position.last is not None
        idle = now_s - position.last.time_s > _IDLE_PERIODS_FOR_A_GAP * max(
            self._control.pace.longest_s, 10
        )
        self._recorder.start_from(replace(position.last, time_s=now_s, current_a=0.0), gap=idle)
        position.segment_s, position.bookmark, position.instrument_step = now_s, "", None

    async def _end_segment(self, reading: Reading) -> None:
        finished, drive = self._control.has_finished, self._control.drive
        await self._control.off()
        last = self._position.last
        if not finished and last and drive and reading.time_s > last.time_s:
            self._recorder.take(reading, stepped=False, resting=drive.mode == "rest")

    def _take_row(self, row: Sample) -> None:
        control, position, shown = self._control, self._position, self._recorder.shown
        if not (math.isfinite(row.voltage_v) and math.isfinite(row.current_a)):
            return
        time_s = position.segment_s + (row.elapsed_s or 0.0)
        reading = Reading(time_s, row.voltage_v, row.current_a, row.temperature_c)
        reading.at_bound = control.is_at_bound(row)
        # Rows caught up on after an outage were logged when nobody read the probes.
        if shown and abs(time_s - shown.time_s) <= 3 * max(control.pace.longest_s, 10):
            reading.surface_c, reading.ambient_c = shown.surface_c, shown.ambient_c
            reading.cell_voltages_v = shown.cell_voltages_v
        if self._step.kind == "schedule" and row.instrument_step != position.instrument_step:
            self._next_scheduled_step(row)
        assert position.last is not None
        stepped = (
            position.last.time_s <= position.segment_s or self._tally.step.start_voltage_v is None
        )
        resting = abs(row.current_a) <= control.limits.current_resolution_a
        self._recorder.take(reading, stepped=stepped, resting=resting, keep=True)

    def _next_scheduled_step(self, row: Sample) -> None:
        """Each step of a stored schedule is stored, and analysed, as a step of its own."""
        position = self._position
        if position.instrument_step is not None:
            self._recorder.close_step("finished", self._labelled, as_step=self.as_it_turned_out())
            self._recorder.open_step(self._step, position.cursor)
        position.instrument_step = row.instrument_step
        if abs(row.current_a) > self._control.safety.quiet_a:
            position.cycle += row.current_a > 0 and position.schedule_discharged
            position.schedule_discharged = row.current_a < 0

    def as_it_turned_out(self) -> Step:
        counted, last = self._tally.step, self._position.last
        if self._step.kind != "schedule" or last is None or not counted.elapsed_s:
            return self._step
        mean_a = counted.net_ah * 3600 / counted.elapsed_s
        kind, setpoint = "cccv", mean_a
        if abs(mean_a) <= self._control.safety.quiet_a:
            kind, setpoint = "rest", 0.0
        elif abs(last.current_a / mean_a - 1) < 0.03:
            kind = "current"
        elif abs(last.voltage_v - (counted.start_voltage_v or 0.0)) < 0.01:
            kind, setpoint = "voltage", last.voltage_v
        elif abs(last.current_a) > abs(mean_a):
            kind = "profile"
        return self._step.model_copy(update={"kind": kind, "setpoint": setpoint})

    def _why_finished(self, drive: Drive) -> str:
        duration_s = end_value(self._step, "time_s", True)
        if duration_s is not None and self._tally.step.elapsed_s >= duration_s - 1.0:
            return "time_s"
        if drive.mode in ("rest", "schedule"):
            return "finished"
        if drive.hold or drive.mode == "voltage":
            return "current_a"
        return self._at_bound(drive) or "finished"


def _ignored(drive: Drive) -> tuple[str, ...]:
    """The ends that a self-timed cycler sees to itself, and more exactly than the host could."""
    if drive.mode == "schedule":
        return ()
    if drive.mode in ("rest", "voltage") or drive.hold:
        return ("time_s", "current_a")
    return ("time_s", "current_a", "voltage_v")
