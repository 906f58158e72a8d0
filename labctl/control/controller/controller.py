"""The control loop: start what can start, pass on commands, and leave everything safe."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Literal, TypeVar

from labctl.control.controller import handover, heat_response, run_control
from labctl.control.controller.equipment import Equipment
from labctl.control.controller.guard_line import GuardLine
from labctl.control.controller.idle_watch import IdleWatch, Listeners, with_neighbours
from labctl.control.controller.jobs import Job, StoredRun
from labctl.control.controller.launch import Launcher
from labctl.control.controller.notify import Notifier
from labctl.control.controller.outputs import OFF_REPORT
from labctl.control.controller.placement import Placement
from labctl.control.controller.poller import CommandPoller, Updates
from labctl.control.controller.scheduler import Scheduler
from labctl.control.engine.equipment.station import Station
from labctl.control.engine.interruptions import (
    CONNECT_CELL,
    Departure,
    Pause,
    Reload,
    Shutdown,
    Trip,
)
from labctl.control.engine.loop import WakeEvent
from labctl.control.engine.runner import Runner
from labctl.control.engine.state.store_writer import StoreWriter
from labctl.control.engine.steps.chamber_soak import KEEPS_CHAMBER_S
from labctl.control.engine.steps.sequencer import Published
from labctl.control.simulation.bench import Simulators
from labctl.core.clock import Clock
from labctl.core.config import Cell, LabConfig
from labctl.core.errors import LabError
from labctl.core.instrument_locks import InstrumentLocks
from labctl.core.locks import LockHeld, private_folder, write_json
from labctl.core.store import Store
from labctl.core.store.events import Command, Event
from labctl.protocols import ProtocolError

Value = TypeVar("Value")
# settled: every run has ended or tripped. idle: or a person has paused it.
Until = Literal["interrupted", "idle", "settled"]

_START_WALL_S = 0.03  # hundreds of instruments set up at once would starve the loop
_BEHIND_WALL_S = 0.02  # a timer this late shows a busy loop; Windows' own tick is 16 ms
_MOST_START_WAITS = 5
_LAUNCHING_WALL_S = 0.02  # at a time, so that a large campaign holds up no reading
_BEAT_WALL_S = 0.25
_BEATS_PER_HEALTH_REPORT = 8
_LOOK_WALL_S = 5.0  # the calendar can jump, and another lab can let go of an instrument
_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "alarm": logging.ERROR}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Services:
    clock: Clock
    writer: StoreWriter
    poller: CommandPoller
    notifier: Notifier
    simulators: Simulators | None
    guard: GuardLine | None
    locks: InstrumentLocks | None  # None where the simulators end with this controller
    wait_for_analysis: Callable[[int], None]
    on_event: Callable[[Event], None]
    on_beat: Callable[[], None]


class Controller:
    def __init__(
        self,
        config: LabConfig,
        services: Services,
        scheduler: Scheduler,
        placement: Placement,
    ) -> None:
        clock, guard = services.clock, services.guard
        self.handled: set[int] = set()
        self._services = services
        self._clock = clock
        self._writer = services.writer
        self._scheduler = scheduler
        self._jobs = scheduler.jobs
        self._placement = placement
        self._tasks: set[asyncio.Task[None]] = set()
        self._cell_names: dict[int, str] = {}
        self._used_channels: set[str] = set()
        self._wake_event = WakeEvent()
        self._start_turn = asyncio.Lock()
        self._config_trouble = ""
        self._leaving: Shutdown | None = None
        self._crash: BaseException | None = None
        wake = self._wake_event.set
        self.equipment = Equipment(
            config,
            clock,
            services.simulators.addresses if services.simulators else None,
            services.locks,
            guard.protect if guard else lambda output, needed: None,
            self.report,
            wake,
        )
        self._launcher = Launcher(
            self.equipment,
            placement,
            clock,
            services.writer,
            services.simulators,
            self._analysed,
            lambda soak: self._start_task(soak.let_go()),
            wake,
        )
        listeners = Listeners(self.report, self._on_idle_trip, self._lose_count, wake)
        self._idle_watch = IdleWatch(self.equipment, clock, listeners)
        self._inherited = handover.inherit_claims(self.equipment)
        services.writer.on_rejected = lambda error: self.report(
            Event(
                "error", "alarm", f"Something could not be stored: {error!r}. Please report this."
            )
        )

    async def serve(self, until: Until) -> None:
        if self._clock.mode != "virtual":
            beating = asyncio.create_task(self._keep_beating())
            beating.add_done_callback(self._task_done)
        await self._catch_up()
        self._take_over()
        while not self._leaving:
            if self._dispatch():
                await self._catch_up()
                continue
            self._tend_idle_equipment()
            if self._is_idle(until):
                await self._idle_watch.first_look()
                await self._catch_up()
                if not self._dispatch() and self._is_idle(until):
                    self.leave("The controller had nothing left to do.")
                continue
            await self._wake_event.sleep_until(self._next_look())
        await self._wind_down(str(self._leaving))
        if self._crash is not None:
            raise self._crash

    def _take_over(self) -> None:
        """Whatever the last controller left on is followed by its run now, or switched off."""
        while self._dispatch(only_begun=True):
            self._services.on_beat()
        for owned in self.equipment.outputs.values():
            if not owned.in_use:
                owned.let_go()
        claims = self.equipment.claims
        for claim in self._inherited:
            owned_now = self.equipment.outputs.get(claim.key)
            if claims and claim.off_unix_s is not None and not (owned_now and owned_now.in_use):
                claims.remove(claim.key)
        self._inherited = []

    async def _wind_down(self, reason: str) -> None:
        self._idle_watch.follow({}, ask_cyclers=False)
        while self._tasks:
            await asyncio.wait(self._tasks)
            self._retire_ended()
        await asyncio.gather(*(owned.leave() for owned in self.equipment.outputs.values()))
        for chamber in self.equipment.chambers.values():
            chamber.warn_if_left_hot()
        jobs = self._jobs_in_this_time()
        if self._services.locks and (event := handover.farewell(jobs, self.equipment, reason)):
            self.report(event)
        if self._services.guard:
            self._services.guard.note_open_runs(0)  # people have been told

    def leave(self, reason: str, is_shutdown: bool = False) -> None:
        """`is_shutdown`: nobody means the tests to stop, so those that can go on alone do so."""
        if self._leaving is None:
            has_successor = is_shutdown and self._services.locks and not self._scheduler.only
            self._leaving = (Departure if has_successor else Shutdown)(reason)
            for job in self._jobs.values():
                if job.state.requests:
                    job.state.interrupt(self._leaving)
        self._wake_event.set()

    def _jobs_in_this_time(self) -> list[Job]:
        """The open runs that are not meant for another kind of clock."""
        return [
            job
            for job in self._jobs.values()
            if job.run.mode in (None, self._clock.mode) and not job.state.has_ended
        ]

    def _is_idle(self, until: Until) -> bool:
        if until == "interrupted" or self._scheduler.next_due_unix_s(self._clock.unix()):
            return False
        mine = {run: job for run, job in self._jobs.items() if self._scheduler.is_mine(job)}
        for owned in self.equipment.outputs.values():
            if owned.is_insisting and owned.claim and owned.claim.run in mine:
                return False
        return all(_is_at_rest(job, until) for job in mine.values())

    def _next_look(self) -> float | None:
        now, clock = self._clock.now(), self._clock
        moments = [] if clock.mode == "virtual" else [now + _LOOK_WALL_S * clock.speed]
        if due_unix_s := self._scheduler.next_due_unix_s(clock.unix()):
            moments.append(now + due_unix_s - clock.unix() + 1e-3)
        for job in self._jobs.values():
            if job.soak and not job.runner and job.left_at + KEEPS_CHAMBER_S >= now:
                moments.append(job.left_at + KEEPS_CHAMBER_S + 1.0)
        return min(moments, default=None)

    async def _outside(self, action: Callable[[], Value]) -> Value:
        """Do something that blocks. Virtual time stands still meanwhile."""
        value = action() if self._clock.mode == "virtual" else await asyncio.to_thread(action)
        await asyncio.sleep(0)  # lets in the updates that it delivered
        return value

    async def _catch_up(self) -> None:
        await self._outside(lambda: self._writer.commit(2.0))
        await self._outside(self._services.poller.look)

    async def _analysed(self, run: int) -> tuple[bool, Published]:
        def look() -> tuple[bool, Published]:
            committed = self._writer.commit(30.0 if self._clock.mode == "virtual" else 1.0)
            if self._clock.mode == "virtual":
                self._services.wait_for_analysis(run)
                self._services.poller.look()
            caught_up, published = self._services.poller.analysed(run)
            return committed and caught_up, published

        return await self._outside(look)

    async def _keep_beating(self) -> None:
        while True:
            self._writer.write_if_well(partial(self._store_health, health=self.equipment.health()))
            for _ in range(_BEATS_PER_HEALTH_REPORT):
                self._services.on_beat()
                await asyncio.sleep(_BEAT_WALL_S * self._clock.speed)

    def _store_health(self, store: Store, health: dict[str, dict[str, Any]]) -> None:
        handover.note_progress(store, self.equipment.config.folder)
        store.instruments.report_all(health)

    def report(self, event: Event) -> None:
        """An event of the lab's own, or of an output that may have outlived its run."""
        if job := self._jobs.get(event.run or 0):
            job.state.recorder.event(event.kind, event.severity, event.message, event.evidence)
            return
        event = replace(event, unix_s=self._clock.unix())
        self._writer.write(lambda store: store.events.add_even_if_deleted(event), urgent=True)
        self._tell(event)

    def _tell(self, event: Event) -> None:
        cell = self._cell_names.get(event.run or 0)
        subject = f"run {event.run} ({cell}):" if cell else ""
        _log.log(_LEVELS[event.severity], "%s", f"{subject} {event.kind}: {event.message}".strip())
        self._services.notifier.tell(event, subject)
        self._services.on_event(event)

    def pass_on(self, findings: list[Event]) -> None:
        for finding in findings:
            self._tell(finding)

    def receive(self, updates: Updates) -> None:
        try:
            self._receive(updates)
        except Exception as error:  # the loop would only log it, and go on without these updates
            self._fail(error)
        self._wake_event.set()

    def _receive(self, updates: Updates) -> None:
        if updates.trouble:
            self._config_trouble = updates.trouble
            self.report(Event("controller", "warning", updates.trouble))
        if updates.config is not None:
            self._take_up_config(updates.config)
        for stored in updates.runs:
            self._add_job(stored)
        commands = [] if self._leaving else updates.commands
        if commands:
            self._dispatch(only_begun=True)
        refusals = [self._apply_command(command) for command in commands]
        if updates.off:  # last, so that it overrules whatever was asked before it
            self._switch_everything_off()
        if commands:
            self._dispatch(only_begun=True)
        for command, refusal in zip(commands, refusals, strict=True):
            self._writer.write(partial(_close, command=command.id, refusal=refusal), urgent=True)
        self.pass_on(updates.findings)

    def _take_up_config(self, config: LabConfig) -> None:
        _log.info("lab.yaml was edited")
        old, self.equipment.config, self._config_trouble = self.equipment.config, config, ""
        self._placement.remember(old)
        self._idle_watch.follow({}, ask_cyclers=False)
        for job in self._jobs.values():
            job.capable = {}
            if job.runner and job.runner.is_held_up and job.state.requests:
                job.state.interrupt(Reload("lab.yaml was edited."))
            elif job.runner and (ignored := self._placement.ignored_edit(job.run, old, config)):
                job.state.recorder.event("edit_ignored", "warning", ignored)

    def _add_job(self, stored: StoredRun) -> None:
        run = stored.run
        state = stored.open(self._writer, self._clock, self._tell, self._wake_event.set)
        job = self._jobs[run.id] = Job(state, stored.previous, self._clock.now())
        self._cell_names[run.id] = run.cell
        if state.has_begun and run.mode == self._clock.mode:
            if self._scheduler.is_mine(job):
                self.handled.add(run.id)
            handover.take_over(job, self._inherited, self.equipment, self._clock)

    def _apply_command(self, command: Command) -> str | None:
        """Returns the reason for a refusal."""
        _log.info("run %d: asked to %s", command.run, command.action)
        job = self._jobs.get(command.run)
        if job is None:
            return f"Run {command.run} has ended."
        if command.action == "resume" and self._config_trouble:
            return f"Run {command.run} is not resumed. {self._config_trouble}"
        try:
            run_control.apply(job.state, command.action, command.arguments)
        except LabError as error:
            return str(error)
        job.capable = {}
        return None

    def _switch_everything_off(self) -> None:
        for job in self._jobs.values():
            if not job.is_paused:
                job.state.interrupt(Pause(run_control.PAUSED_BY_OFF))

        async def finish() -> None:
            rows = await self.equipment.switch_all_off()
            with suppress(OSError):  # `off` then goes to the instruments itself
                write_json(private_folder(self.equipment.config.folder) / OFF_REPORT, rows)

        self._start_task(finish())

    def _retire_ended(self) -> None:
        for run, job in list(self._jobs.items()):
            if job.state.has_ended and not job.runner:
                del self._jobs[run]
                self._launcher.note_left(job)
                run_control.hold_runs_after(job.state, [each.state for each in self._jobs.values()])
                for owned in self.equipment.outputs.values():
                    if owned.recorder is job.state.recorder:
                        owned.recorder = owned.fetch_rows = None
                if job.soak:
                    self._start_task(job.soak.let_go())

    def _doubt_cells_on_stray_outputs(self) -> None:
        """A waiting run's cell may have been put on an output that another run has left on."""
        strays = [o for o in self.equipment.outputs.values() if o.may_be_on and not o.in_use]
        cells = self._placement.cells(self.equipment.config) if strays else {}
        for owned, job in product(strays, self._jobs.values()):
            recorder = job.state.recorder
            is_there = job.run.cell == cells.get(owned.output.name) and not job.runner
            is_counting = recorder.checkpoint.last and not recorder.counters.step.uncounted
            if is_there and is_counting and recorder is not owned.recorder:
                recorder.counters.lose_count()
                recorder.save(urgent=True)

    def _dispatch(self, only_begun: bool = False) -> bool:
        """True if any run was started. In a crowded lab, others may then be left to start."""
        began = time.perf_counter()
        self._retire_ended()
        self._doubt_cells_on_stray_outputs()
        if self._leaving:
            return False
        config, jobs, started = self.equipment.config, self._jobs.values(), False
        for job in jobs:
            if job.needs_settling and self._scheduler.is_mine(job):
                job.needs_settling, channel = False, job.run.channel or ""
                if job.is_paused and self._placement.is_unchanged(job.run, config):
                    started |= not self._start(job, channel)
        hot = heat_response.hot_chambers(jobs) | self._idle_watch.hot_chambers()
        decided = list(self._scheduler.decide(config, hot, self._clock.unix()))
        now = time.perf_counter()
        until = now + max(_LAUNCHING_WALL_S, now - began)  # or deciding again would take the most
        for job, chosen, reason in decided:
            if started and self.equipment.sampling.is_crowded and time.perf_counter() > until:
                break
            if only_begun and not job.state.has_begun:
                continue
            if chosen is not None:
                reason = self._start(job, chosen)
                started |= not reason
            if reason:
                job.state.explain(reason)
        if self._services.guard:
            self._services.guard.note_open_runs(len(self._jobs_in_this_time()))
        return started

    def _start(self, job: Job, channel: str) -> str:
        """Returns why it could not, if so."""
        try:
            job.runner = self._launcher.launch(job, channel)
        except (LabError, ProtocolError) as error:
            if isinstance(error, LockHeld) and str(error) != job.state.reason:
                job.state.recorder.event("in_use", "warning", str(error))
            return str(error)
        self._scheduler.note_mounted(job.run.cell, channel)
        self._used_channels.add(channel)
        self.handled.add(job.run.id)
        job.needs_settling = job.was_held_up = False
        if job.runner:
            self._idle_watch.release(channel)
            self._start_task(self._supervise(job, job.runner))
        return ""

    async def _time_to_spare(self) -> None:
        """Starts that outpace the processor pile up, and each then slows all the others."""
        for _ in range(_MOST_START_WAITS):
            if self._leaving:
                return
            began = time.perf_counter()
            await asyncio.sleep(_START_WALL_S * self._clock.speed)
            if time.perf_counter() - began < _START_WALL_S + _BEHIND_WALL_S:
                return

    async def _supervise(self, job: Job, runner: Runner) -> None:
        if self.equipment.sampling.is_crowded:
            async with self._start_turn:
                await self._time_to_spare()
        last = job.state.checkpoint.last
        interruption = await runner.run()
        if job.state.checkpoint.last is not last:
            self._placement.note(job.run.cell, runner.station.name)
        if isinstance(interruption, Trip):
            await self._protect_chamber(runner.station, job.run.cell, interruption)
        if job.state.has_ended and job.soak:
            await job.soak.let_go()
        job.runner, job.left_at = None, self._clock.now()
        job.was_held_up = isinstance(interruption, Reload) and runner.is_held_up
        if type(interruption) is Shutdown and not self._leaving:
            job.state.fail()  # only a simulation gives up on an instrument
        self._wake_event.set()

    async def _protect_chamber(self, station: Station, cell: str, trip: Trip) -> None:
        config = self.equipment.config
        await heat_response.protect_chamber(self._jobs.values(), config, station, cell, trip)

    def _on_idle_trip(self, station: Station, cell: Cell, trip: Trip, is_news: bool) -> None:
        jobs = self._jobs_in_this_time()
        has_acted, alarm = heat_response.trip_idle_cell(jobs, station, cell, trip, is_news)
        if alarm:
            self.report(alarm)
        if has_acted:
            self._start_task(self._protect_chamber(station, cell.name, trip))

    def _lose_count(self, cell: Cell) -> None:
        for job in self._jobs.values():
            if job.run.cell == cell.name and job.state.has_begun:
                job.state.recorder.counters.lose_count()
                job.state.recorder.save(urgent=True)
        if left := self._launcher.left_at.get(cell.name):
            left.counters.soc = None

    def _tend_idle_equipment(self) -> None:
        config, is_whole_lab = self.equipment.config, not self._scheduler.only
        driven = {job.runner.station.name for job in self._jobs.values() if job.runner}
        cells = self._placement.cells(config)
        channels = config.channels if is_whole_lab else with_neighbours(config, self._used_channels)
        idle = {
            name: config.cells.get(cells.get(name, "")) for name in channels if name not in driven
        }
        self._idle_watch.follow(idle, ask_cyclers=is_whole_lab and bool(self._services.locks))
        for job in self._jobs.values():
            still_s = 0.0 if job.runner else self._clock.now() - job.left_at
            if job.soak and job.soak.is_in_line and still_s > KEEPS_CHAMBER_S:
                self._start_task(job.soak.give_way(still_s, is_paused=True))
        for chamber in self.equipment.chambers.values():
            chamber.warn_if_left_hot()

    def _start_task(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._task_done)

    def _task_done(self, task: "asyncio.Task[None]") -> None:
        self._tasks.discard(task)
        self._wake_event.set()
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        _log.error("The controller failed.", exc_info=error)
        self._crash = self._crash or error
        self.leave(f"The controller failed: {error!r}")


def _is_at_rest(job: Job, until: Until) -> bool:
    checkpoint = job.state.checkpoint
    if job.runner:
        # Most likely a wrong address, and someone is waiting at the terminal.
        return until == "settled" and job.runner.is_held_up and checkpoint.last is None
    awaits_a_person = (
        job.is_paused and job.state.has_begun and checkpoint.trip in ("", CONNECT_CELL)
    )
    return until == "idle" or not awaits_a_person


def _close(store: Store, command: int, refusal: str | None) -> None:
    store.commands.close(command, refusal)
