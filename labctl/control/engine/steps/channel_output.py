"""Command one channel's output and take its readings. No reading gets past the safety rules."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from labctl.control.engine.equipment.station import Station
from labctl.control.engine.interruptions import (
    FINDING,
    CyclerAway,
    Outage,
    Pause,
    Reload,
    Stop,
    Trip,
)
from labctl.control.engine.safety.cell_checks import check_present
from labctl.control.engine.safety.rules import Safety, highest_start_v
from labctl.control.engine.safety.self_discharge import SelfDischarge
from labctl.control.engine.sampling import SamplingPeriod
from labctl.control.engine.state.reading import Reading
from labctl.control.engine.state.requests import Requests
from labctl.control.engine.state.run_state import RunState
from labctl.control.engine.state.store_writer import StoreWriter
from labctl.control.engine.state.stretch import Stretch
from labctl.control.engine.steps.chamber_soak import ChamberSoak
from labctl.control.engine.steps.cycler_ends import needs_host
from labctl.control.engine.steps.drive import Drives
from labctl.control.engine.steps.foresight import Freedom, can_end_alone
from labctl.control.engine.steps.logged_rows import LoggedRows
from labctl.core.clock import Clock
from labctl.core.config import Cell
from labctl.drivers.errors import LinkError
from labctl.drivers.roles import Drive, Poll, Protection, Sample
from labctl.protocols import Program

# The guard and the instruments' watchdogs act after this much silence from the control loop.
SILENCE_WALL_S = 10.0
_TRIES_FOR_A_BELIEVABLE_READING = 3
_OLDEST_VIRTUAL_S = 100.0
_SLOWEST_WAIT_S = 30.0  # between looks at what is waited for, however much a simulation skips
_TRIES_FOR_ROWS = 3
_STEP_CHARGE_SLACK = 1.02  # so that the cycler's own limit is met just after the host's


class ChannelOutput:
    def __init__(
        self,
        cell: Cell,
        state: RunState,
        station: Station,
        soak: ChamberSoak | None,
        writer: StoreWriter,
        clock: Clock,
        sampling: SamplingPeriod,
    ) -> None:
        self.cell = cell
        self.ratings = ratings = state.program.limits.tighten(cell.ratings)
        self.station = station
        self.soak = soak
        self.recorder = state.recorder
        self.requests = Requests()
        self.speed = clock.speed
        self.limits = station.cycler.instrument.limits
        self.sampling = self._lab_sampling = sampling
        self.safety = Safety(cell.ratings, ratings, cell.safety, self.limits)
        self.drives = Drives(ratings, self.limits, self.safety.margin_v)
        self.drive: Drive | None = None  # None while the output is off
        self.has_finished = False  # a self-timed cycler has ended the drive by itself
        self.is_behind = False  # it has more rows than have been fetched
        self.is_catching_up = False  # and they are coming as fast as they are asked for
        self.freedom = Freedom.of(
            self.limits,
            cell.safety,
            state.program,
            has_temperature=bool(station.chamber or station.thermocouple),
            has_series_cells=bool(station.series_cells),
        )
        self.is_armed = False  # in the present attempt to go on
        self._state = state
        self._owned = station.owned
        self._self_discharge = SelfDischarge(cell.ratings)
        self._writer = writer
        self._clock = clock
        self._polled_at = clock.now()
        self._was_away = bool(state.checkpoint.bookmark)
        self.rows = LoggedRows(state, cell.safety, self.limits, clock.speed)
        self._live_drive: Drive | None = None  # of the latest reading; `drive` is of the last row
        self._protection: Protection | None = None
        self._follow_window(None)

    def occupy(self) -> None:
        """Become the output's user. What an earlier run left on is still accounted to that run."""
        owned, recorder = self._owned, self.recorder
        owned.in_use, recorder.zero_current_a = True, self.safety.zero_current_a
        if not owned.may_be_on or owned.recorder is recorder:
            owned.recorder, owned.fetch_rows = recorder, self._take_last_rows

    async def _take(self) -> None:
        self._owned.recorder, self._owned.fetch_rows = self.recorder, self._take_last_rows
        await self._owned.take(self.recorder.run, self.station.name)

    def set_sampling(self, record_every_s: float = math.inf) -> None:
        self.sampling = self._lab_sampling.within(record_every_s, self.limits.min_period_s)
        self.recorder.period_s = self.sampling.finest_s
        self.rows.period_s = self.sampling.longest_s

    async def claim(self) -> None:
        """Take the output, unless someone else is running a test on it: `lab.yaml` may be wrong."""
        station = self.station
        self._follow_window(None)
        await self.off()
        name, is_on = await station.cycler.call(
            lambda: (station.channel.foreign_test(), station.channel.is_on())
        )
        if name:
            message = f"Other software is running the test '{name}' on channel {station.name}."
            raise Trip("channel_in_use", f"{message} End it there or correct lab.yaml, and resume.")
        self.requests.raise_interruption()
        await self._take()
        self._owned.guard(not self.limits.self_timed)
        if is_on:
            message = f"The output {station.name} was found on, and is switched off."
            self.recorder.event("found_on", "alarm", message, {"output": station.name})
            if self.recorder.checkpoint.last:
                self.recorder.counters.lose_count()
        await self.off(after_gap=is_on)

    async def arm(self) -> None:
        """Leave the cell's limits with the instrument, unless it has these already."""
        watchdog_s = 3 * self._lab_sampling.longest_s + SILENCE_WALL_S * self.speed
        protection = self.drives.protection(watchdog_s)
        if self.limits.most_lines:
            share = self.cell.safety.max_step_charge * _STEP_CHARGE_SLACK
            protection = replace(protection, max_step_ah=share * self.ratings.capacity_ah)
        if not self.is_armed or protection != self._protection:
            await self.station.cycler.call(partial(self.station.channel.arm, protection))
            self.is_armed, self._protection = True, protection

    def _follow_window(self, reading: Reading | None) -> None:
        """Once a fresh anode has come into its window, the upper limit holds for good."""
        checkpoint, ratings = self.recorder.checkpoint, self.ratings
        if checkpoint.last is None:
            usual_v = ratings.max_voltage_v + self.safety.margin_v
            checkpoint.above_window = ratings.is_anode and (
                reading is None or reading.voltage_v > usual_v
            )
        elif reading and ratings.min_voltage_v < reading.voltage_v <= ratings.max_voltage_v:
            checkpoint.above_window = False
        top_v = highest_start_v(ratings) if checkpoint.above_window else ratings.max_voltage_v
        self.safety.top_v = self.drives.top_v = top_v

    async def begin(self, drive: Drive) -> None:
        await self._begin(drive, partial(self.station.channel.begin, drive))

    async def begin_stretch(self, stretch: Stretch, foreseen_in: Program) -> None:
        """It is stored first, so that no death of the controller can leave it running unknown."""
        station, checkpoint = self.station, self.recorder.checkpoint
        bookmark = await station.cycler.call(partial(station.channel.load_stretch, stretch.lines))
        if self._state.program is not foreseen_in:
            raise Reload("It was amended.")
        self._owned.may_be_on, self.has_finished = True, False
        checkpoint.stretch, checkpoint.bookmark = stretch, bookmark
        await self.commit()
        await self._begin(stretch.drive, station.channel.begin_stretch)

    async def commit(self) -> None:
        """Wait for the disk. A cycler's next test puts the rows of its last one out of reach."""
        self.recorder.save(urgent=True)
        wait = partial(self._writer.commit, SILENCE_WALL_S)
        if not (wait() if self._clock.mode == "virtual" else await asyncio.to_thread(wait)):
            raise Outage(self._writer.trouble or "The database does not take what is written.")

    def tell_guard(self, stretch: Stretch | None) -> None:
        """A step may outlive the controller only if the cycler sees all that should end it."""
        step = self.recorder.checkpoint.step
        assert step is not None
        is_needed = needs_host(step) or bool(self.station.series_cells)
        self._owned.guard(is_needed and (step.kind != "rest" or stretch is not None))

    @property
    def may_be_left_on(self) -> bool:
        """Whether the cycler is in a step that it can end alone, with nothing asked of the run."""
        checkpoint, requests, owned = self.recorder.checkpoint, self.requests, self._owned
        is_wanted_off = requests.interruptions or requests.skip or owned.problem
        if is_wanted_off or checkpoint.row_trip or checkpoint.amendment or owned.is_known_off:
            return False
        is_own = checkpoint.step is not None and can_end_alone(checkpoint.step)
        return self.freedom.may_go_alone and is_own and bool(checkpoint.bookmark)

    async def _begin(self, drive: Drive, start: Callable[[], None]) -> None:
        self.requests.raise_interruption()
        checkpoint = self.recorder.checkpoint
        if drive.mode != "rest":
            checkpoint.unread_a, checkpoint.off_s = drive.current_a, None
            self._self_discharge = SelfDischarge(self.cell.ratings)
        if self.drive is None:
            self._polled_at = self._clock.now()
        self._owned.may_be_on = True  # it has been claimed since `claim`
        await self.station.cycler.call(start)
        self.drive, self.has_finished, self._was_away = drive, False, False
        if self.limits.self_timed:
            self.rows.expect(drive)

    async def reattach(self, drive: Drive) -> bool:
        checkpoint = self.recorder.checkpoint
        try:
            found = await self.station.cycler.call(self.rows.finder(self.station.channel))
        except LinkError as error:
            raise CyclerAway(str(error)) from error
        if found:
            if self._owned.is_known_off or checkpoint.resumed_unix_s is not None:
                checkpoint.watched_s = None  # whenever it stopped, that is accounted for
            await self._take()
            self.drive, self.has_finished, self._was_away = drive, False, True
            self.rows.drive = drive
        return found

    async def rest(self) -> None:
        """No current, but readings. A self-timed cycler gives those while idle."""
        if self.limits.self_timed:
            await self.off()
        elif self.drive != self.drives.rest:
            await self.begin(self.drives.rest)

    async def off(self, after_gap: bool = False) -> None:
        """Returns only if the instrument confirmed it."""
        self.drive = self._live_drive = None
        await self._owned.off(after_gap)
        if self.recorder.checkpoint.stretch and self.recorder.checkpoint.bookmark:
            raise LinkError(f"{self.station.cycler.name} is off, but has yet to give its last rows")
        self._state.act_on_rows()

    async def _take_last_rows(self) -> bool:
        """True if the cycler has given all that it logged, and it was counted to its end."""
        off_s = self.recorder.now()
        if self.has_finished:
            return self.rows.conclude("finished", off_s)
        for _ in range(_TRIES_FOR_ROWS - 1):
            with suppress(LinkError):
                return await self._fetch_last_rows(off_s)
        return await self._fetch_last_rows(off_s)

    async def _fetch_last_rows(self, off_s: float) -> bool:
        cycler, channel = self.station.cycler, self.station.channel
        if not await cycler.call(self.rows.finder(channel)):
            self.recorder.end_stretch(is_whole=False)
            return False
        while True:
            poll, at = await cycler.poll(channel)
            self._take_rows(poll, at)
            if not (poll.logged or poll.is_behind):
                return self.rows.conclude(poll.state, off_s)
            self.recorder.save_if_due()
            if not poll.logged:
                await asyncio.sleep(self.sampling.finest_s)

    async def read(self) -> Reading:
        """A believable reading. Count it if it is to be counted, then `check` it."""
        station = self.station
        if self._clock.mode == "virtual":  # where they are read as rarely as `longest_period`
            await station.refresh(older_than_s=_OLDEST_VIRTUAL_S)
        for _ in range(_TRIES_FOR_A_BELIEVABLE_READING):
            if station.aux and station.series_cells:  # these must be of the same moment
                await station.aux.scan()
            live, at = await self._poll()
            time_s = self.recorder.time_at(at)
            reading = station.reading(time_s, live.voltage_v, live.current_a, live.temperature_c)
            fault = self.safety.plausibility_error(reading)
            if fault is None:
                reading.at_bound = self.is_at_bound(live)
                self.recorder.show(reading)
                return reading
            await station.refresh()
        raise Trip("bad_reading", f"{fault} Check the instrument and its leads.")

    def is_at_bound(self, sample: Sample) -> bool:
        return self._live_drive is not None and self.safety.is_at_bound(
            self._live_drive, sample.voltage_v, sample.current_a, sample.voltage_bound
        )

    def check(self, reading: Reading) -> None:
        drive = None if self.has_finished else self._live_drive
        counters = self.recorder.counters
        try:
            self.safety.check(reading, drive, counters.step.progress_ah)
        except Trip as trip:
            counters.add_unseen(trip.doubtful_ah)
            raise
        if self.soak:
            self.soak.check(reading)
        # While it waits for its chamber, a cell has only its datasheet to keep to.
        if not self.soak or self.soak.is_settled:
            self.safety.heat.check_protocol_limit(reading)
        if self.recorder.checkpoint.above_window:
            self._follow_window(reading)

    def watch_rest(self, reading: Reading) -> None:
        """Report a cell that keeps losing voltage, and act on it as the protocol says."""
        if self.is_behind:
            return
        finding = self._self_discharge.add(reading.time_s, reading.voltage_v, reading.temperature_c)
        if finding is None:
            return
        evidence = {"finding": finding.kind, **finding.evidence}
        # Findings reach people from the database, as those of the analyses do.
        self.recorder.event("finding", finding.severity, finding.message, evidence, tell=False)
        action = self._state.program.on_finding
        if finding.severity == "alarm" and action != "notify":
            self._state.interrupt((Stop if action == "stop" else Pause)(finding.message, FINDING))

    async def _poll(self) -> tuple[Sample, float]:
        cycler, checkpoint, lost = self.station.cycler, self.recorder.checkpoint, ""
        try:
            poll, at = await cycler.poll(self.station.channel)
        except LinkError as error:  # one bad reply need not interrupt the step
            lost = str(error)
            try:
                if checkpoint.stretch:  # a poll that was given up on may have taken rows with it
                    await cycler.call(self.rows.finder(self.station.channel))
                poll, at = await cycler.poll(self.station.channel)
            except LinkError as again:
                raise CyclerAway(str(again)) from again
        if self.limits.self_timed:
            self._take_rows(poll, at)
        live, self._live_drive = poll.live or Sample(math.nan, math.nan), self.drive
        if self.drive and checkpoint.stretch:
            self.drive = checkpoint.stretch.drive
            self._live_drive = checkpoint.stretch.drive_on(live.instrument_step)
        elif poll.is_behind:  # the step may be long over
            self._live_drive = None
        self._check_state(poll, at, lost)
        return live, at

    def _take_rows(self, poll: Poll, at: float) -> None:
        checkpoint, counters = self.recorder.checkpoint, self.recorder.counters
        if checkpoint.step is not None and (self.drive is not None or checkpoint.bookmark):
            is_recent = at - self._polled_at <= 3 * max(self.sampling.longest_s, 10)
            moved_ah = counters.throughput_ah
            self.rows.take(poll, is_recent and not (self._was_away or self.is_behind))
            if poll.logged and counters.throughput_ah != moved_ah:
                self._self_discharge = SelfDischarge(self.cell.ratings)
        self.is_behind, self.is_catching_up = poll.is_behind, poll.is_behind and bool(poll.logged)

    def _check_state(self, poll: Poll, at: float, lost: str) -> None:
        silent_s, self._polled_at = at - self._polled_at, at
        if self.drive is None:
            return
        stalled = silent_s > self.sampling.longest_s + 0.8 * SILENCE_WALL_S * self.speed
        if stalled and self._clock.mode != "virtual" and not self.limits.self_timed:
            raise Outage(f"The controller took no reading for {silent_s:.0f} s.")
        self.has_finished = poll.state == "finished"
        if poll.state in ("running", "finished"):
            self._was_away &= poll.is_behind
            if self.limits.self_timed and not poll.is_behind:
                self.recorder.checkpoint.watched_s = self.recorder.time_at(at)
            return
        checkpoint, name = self.recorder.checkpoint, self.station.cycler.name
        if self._was_away and poll.state == "off":
            if trip := self.rows.unexplained_stop():
                raise trip
            lost, self._was_away = "The step was stopped while the controller was away.", False
        if lost and not (checkpoint.stretch and poll.state == "tripped"):
            raise Outage(lost)
        checkpoint.watched_s = None  # people are told here, and need not be by its rows too
        if poll.state == "tripped":
            if poll.live and self.drive.mode == "rest":
                check_present(self.cell, poll.live.voltage_v, self.safety.top_v)
            raise Trip("instrument", f"{name} protected itself: {poll.detail}.")
        self.requests.raise_interruption()  # `labctl off` does not wait for the run
        raise Trip("switched_off", f"{name} was switched off by someone else.")

    def check_storage(self) -> None:
        if self._clock.mode == "virtual":
            self._writer.give_way(SILENCE_WALL_S)
        if self._writer.trouble:
            raise Outage(self._writer.trouble)

    async def stagger(self) -> None:
        if self._lab_sampling.is_crowded:
            now = self._clock.now()
            await asyncio.sleep(self._lab_sampling.stagger_time(self.recorder.run, now) - now)

    async def sleep_until(self, time_s: float) -> None:
        """Sleep until a run time, or until something that the run waits for has happened."""
        self.recorder.save_if_due()
        self.check_storage()
        await self.requests.wake.sleep_until(self.recorder.clock_at(time_s))

    async def wait_until(self, time_s: float) -> None:
        """Sleep, and then act on any request."""
        await self.sleep_until(time_s)
        self.requests.raise_pending()

    async def idle_until(self, waiting_for: Callable[[Reading], str], counted: bool) -> Reading:
        """Rest under watch until `waiting_for` names nothing. Uncounted time becomes a gap."""
        recorder, waited = self.recorder, False
        while True:
            await self.rest()
            reading = await self.read()
            if counted:
                recorder.take(reading, stepped=False, resting=True)
            self.check(reading)
            recorder.waiting = waiting_for(reading)
            if not recorder.waiting:
                if not counted:
                    recorder.start_from(reading, gap=waited)
                return reading
            waited = True
            wait_s = self.sampling.longest_s
            if self._clock.mode == "virtual":
                steady_s = self.soak.seconds_to_next_look() if self.soak else 0.0
                wait_s = min(wait_s, max(steady_s, _SLOWEST_WAIT_S, self.sampling.finest_s))
            await self.wait_until(reading.time_s + wait_s)
