"""Requests and replies over a port, under a deadline."""

import contextlib
import os
import struct
from collections.abc import Callable
from typing import TypeVar

from ..errors import LinkError, UnreachableError
from ..roles import Instrument
from ..traffic import Port
from .shared_line import SharedPort

T = TypeVar("T")

_MAX_REPLY_BYTES = 8_000_000
_QUIET_S = 0.05
_CROSSING_S = 2.0
# What reading a damaged reply raises. XML's parse errors are of type SyntaxError.
_UNPARSABLE = (
    ValueError,
    LookupError,
    SyntaxError,
    TypeError,
    ArithmeticError,
    RecursionError,
    struct.error,
)


def excerpt(data: bytes | bytearray) -> str:
    return repr(bytes(data[:80]))[1:] + ("..." if len(data) > 80 else "")


class Link:
    """Any doubt about a reply closes the link, so that no later request can be answered by it.

    A serial line still delivers such a reply after reopening. Therefore `open` waits for quiet,
    and a driver's `connect` asks two questions whose answers cannot be taken for each other.
    """

    remedy = "Check that the address and port belong to this instrument."

    def __init__(
        self,
        owner: Instrument,
        port: Port,
        *,
        address: str | None = None,
        name: str = "main",
        unit: str = "",
    ) -> None:
        """`unit` names our part of what is there, if other drivers may connect for other parts."""
        self.address = address or owner.address
        # On a serial line, two drivers that did not take turns would talk over each other.
        alone = port.serial and not isinstance(port, SharedPort)
        owner.occupies.append((port.place or self.address, "" if alone else unit))
        self._owner = owner
        self._name = name
        self._wire = port
        self._port: Port | None = None
        self._now = port.now
        self._timeout_s = owner.options.timeout_s
        self._deadline = 0.0
        self._buffer = bytearray()

    @property
    def serial(self) -> bool:
        return self._wire.serial

    @property
    def is_open_socket(self) -> bool:
        return self._port is not None and self._port.is_socket

    def open(self) -> None:
        self.close()
        log = self._owner.traffic_log
        port = log.thread(self._name, self._wire) if log else self._wire
        try:
            port.open(self._timeout_s)
        except OSError as error:
            # The serial library's own text names the port twice more.
            reason = os.strerror(error.errno) if self.serial and error.errno else error.strerror
            raise UnreachableError(
                f"cannot open {self.address}: {reason or error}",
                "Check the port's name and cable, and that no other program has it open."
                if self.serial
                else "Check the address and port, the cable, and that the instrument is on.",
            ) from error
        self._port, self._now = port, port.now
        if self.serial:
            self.start_deadline()
            while self._receive(_QUIET_S) and self._now() < self._deadline:
                self._buffer.clear()

    def close(self) -> None:
        port, self._port = self._port, None
        self._buffer.clear()
        if port is not None:
            with contextlib.suppress(OSError):
                port.close()

    def fail(self, problem: str, remedy: str = "") -> LinkError:
        """Close the link, and give the error to raise."""
        self.close()
        return LinkError(f"{self.address}: {problem}", remedy)

    def start_deadline(self, extra_s: float = 0.0) -> None:
        self._deadline = self._now() + self._timeout_s + extra_s

    def send(self, data: bytes) -> None:
        try:
            self._open_port().send(data, self._timeout_s)
        except OSError as error:
            raise self.fail(f"cannot send: {error.strerror or error}") from error

    def exchange(
        self,
        request: bytes,
        read: Callable[[], T],
        about: str,
        *,
        extra_s: float = 0.0,
        recorded_as: bytes | None = None,
    ) -> T:
        """Send `request`, then let `read` take and parse the reply; `ValueError` rejects it."""
        if recorded_as is not None and self._owner.traffic_log:
            self._owner.traffic_log.disguise(request, recorded_as)
        return self.converse(read, about, extra_s, request)

    def converse(
        self, talk: Callable[[], T], about: str, extra_s: float = 0.0, request: bytes = b""
    ) -> T:
        """As `exchange`, for a `talk` that may do its own sending."""
        try:
            self.refuse_unasked()
            self.start_deadline(extra_s)
            if request:
                self.send(request)
            return talk()
        except _UNPARSABLE as error:
            raise self.fail(f"unreadable reply to {about}: {error}", self.remedy) from error
        except BaseException:
            self.close()  # even Ctrl-C leaves a reply on its way
            raise

    def refuse_unasked(self) -> None:
        if self._receive(0.0) or self._buffer:
            self.collect()
            raise self.fail(f"{excerpt(self._buffer)} arrived unasked", self.remedy)

    def refuse_more(self) -> None:
        """For a reply that does not say what it answers: on a serial line it may be a late one."""
        if self.serial:
            self._receive(_QUIET_S)
            self.refuse_unasked()

    def collect(self) -> None:
        """Take in what has already arrived."""
        while self._receive(0.0):
            pass

    def await_overdue(self, what: str) -> None:
        """Output that the clock says is overdue still gets a moment to cross the wire."""
        if not self._receive(min(self._timeout_s, _CROSSING_S)):
            raise self.fail(f"{what} is overdue")

    def discard(self) -> None:
        self._buffer.clear()

    def take_until(self, ending: bytes) -> bytes | None:
        """The next message without its ending, if all of it has been taken in."""
        end = self._buffer.find(ending)
        if end < 0:
            return None
        message = bytes(self._buffer[:end])
        del self._buffer[: end + len(ending)]
        return message

    def read_until(self, ending: bytes) -> bytes:
        while not self._buffer or (message := self.take_until(ending)) is None:
            self._wait()
        return message

    def read_until_deadline(self, ending: bytes) -> bytes | None:
        """As `read_until`, for a sender that may rightly be silent: then None."""
        while (message := self.take_until(ending)) is None:
            remaining_s = self._deadline - self._now()
            if remaining_s <= 0 or not self._receive(remaining_s):
                return None
        return message

    def read_exactly(self, count: int) -> bytes:
        while len(self._buffer) < count:
            self._wait()
        data = bytes(self._buffer[:count])
        del self._buffer[:count]
        return data

    def read_some(self) -> bytes:
        if not self._buffer:
            self._wait()
        data = bytes(self._buffer)
        self._buffer.clear()
        return data

    def _wait(self) -> None:
        remaining_s = self._deadline - self._now()
        if remaining_s <= 0 or not self._receive(remaining_s):
            got = f"only {excerpt(self._buffer)}" if self._buffer else "no reply"
            raise self.fail(f"{got} within {self._timeout_s:g} s", self.remedy)

    def _receive(self, timeout_s: float) -> bool:
        try:
            data = self._open_port().receive(timeout_s)
        except OSError as error:
            raise self.fail(f"the link broke: {error.strerror or error}") from error
        if not data:
            return False
        self._buffer += data
        if len(self._buffer) > _MAX_REPLY_BYTES:
            raise self.fail("the reply does not end", self.remedy)
        return True

    def _open_port(self) -> Port:
        if self._port is None:
            raise LinkError(f"{self.address}: not connected")
        return self._port
