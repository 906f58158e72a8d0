"""The life of a run: running, held up, paused, ended. Whatever happens, the output ends up off."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from labctl.clock import Clock
from labctl.drivers.errors import DriverError, LinkError
from labctl.engine.control import Control
from labctl.engine.execution import Execution
from labctl.engine.halts import HEAT_TRIPS, CyclerAway, Halt, Outage, Pause, Shutdown, Stop, Trip
from labctl.engine.sweep import release_analyser
from labctl.records import Severity
from labctl.store import ENDED, Run
from labctl.store.events import Event
from labctl.store.runs import State

_REFUSALS_BEFORE_TRIP = 3
_TRIES_BEFORE_ALARM = 3
_OUTAGE_BEFORE_ALARM_S = 600.0
_HOPELESS_VIRTUAL_S = 7 * 86400.0  # nobody comes to mend a simulation


class Runner:
    def __init__(
        self,
        run: Run,
        control: Control,
        execution: Execution,
        clock: Clock,
        tell: Callable[[Event], None],
        on_heat: Callable[["Runner", Trip], None],
        on_change: Callable[[], None],
        chamber_patience_s: float,
    ) -> None:
        self.run = run
        self.state: State = run.state
        self.control = control
        self.execution = execution
        self.position = control.recorder.position
        self.is_safely_paused = False
        self._recorder = control.recorder
        self._signals = control.signals
        self._clock = clock
        self._tell = tell
        self._on_heat = on_heat
        self._on_change = on_change
        self._chamber_patience_s = chamber_patience_s
        self._down_since: float | None = None
        self._down_alarmed = False
        self._refusals = 0
        self._progress_at_refusal = -1.0

    async def live(self) -> None:
        """Returns when the run has ended, or the controller is leaving."""
        self.control.station.watch()
        try:
            while self.state not in ENDED:
                halt = await self._go_on()
                await self._halt(halt)
                if isinstance(halt, Shutdown):
                    break
        finally:
            self.control.station.unwatch()

    async def _go_on(self) -> Halt | None:
        """None when the protocol is complete."""
        try:
            if self.state == "paused":
                await self._wait_for_a_person()
            elif self._down_since is not None:
                await self._back_off(self._down_since)
            self._signals.raise_halt()
            left_s = self.position.time_s if self.position.last else None
            missed = await self.execution.prepare()
            self._announce_running(left_s, missed)
            await self.execution.work()
        except Halt as halt:
            return halt
        except LinkError as error:
            return Outage(str(error))
        except DriverError as error:
            return self._refused(error)
        except Exception as error:
            evidence = {"traceback": traceback.format_exc()}
            self.event("error", "warning", f"labctl itself failed: {error!r}", evidence)
            return Trip("internal", f"labctl itself failed: {error!r}. Please report this.")
        return None

    def _refused(self, error: DriverError) -> Halt:
        """A refusal may be the mark of a restart, but not again and again in one place."""
        progress_s = self.position.tally.active_s
        stuck = progress_s - self._progress_at_refusal < 5 * self.control.pace.longest_s
        self._refusals = self._refusals + 1 if stuck else 1
        self._progress_at_refusal = progress_s
        if self._refusals < _REFUSALS_BEFORE_TRIP:
            return Outage(str(error))
        self._refusals = 0
        return Trip("instrument", str(error))

    async def _halt(self, halt: Halt | None) -> None:
        carries_on = isinstance(halt, CyclerAway) and self.position.bookmark
        failure = None if carries_on else await self._try_to_make_safe()
        self._recorder.leave_off()
        self._recorder.waiting = ""
        if isinstance(halt, Pause):
            self._latch(halt)
        elif isinstance(halt, Outage):
            self._note_outage(halt)
        if failure is not None:
            await self._insist_on_safe(failure)
        if isinstance(halt, Trip) and halt.kind in (*HEAT_TRIPS, "chamber_drift"):
            await self._cool_chamber()
        away_s = self._clock.now() - (self._down_since or self._clock.now())
        keeps_chamber = isinstance(halt, Shutdown | Outage) and away_s < self._chamber_patience_s
        if self.control.conditioning and not keeps_chamber:
            await self.control.conditioning.let_go()
        if halt is None:
            self._end("completed", "")
        elif isinstance(halt, Stop):
            self.execution.close_step("stopped")
            self._end("stopped", str(halt))
        elif isinstance(halt, Shutdown) and self.state != "paused":
            self._set_state("queued", str(halt))
        self._recorder.save(urgent=True)

    async def _try_to_make_safe(self) -> DriverError | None:
        failure = None
        for make_safe in (self.control.off, lambda: release_analyser(self.control)):
            try:
                await make_safe()
            except DriverError as error:
                failure = failure or error
        if failure is None and self._recorder.shown:
            self._recorder.shown = replace(self._recorder.shown, current_a=0.0)
        return failure

    async def _insist_on_safe(self, failure: DriverError | None) -> None:
        """Only a controller that is leaving gives up, and then its guard takes over."""
        since, tries = self._clock.now(), 1
        while failure is not None:
            if tries == _TRIES_BEFORE_ALARM:
                message = f"The output may still be ON: {failure} Still trying to switch it off."
                self._recorder.waiting = message
                self.event("not_off", "alarm", message)
            if tries >= _TRIES_BEFORE_ALARM and self._signals.shutdown:
                return
            await self._back_off(since)
            failure, tries = await self._try_to_make_safe(), tries + 1
        self._recorder.waiting = ""
        if tries > _TRIES_BEFORE_ALARM:
            self.event("off", "warning", "The output is now confirmed off.")

    async def _back_off(self, since: float) -> None:
        now = self._clock.now()
        delay_s = max(min(self.control.pace.finest_s, 0.5 * self._clock.speed), (now - since) / 10)
        if self._clock.mode != "virtual":
            delay_s = min(delay_s, 2.0 * self._clock.speed)
        elif now - since > _HOPELESS_VIRTUAL_S:
            self._signals.post(Shutdown("An instrument never came back."))
        self._recorder.save_if_due()
        await self._signals.bell.sleep_until(now + delay_s)

    async def _cool_chamber(self) -> None:
        if climate := self.control.station.climate:
            await climate.shut_down_if_too_warm(self.control.cell.safety.chamber_drift)

    async def _wait_for_a_person(self) -> None:
        """The output is off, but a cell can still overheat, so its probes stay under watch."""
        control, signals = self.control, self._signals
        if failure := await self._try_to_make_safe():
            await self._insist_on_safe(failure)
        self.is_safely_paused = True
        self._on_change()
        try:
            while not signals.resume:
                signals.raise_halt()
                if signals.skip:
                    signals.skip = False
                    self.execution.close_step("skipped")
                    self._recorder.save(urgent=True)
                self._watch_temperature()
                await signals.bell.sleep_until(self._clock.now() + max(control.pace.longest_s, 5.0))
        finally:
            self.is_safely_paused = False
        signals.resume, self._down_since = False, None
        self._set_state("running", "")

    def _watch_temperature(self) -> None:
        control = self.control
        try:
            control.safety.check_temperature(control.station.reading(self._recorder.now()))
        except Trip as trip:
            if trip.kind in HEAT_TRIPS and self.position.trip not in HEAT_TRIPS:
                raise
        except Outage:
            pass

    def _latch(self, halt: Pause) -> None:
        if isinstance(halt, Trip):
            self.position.trip = halt.kind
            self._set_state("paused", str(halt))
            shown = self._recorder.shown
            self.event(
                "trip", "alarm", str(halt), {"trip": halt.kind, **(vars(shown) if shown else {})}
            )
            if halt.kind in HEAT_TRIPS:
                self._on_heat(self, halt)
        elif self.state != "paused":
            self._set_state("paused", str(halt))
            self.event("paused", "warning", str(halt))

    def _note_outage(self, outage: Outage) -> None:
        now = self._clock.now()
        if self._down_since is None:
            self._down_since, self._down_alarmed = now, False
            self._set_state("paused" if self.state == "paused" else "running", str(outage))
            self.event("outage", "warning", f"{outage} The run goes on when that is mended.")
        elif (
            now - self._down_since > _OUTAGE_BEFORE_ALARM_S * self._clock.speed
            and not self._down_alarmed
        ):
            self._down_alarmed = True
            self.event("outage", "alarm", f"Still held up: {outage}")
        self._recorder.waiting = str(outage)

    def _announce_running(self, left_s: float | None, missed: bool) -> None:
        self._down_since, self._recorder.waiting = None, ""
        self._set_state("running", "")
        if left_s is None:
            self.event("started", "info", f"Started on channel {self.control.station.name}.")
        elif missed:
            now_s = self.position.time_s
            message = f"Went on after a gap of {now_s - left_s:.0f} s."
            self.event("gap", "info", message, {"from_s": left_s, "to_s": now_s})
        else:
            self.event("resumed", "info", "The cycler carried on by itself. Fetching its rows.")

    def _end(self, state: State, reason: str) -> None:
        self._set_state(state, reason, ended_unix_s=self._clock.unix())
        self._recorder.write(lambda store: store.samples.pack(self.run.id))
        steps = self.position.tally.steps_done
        self.event(state, "info", reason or f"Completed {steps} steps.")

    def _set_state(self, state: State, reason: str, **more: Any) -> None:
        self.state = state
        columns = {"state": state, "reason": reason, **more}
        identities = {**self.run.instruments, **self.control.station.identities()}
        self._recorder.write(
            lambda store: store.runs.update(self.run.id, instruments=identities, **columns)
        )
        self._on_change()

    def event(
        self, kind: str, severity: Severity, message: str, evidence: Mapping[str, Any] | None = None
    ) -> None:
        now_s, unix_s = self._recorder.now(), self._clock.unix()
        event = Event(kind, severity, message, self.run.id, now_s, evidence or {}, unix_s)
        self._recorder.write(lambda store: store.events.add(event))
        self._recorder.save(urgent=True)
        self._tell(event)
