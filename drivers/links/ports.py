"""Ports move bytes, and know nothing of messages. They fail with `OSError`."""

import socket
from abc import ABC, abstractmethod
from typing import Any, Protocol

from .address import NetworkAddress, place_of

CHUNK_BYTES = 65536


class Port(ABC):
    serial: bool = False  # reopening it does not discard a reply that is on its way
    place: str = ""

    @abstractmethod
    def open(self, timeout_s: float) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def send(self, data: bytes, timeout_s: float) -> None: ...

    @abstractmethod
    def receive(self, timeout_s: float) -> bytes:
        """The first bytes to arrive, or none after `timeout_s`. With 0 it does not wait."""


class Tape(Protocol):
    def thread(self, link: str, port: Port) -> Port:
        """The port to use in place of `port`."""

    def disguise(self, request: bytes, recorded_as: bytes) -> None:
        """The next request holds a password, or something that differs from run to run."""


def receive_from(connection: socket.socket, timeout_s: float, flags: int = 0) -> bytes:
    connection.settimeout(timeout_s)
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
        self._socket.settimeout(timeout_s)
        self._socket.sendall(data)

    def receive(self, timeout_s: float) -> bytes:
        return receive_from(self._socket, timeout_s)


class SerialPort(Port):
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
                self.place, self._baud_rate, parity=self._parity, write_timeout=timeout_s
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
        waiting = self._line.in_waiting
        if not waiting and timeout_s > 0:
            self._line.timeout = timeout_s
            waiting = 1
        return bytes(self._line.read(waiting))
