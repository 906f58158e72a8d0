"""A run's state machine. Nothing else writes a run's state, its reason or what latched it."""

import logging
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Any

from labctl.analysis.data import Spectrum
from labctl.control.engine.interruptions import (
    LoggedTrip,
    Pause,
    Reload,
    RunInterrupted,
    Shutdown,
    Stop,
    Trip,
    gravity,
)
from labctl.control.engine.state import judging
from labctl.control.engine.state.recorder import Recorder
from labctl.control.engine.state.requests import Requests
from labctl.core.errors import LabError
from labctl.core.store import ENDED, Run, Store
from labctl.core.store.runs import OPEN, State
from labctl.protocols import Cursor, Program, ProtocolError

# Each change: the states that allow it, and the state that it leads to.
TRANSITIONS: Mapping[str, tuple[tuple[State, ...], State]] = {
    "start": (("queued", "running"), "running"),
    "suspend": (("queued", "running"), "queued"),
    "pause": (OPEN, "paused"),
    "resume": (("paused",), "queued"),
    "complete": (("running",), "completed"),
    "stop": (OPEN, "stopped"),
    "fail": (("queued", "running"), "failed"),
}

_log = logging.getLogger(__name__)
_parsed = lru_cache(maxsize=64)(Program.from_json)  # a campaign's runs share a few programs


class RunState:
    """An open run without its instruments: the same with a runner, without, or with no controller.

    While a runner drives the run, `requests` is set, and an interruption waits there until the
    output is off.
    """

    def __init__(
        self,
        run: Run,
        program_json: str,
        recorder: Recorder,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self.run = run  # as it was read, or last launched
        self.recorder = recorder
        self.checkpoint = recorder.checkpoint
        self.requests: Requests | None = None
        self._state, self._reason = run.state, run.reason
        self._program_json = program_json
        self._on_change = on_change

    @property
    def state(self) -> State:
        return self._state

    @property
    def reason(self) -> str:
        return self._reason

    @property
    def has_begun(self) -> bool:
        return self.run.started_unix_s is not None

    @property
    def has_ended(self) -> bool:
        return self._state in ENDED

    @cached_property
    def program(self) -> Program:
        return _parsed(self._program_json)

    @cached_property
    def cursor(self) -> Cursor:
        return Cursor(self.program, self.checkpoint.cursor)

    @property
    def marks_capacity(self) -> bool:
        """Whether the protocol says which of its steps measure the capacity."""
        return "capacity" in self.program.purposes

    def wake(self) -> None:
        if self.requests:
            self.requests.wake.set()

    def _change(self, change: str, reason: str) -> None:
        allowed, state = TRANSITIONS[change]
        run = self.run.id
        if self._state not in allowed:
            raise LabError(f"Run {run} is {self._state}, so there is nothing to {change}.")
        if state != self._state:
            _log.info("run %d: %s -> %s", run, self._state, state)
        self._state, self._reason = state, reason
        columns: dict[str, Any] = {"state": state, "reason": reason}
        if state in ENDED:
            columns["ended_unix_s"] = self.recorder.unix()
        self.recorder.write(lambda store: store.runs.update(run, **columns))
        self._on_change()

    def explain(self, reason: str) -> None:
        """Say what the run waits for. A paused run keeps the reason for its pause."""
        if reason != self._reason and self._state in ("queued", "running"):
            self._reason = reason
            self.recorder.write(lambda store: store.runs.update(self.run.id, reason=reason))
            self.recorder.save()

    def start(self) -> None:
        """A runner has taken the run."""
        self._change("start", "")

    def clear_latch(self) -> None:
        """The cell has passed its checks, so whatever a person vouched for is settled."""
        self.checkpoint.trip, self.checkpoint.resumed_unix_s = "", None

    def interrupt(self, interruption: RunInterrupted) -> None:
        if self.requests:
            self.requests.post(interruption)
        elif self.has_ended:
            return
        elif isinstance(interruption, Pause):
            self._pause(interruption)
        elif isinstance(interruption, Stop):
            self._latch(interruption.kind)
            self._end("stop", str(interruption))
        elif isinstance(interruption, Shutdown) and self._state != "paused":
            self._change("suspend", self._reason or str(interruption))
            self.recorder.save(urgent=True)

    def hand_back(self, interruption: RunInterrupted | None) -> None:
        """The runner has switched off and is leaving. None: the protocol is complete."""
        requests, self.requests = self.requests, None
        assert requests is not None
        if requests.skip and not self.checkpoint.stretch:
            self.close_step("skipped")
        if interruption is None:
            self._end("complete", judging.stop_reason(self.cursor))
        told = interruption.kind if interruption else ""
        for each in filter(None, [interruption, *requests.interruptions]):
            if each is interruption or not (isinstance(each, LoggedTrip) and each.kind == told):
                self.interrupt(each)

    def act_on_rows(self) -> None:
        """Do what had to wait until a self-timed cycler was off, and its last row stored."""
        checkpoint = self.checkpoint
        if checkpoint.bookmark:
            return
        trip, checkpoint.row_trip = checkpoint.row_trip, None
        if trip:
            self.interrupt(LoggedTrip(trip[0], trip[1]))
        if checkpoint.amendment and not checkpoint.stretch:
            try:
                self.amend(checkpoint.amendment)
            except LabError as error:
                checkpoint.amendment = None
                self.interrupt(Pause(f"The amendment no longer fits, and was dropped. {error}"))
            if self.requests:
                self.interrupt(Reload("It was amended."))

    def _latch(self, kind: str) -> bool:
        """False if the run stays latched by what it was."""
        checkpoint = self.checkpoint
        is_answered = checkpoint.resumed_unix_s is not None or self._state == "queued"
        is_taken = bool(kind) and (is_answered or gravity(kind) >= gravity(checkpoint.trip))
        if is_taken:
            checkpoint.trip = kind
        return is_taken

    def _pause(self, pause: Pause) -> None:
        reason, recorder = str(pause), self.recorder
        is_news = self._latch(pause.kind) or self._state != "paused"
        self.checkpoint.resumed_unix_s = None
        self._change("pause", reason if is_news else self._reason)
        if isinstance(pause, Trip):
            reading = vars(recorder.as_read) if recorder.as_read else {}
            recorder.event("trip", "alarm", reason, {"trip": pause.kind, **reading})
        elif is_news:
            recorder.event("paused", "warning" if self.has_begun else "info", reason)
        else:
            recorder.save(urgent=True)

    def resume(self, wall_unix_s: float) -> None:
        """`wall_unix_s` tells later whether the person knew of an edit to lab.yaml."""
        self._change("resume", "")
        self.checkpoint.resumed_unix_s = wall_unix_s
        self.recorder.write(lambda store: store.events.acknowledge_run(self.run.id))
        self.recorder.event("resumed", "info", "Resumed on request.")

    def skip(self) -> None:
        step = self.checkpoint.step
        if step is None:
            raise LabError(f"Run {self.run.id} has no step under way, so there is nothing to skip.")
        if self.requests:
            self.requests.skip = True
            self.wake()
        elif self.checkpoint.stretch:
            raise LabError(
                f"Run {self.run.id} may be at a later step than is stored, and its cycler cannot "
                "be asked. Try again when it answers."
            )
        else:
            self.close_step("skipped")
        self.recorder.event("skipped", "info", f"Skipped on request: {step.text}")

    def amend(self, amendment: Mapping[str, Any]) -> None:
        """Go on by another program. `amendment` is what `operations.amend` prepares."""
        run, program = self.run.id, Program.from_json(amendment["program"])
        checkpoint = self.checkpoint
        if self.has_begun:
            try:
                cursor = self.cursor.amended(program)
            except ProtocolError as error:
                raise LabError(str(error)) from None
            if checkpoint.stretch and checkpoint.stretch.has_steps_ahead:
                checkpoint.amendment = dict(amendment)  # its rows follow the present program
                self.recorder.save(urgent=True)
                self.wake()
                return
            self.cursor, checkpoint.cursor = cursor, cursor.position
            self.recorder.where = cursor.progress()
        self.program, checkpoint.amendment = program, None

        def store_revision(store: Store) -> None:
            store.runs.add_program(run, amendment["program"], amendment["note"])
            store.runs.update(
                run,
                params=amendment["params"],
                predicted_s=amendment["predicted_s"],
                metadata={**store.runs.get(run).metadata, **amendment["metadata"]},
            )

        self.recorder.write(store_revision)
        message = f"The protocol was amended. {amendment['note']}".strip()
        self.recorder.event("amended", "info", message, {"changes": amendment["changes"]})

    def fail(self) -> None:
        """For a simulation that cannot go on."""
        self._change("fail", self._reason)
        judging.conclude(self.recorder, lambda: self.cursor, self._state)
        self.recorder.save(urgent=True)

    def close_step_in_turn(self, reason: str, spectrum: Spectrum | None = None) -> None:
        """The step under way has ended by itself, so a request to skip it has lapsed."""
        if self.requests:
            self.requests.skip = False
        self.recorder.close_step(reason, self.marks_capacity, spectrum)

    def close_step(self, reason: str) -> None:
        """End the step under way, if there is one, from outside it."""
        if self.checkpoint.step is not None:
            if self.checkpoint.stretch:
                self.recorder.end_stretch(is_whole=False)
            self.recorder.account_for_gap()
            if self.requests is None and self.recorder.may_be_under_load:
                self.recorder.counters.lose_count()  # the step ends, but its current may not
            self.recorder.close_step(reason, self.marks_capacity)
            self.checkpoint.bookmark = ""

    def _end(self, change: str, reason: str) -> None:
        recorder = self.recorder
        self.close_step("stopped")
        if recorder.may_be_under_load:
            recorder.counters.soc = None  # the cell's next run must not start from it
        self._change(change, reason)
        recorder.write(lambda store: store.samples.pack(self.run.id))
        verdict = judging.conclude(recorder, lambda: self.cursor, self._state)
        message = reason or f"Completed {recorder.counters.steps_done} steps."
        told = filter(None, [message, verdict, recorder.take_gap_note()])
        recorder.event(self._state, "info", " ".join(told))
