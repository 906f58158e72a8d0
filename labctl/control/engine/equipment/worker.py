"""An instrument and the one thread that talks to it."""

import asyncio
import contextlib
import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar

from labctl.control.engine.equipment.in_loop import LoopCalls
from labctl.core.clock import Clock
from labctl.core.links import Link
from labctl.drivers.errors import DriverError, LinkError
from labctl.drivers.roles import Cycler, CyclerChannel, Instrument, Poll

Kind = TypeVar("Kind", bound=Instrument, covariant=True)
Value = TypeVar("Value")

# Drivers keep their own, shorter deadlines. This one is for a driver that fails to.
_DEADLINE_WALL_S = 90.0
_FRESH_WALL_S = 0.25  # after this, what was read ahead and not yet used is read again
_ALONE_WALL_S = 5.0  # of single polls after a shared exchange has failed; it doubles each time
_GATHERING_S = 0.01  # between shared exchanges, so that each serves many channels

_log = logging.getLogger(__name__)


class _Job:
    def __init__(
        self, action: Callable[[], Any], anyway: bool = False, polls: CyclerChannel | None = None
    ) -> None:
        self.action, self.anyway, self.polls = action, anyway, polls
        self.answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self.asked_at = time.perf_counter()
        self.value: object = None
        self.error: DriverError | None = None

    def settle(self) -> None:
        if self.answer.done():
            return
        if self.error is None:
            self.answer.set_result(self.value)
        else:
            self.answer.set_exception(self.error)


class InstrumentWorker(Generic[Kind]):
    """Connects when needed. In virtual time calls are made in place, so that time stands still."""

    def __init__(
        self, link: Link, instrument: Kind, clock: Clock, loop_calls: LoopCalls | None = None
    ) -> None:
        """With `loop_calls`, a call goes to the thread only if it could hold up the loop."""
        self.link = link
        self.name = link.name
        self.instrument = instrument
        self.identity = ""
        self.state = "idle"
        self.detail = ""
        self._clock = clock
        self.is_connected = False
        self._lost_at = 0.0
        self._loop_calls = loop_calls
        self._talking = threading.Lock()  # held by the thread, or by a call in the loop
        self._urgent: deque[_Job] = deque()
        self._usual: deque[_Job] = deque()
        self._bell: queue.SimpleQueue[bool] = queue.SimpleQueue()  # False closes
        self._thread: threading.Thread | None = None
        self._done: deque[_Job] = deque()
        self._is_delivering = False  # the loop has been asked to empty `_done`
        self._unanswered: dict[_Job, float] = {}  # each with its deadline, the oldest first
        self._alarm: asyncio.TimerHandle | None = None
        self._read_ahead_at: float | None = None
        self._alone_until, self._alone_for_s = 0.0, _ALONE_WALL_S

    async def call(self, action: Callable[[], Value], anyway: bool = False) -> Value:
        """`anyway` is for switching off.

        It goes ahead of other calls, and is tried even if connecting fails, as half of a pair of
        instruments may still answer.
        """
        if self._clock.mode == "virtual":
            return self._attempt(action, anyway)
        value: Value = await self._hand_over(_Job(action, anyway))
        return value

    async def poll(self, channel: CyclerChannel) -> tuple[Poll, float]:
        """With the moment of its reading. Polls that wait together may share an exchange."""

        def poll_now() -> tuple[Poll, float]:
            return channel.poll(), self._read_ahead_at or self._clock.now()

        if self._clock.mode == "virtual":
            return self._attempt(poll_now, anyway=False)
        polled: tuple[Poll, float] = await self._hand_over(_Job(poll_now, polls=channel))
        return polled

    # In the loop

    async def _hand_over(self, job: _Job) -> Any:
        self._unanswered[job] = self._clock.now() + _DEADLINE_WALL_S * self._clock.speed
        if self._alarm is None:
            self._give_up_on_overdue()
        try:
            if not self._begin_in_loop(job):
                self._queue(job)
            return await job.answer
        finally:
            del self._unanswered[job]

    def _begin_in_loop(self, job: _Job) -> bool:
        calls, is_alone = self._loop_calls, len(self._unanswered) == 1
        if not (calls and calls.has_room and is_alone and self._talking.acquire(blocking=False)):
            return False
        if not (self.is_connected and self.instrument.waits_only_for_sockets):
            self._talking.release()
            return False

        def call() -> None:
            try:
                self._carry_out(job)
            finally:
                self._talking.release()
            job.settle()

        calls.begin(call)
        return True

    def _queue(self, job: _Job) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._serve, name=self.name, daemon=True)
            self._thread.start()
        (self._urgent if job.anyway else self._usual).append(job)
        self._bell.put(True)

    def _give_up_on_overdue(self) -> None:
        """One timer serves all calls: one for each would cost more than the call."""
        self._alarm = None
        for job, deadline in self._unanswered.items():
            if deadline > self._clock.now():
                self._alarm = job.answer.get_loop().call_at(deadline, self._give_up_on_overdue)
                return
            if not job.answer.done():
                self.state, self.detail = "lost", f"{self.name}: its driver hangs."
                job.answer.set_exception(LinkError(self.detail))

    def _deliver(self) -> None:
        self._is_delivering = False
        while self._done:
            self._done.popleft().settle()

    # In the thread

    def _serve(self) -> None:
        while self._bell.get():
            self._do_urgent()
            jobs = [self._usual.popleft() for _ in range(len(self._usual))]
            if len(jobs) > 1:
                jobs = self._poll_together(jobs)
            for job in jobs:
                self._do(job)
                self._do_urgent()
        self.instrument.close()

    def _do_urgent(self) -> None:
        while self._urgent:
            self._do(self._urgent.popleft())

    def _do(self, job: _Job) -> None:
        if job.answer.done():
            return
        with self._talking:
            self._carry_out(job)
        self._done.append(job)
        if not self._is_delivering:
            self._is_delivering = True
            with contextlib.suppress(RuntimeError):  # the loop has closed
                job.answer.get_loop().call_soon_threadsafe(self._deliver)

    def _poll_together(self, jobs: list[_Job]) -> list[_Job]:
        """Does the polls among them, if the cycler can read many at once. Returns the others."""
        cycler = self.instrument
        # A recording holds each call with its own traffic, so that it can be replayed.
        if not isinstance(cycler, Cycler) or cycler.most_read_ahead < 2 or cycler.traffic_log:
            return jobs
        polls = deque(job for job in jobs if job.polls)
        while len(polls) > 1 and self.is_connected and time.perf_counter() >= self._alone_until:
            channels = [job.polls for job in islice(polls, cycler.most_read_ahead) if job.polls]
            try:
                with self._talking:
                    self._attempt(partial(cycler.read_ahead, channels), anyway=False)
            except DriverError:
                # Alone, each poll meets only what is wrong with its own channel. And a cycler that
                # can never answer for many must not fail the second try of each as well.
                self._alone_until = time.perf_counter() + self._alone_for_s
                self._alone_for_s *= 2
                break
            self._alone_for_s = _ALONE_WALL_S
            self._read_ahead_at, stale_at = self._clock.now(), time.perf_counter() + _FRESH_WALL_S
            for _ in channels:
                self._do(polls.popleft())
                if self._urgent or not self.is_connected or time.perf_counter() > stale_at:
                    break
            self._read_ahead_at = None
            cycler.read_ahead([])
            self._do_urgent()
            if not polls:
                self._clock.sleep(_GATHERING_S)
        return [*polls, *(job for job in jobs if not job.polls)]

    # In either

    def _carry_out(self, job: _Job) -> None:
        # Those who queued behind a timeout need not each sit through another.
        if job.asked_at < self._lost_at and not (self.is_connected or job.anyway):
            job.error = LinkError(self.detail)
            return
        try:
            job.value = self._attempt(job.action, job.anyway)
        except DriverError as error:
            job.error = error

    def _attempt(self, action: Callable[[], Value], anyway: bool) -> Value:
        try:
            if not self.is_connected:
                self.identity = self.instrument.connect()
                self.is_connected = True
            value = action()
        except Exception as error:
            answered = self.is_connected and isinstance(error, DriverError)
            if answered and not isinstance(error, LinkError):
                raise type(error)(self._say(error)) from None
            if anyway and not self.is_connected:
                with contextlib.suppress(Exception):
                    action()
            fault = error if isinstance(error, DriverError) else f"its driver failed: {error!r}"
            self._lose(self._say(fault))
            raise LinkError(self.detail) from None
        if self.state != "ok":
            _log.info("%s answers: %s", self.name, self.identity)
        self.state, self.detail = "ok", ""
        return value

    def _say(self, fault: object) -> str:
        return self.link.without_secrets(f"{self.name}: {fault}")

    def _lose(self, detail: str) -> None:
        if detail != self.detail:
            _log.warning("%s", detail)
        self.is_connected, self._lost_at = False, time.perf_counter()
        self.state, self.detail = "lost", detail
        self.instrument.close()

    def close(self) -> None:
        if self._thread is None:
            self.instrument.close()
        else:
            self._bell.put(False)

    def wait_closed(self, until_wall: float) -> None:
        if self._thread is not None:
            self._thread.join(max(until_wall - time.perf_counter(), 0.0))
