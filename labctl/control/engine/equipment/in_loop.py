"""Make a driver's call in the control loop itself, which goes on whenever the call awaits a reply.

Handing a reading to a thread and back costs several times as much as taking it, and a thousand
instruments cannot afford that. A greenlet gives each call a stack of its own without a thread, so
drivers stay plain blocking code.
"""

import asyncio
import socket
import sys
from collections.abc import Callable
from typing import Any

from greenlet import getcurrent, greenlet

from labctl.drivers.links.ports import socket_wait

# There, the loop's `select` takes 512 sockets. Calls beyond this go to their threads.
_MOST_CALLS = 400 if sys.platform == "win32" else sys.maxsize


def _back_to_loop() -> Any:
    """Returns what this greenlet is next given."""
    loop_itself = getcurrent().parent
    assert loop_itself is not None
    return loop_itself.switch()


class LoopCalls:
    def __init__(self, speed: float) -> None:
        """`speed` is the loop's seconds in one of the wall's, by which drivers wait."""
        self._speed = speed
        self._under_way = 0
        self._idle: list[greenlet] = []  # a new one would cost more than the call

    @property
    def has_room(self) -> bool:
        return self._under_way < _MOST_CALLS

    def begin(self, call: Callable[[], None]) -> None:
        """Returns when `call` first waits. It may wait for nothing but a socket's reply."""
        (self._idle.pop() if self._idle else greenlet(self._keep_calling)).switch(call)

    def _keep_calling(self, call: Callable[[], None]) -> None:
        socket_wait.set(self._wait)  # each greenlet has a context of its own
        while True:
            self._under_way += 1
            try:
                call()
            finally:
                self._under_way -= 1
            self._idle.append(getcurrent())
            call = _back_to_loop()

    def _wait(self, connection: socket.socket, timeout_s: float) -> bool:
        loop, waiting, descriptor = asyncio.get_running_loop(), getcurrent(), connection.fileno()
        loop.add_reader(descriptor, waiting.switch, True)
        timer = loop.call_later(timeout_s * self._speed, waiting.switch, False)
        try:
            return bool(_back_to_loop())
        finally:
            timer.cancel()
            loop.remove_reader(descriptor)
