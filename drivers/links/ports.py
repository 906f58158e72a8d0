"""Sockets and serial ports."""

import select
import socket
import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ..traffic import Port, TrafficLog
from .address import NetworkAddress, place_of

__all__ = ["FilePort", "Port", "SerialPort", "SocketPort", "Tape", "receive_from"]

CHUNK_BYTES = 65536
_SERIAL_WAIT_S = 0.01

Tape = TrafficLog  # its name in the first release


def _is_readable(connection: socket.socket, timeout_s: float) -> bool:
    if sys.platform == "win32":
        return bool(select.select([connection], [], [], timeout_s)[0])
    waiting = select.poll()  # `select` fails from descriptor 1024 on
    waiting.register(connection, select.POLLIN)
    return bool(waiting.poll(timeout_s * 1000))


# How to wait until a socket can be read. A thread that serves many links does other work meanwhile.
socket_wait: ContextVar[Callable[[socket.socket, float], bool]] = ContextVar(
    "socket_wait", default=_is_readable
)


def receive_from(connection: socket.socket, timeout_s: float, flags: int = 0) -> bytes:
    if connection.fileno() < 0:
        raise OSError("the connection is closed")
    if not (socket_wait.get() if timeout_s else _is_readable)(connection, timeout_s):
        return b""
    try:
        data = connection.recv(CHUNK_BYTES, flags)
    except (TimeoutError, BlockingIOError):
        return b""
    if not data:
        raise ConnectionResetError("the instrument closed the connection")
    return data


class SocketPort(Port):
    _socket: socket.socket

    def __init__(self, address: NetworkAddress) -> None:
        self._address = address
        self.place = place_of(address)

    @property
    def is_socket(self) -> bool:
        return True

    def open(self, timeout_s: float) -> None:
        try:
            self._socket = socket.create_connection(
                (self._address.host, self._address.port), timeout_s
            )
        except UnicodeError as error:
            raise OSError("that is not a host name") from error
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        self._socket.close()

    def send(self, data: bytes, timeout_s: float) -> None:
        if self._socket.gettimeout() != timeout_s:  # a system call, which other threads cut in on
            self._socket.settimeout(timeout_s)
        self._socket.sendall(data)

    def receive(self, timeout_s: float) -> bytes:
        return receive_from(self._socket, timeout_s)


class SerialPort(Port):
    """Configured once. On Windows a later change, even of a timeout, spoils bytes in flight."""

    serial = True
    _line: Any

    def __init__(self, device: str, baud_rate: int, parity: str) -> None:
        self.place = device
        self._baud_rate = baud_rate
        self._parity = parity[0].upper()

    def open(self, timeout_s: float) -> None:
        import serial

        try:
            self._line = serial.Serial(
                self.place,
                self._baud_rate,
                parity=self._parity,
                timeout=_SERIAL_WAIT_S,
                write_timeout=timeout_s,
            )
        except OSError:
            raise
        except Exception as error:  # a refused setting is a ValueError, or the platform's own
            raise OSError(str(error)) from error

    def close(self) -> None:
        self._line.close()

    def send(self, data: bytes, timeout_s: float) -> None:
        self._line.write(data)

    def receive(self, timeout_s: float) -> bytes:
        deadline = time.monotonic() + timeout_s
        data = self._line.read(self._line.in_waiting)
        while not data and time.monotonic() < deadline:
            data = self._line.read(1)
        return bytes(data)


class FilePort(Port):
    """A file that a driver needs. Read through a port, it goes into a recording with the rest."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._unread = b""

    def open(self, timeout_s: float) -> None:
        if self._path is None:
            raise OSError("none is given")
        self._unread = self._path.read_bytes()

    def close(self) -> None:
        pass

    def send(self, data: bytes, timeout_s: float) -> None:
        raise OSError("it is only read")

    def receive(self, timeout_s: float) -> bytes:
        content, self._unread = self._unread, b""
        return content
