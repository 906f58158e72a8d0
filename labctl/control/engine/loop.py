"""An event loop that runs on any of the three clocks."""

import asyncio
import selectors
from collections.abc import Coroutine, Sized
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from labctl.core.clock import Clock

Value = TypeVar("Value")

_LONGEST_TURN_S = 86400.0  # asyncio waits for no longer at a time


class _Selector(selectors.DefaultSelector):
    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            return super().select(None)
        if self._clock.mode != "virtual":
            return super().select(timeout / self._clock.speed)
        if timeout > 0:
            self._clock.sleep(timeout)
        return []


class _Loop(asyncio.SelectorEventLoop):
    _ready: Sized  # asyncio's own: the callbacks to run now
    _scheduled: list[asyncio.TimerHandle]  # and its heap of timers

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.time = clock.now  # type: ignore[method-assign]
        super().__init__(_Selector(clock))
        # After months, a nanosecond no longer changes a float, and a due timer would never fire.
        self._clock_resolution = 1e-6

    def skip_to(self, moment: float) -> bool:
        """In virtual time, go straight to a moment that nothing else comes before or with.

        True if it has come. That saves a timer and two turns of the loop, and leaves the clock
        exactly as those would.
        """
        timers, clock = self._scheduled, self._clock
        if clock.mode != "virtual" or self._ready:
            return False
        if timers and timers[0].when() < moment + 2 * self._clock_resolution:
            return False
        wait_s = moment - clock.now()
        if not 0 < wait_s < _LONGEST_TURN_S:
            return False
        clock.sleep(wait_s)
        return True


def run_on(clock: Clock, main: Coroutine[Any, Any, Value]) -> Value:
    """Where a loop is running already, as in a notebook, this one gets a thread of its own."""
    if not _loop_is_running():
        return _run(clock, main)
    with ThreadPoolExecutor(1, "control") as thread:
        result = thread.submit(_run, clock, main)
        while not wait([result], 0.1).done:  # Windows handles no signal during a wait
            pass
        return result.result()


def _loop_is_running() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _run(clock: Clock, main: Coroutine[Any, Any, Value]) -> Value:
    loop = _Loop(clock)
    try:
        return loop.run_until_complete(main)
    finally:
        tasks = asyncio.all_tasks(loop)
        for task in tasks:
            task.cancel()
        if tasks:
            loop.run_until_complete(asyncio.wait(tasks))
        loop.close()


class WakeEvent:
    """A sleep that someone else can cut short. Set with nobody asleep, it ends the next."""

    def __init__(self) -> None:
        self._sleeper: asyncio.Future[None] | None = None
        self._is_set = False

    def set(self) -> None:
        self._is_set = True
        self._wake()

    def _wake(self) -> None:
        if self._sleeper is not None and not self._sleeper.done():
            self._sleeper.set_result(None)

    async def sleep_until(self, moment: float | None) -> bool:
        """True if it was cut short."""
        if not self._is_set:
            loop = asyncio.get_running_loop()
            if moment is None or not (isinstance(loop, _Loop) and loop.skip_to(moment)):
                timer = None if moment is None else loop.call_at(moment, self._wake)
                self._sleeper = loop.create_future()
                try:
                    await self._sleeper
                finally:
                    if timer is not None:
                        timer.cancel()
        was_set, self._is_set = self._is_set, False
        return was_set
