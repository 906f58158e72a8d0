"""A port over PyVISA, steered around the traps of its pure-Python back end."""

import math
import socket
import threading
import time
from typing import Any

from ..traffic import Port
from .address import Address, NetworkAddress, SerialAddress, place_of
from .ports import SocketPort, receive_from

# PyVISA keeps one resource manager per library, and builds it without a lock.
_MANAGER_LOCK = threading.Lock()
_SHORTEST_NAP_S, _LONGEST_NAP_S = 0.0001, 0.005


def _resource_name(address: Address) -> str:
    if isinstance(address, NetworkAddress):
        return f"TCPIP::{address.host}::{address.port}::SOCKET"
    if isinstance(address, SerialAddress):
        return f"ASRL{address.device.removeprefix('COM')}::INSTR"
    return address.resource


def _milliseconds(seconds: float) -> int:
    return math.ceil(seconds * 1000)


class _TooManyDescriptorsError(OSError):
    pass


class VisaPort(Port):
    """PyVISA and its back ends raise many types, down to bare `Exception`; all become `OSError`."""

    _resource: Any
    _session: Any  # PyVISA-py's own, if that is the back end

    def __init__(self, address: Address, library: str, baud_rate: int, xon_xoff: bool) -> None:
        self._name = _resource_name(address)
        self.place = place_of(address)
        self._library = library
        self._baud_rate = baud_rate
        self._xon_xoff = xon_xoff
        self._socket: socket.socket | None = None
        self.serial = self._name.upper().startswith("ASRL")
        self._stream = self.serial or self._name.upper().endswith("SOCKET")

    @property
    def is_socket(self) -> bool:
        return self._socket is not None

    def open(self, timeout_s: float) -> None:
        import pyvisa

        try:
            with _MANAGER_LOCK:
                manager = pyvisa.ResourceManager(self._library)  # shared, so never closed
        except Exception as error:
            raise OSError(f"the visa_library {self._library!r} cannot be loaded") from error
        try:
            self._resource = manager.open_resource(
                self._name, open_timeout=_milliseconds(timeout_s)
            )
        except OSError:
            raise
        except Exception as error:
            crowded = "out of range in select()" in str(error)
            kind = _TooManyDescriptorsError if crowded else OSError
            raise kind(" ".join(str(error).split())) from error
        try:
            self._configure(timeout_s)
        except Exception as error:
            self.close()
            raise error if isinstance(error, OSError) else OSError(str(error)) from None

    def _configure(self, timeout_s: float) -> None:
        from pyvisa import constants

        resource = self._resource
        resource.timeout = _milliseconds(timeout_s)
        session = self._session = getattr(resource.visalib, "sessions", {}).get(resource.session)
        interface = getattr(session, "interface", None)
        self._socket = interface if isinstance(interface, socket.socket) else None
        if self._socket is not None:
            # PyVISA-py reports a refused connection as open, and cannot set this option itself.
            if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, "the connection was refused or has no route")
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.setblocking(False)  # PyVISA-py waits for it before each read and write
        elif self.serial:
            resource.baud_rate = self._baud_rate
            resource.end_input = constants.SerialTermination.none
            if self._xon_xoff:
                resource.flow_control = constants.ControlFlow.xon_xoff
        elif not self._stream:
            self._clear_device()

    def _clear_device(self) -> None:
        """On a bus, the instrument holds an unread reply. PyVISA-py cannot clear every bus."""
        from pyvisa import VisaIOError, constants

        try:
            self._resource.clear()
        except VisaIOError as error:
            if error.error_code != constants.StatusCode.error_nonsupported_operation:
                raise

    def close(self) -> None:
        try:
            self._resource.close()
        except Exception as error:
            raise OSError(str(error)) from error

    def send(self, data: bytes, timeout_s: float) -> None:
        try:
            if self._socket is None and not self.serial:
                self._resource.timeout = _milliseconds(timeout_s)
            sent = self._resource.write_raw(data)
        except Exception as error:
            raise OSError(str(error)) from error
        if sent < len(data):
            raise OSError("the instrument is not taking commands")

    def receive(self, timeout_s: float) -> bytes:
        try:
            return self._read(timeout_s)
        except Exception as error:
            from pyvisa.constants import StatusCode

            if getattr(error, "error_code", None) == StatusCode.error_timeout:
                return b""
            raise OSError(str(error)) from error

    def _read(self, timeout_s: float) -> bytes:
        # A VISA timeout is no deadline, loses what has arrived, and spins on a closed socket.
        # So ask only for bytes that are known to be there.
        resource = self._resource
        if self._socket is not None:
            waiting = len(receive_from(self._socket, timeout_s, socket.MSG_PEEK))
            return bytes(self._session.read(waiting)[0]) if waiting else b""
        if self.serial:
            return self._read_serial(timeout_s)
        if timeout_s == 0 and not self._stream:
            return b""  # addressing a bus instrument to talk, unasked, is an error
        resource.timeout = _milliseconds(timeout_s)
        return bytes(resource.read_bytes(1) if self._stream else resource.read_raw())

    def _read_serial(self, timeout_s: float) -> bytes:
        """Waits here: on Windows, a new timeout reconfigures the port under the bytes in flight."""
        deadline, nap_s = time.monotonic() + timeout_s, _SHORTEST_NAP_S
        while not (waiting := self._resource.bytes_in_buffer):
            if time.monotonic() >= deadline:
                return b""
            time.sleep(nap_s)
            nap_s = min(2 * nap_s, _LONGEST_NAP_S)
        return bytes(self._resource.read_bytes(waiting))


class VisaNetworkPort(Port):
    """PyVISA-py waits with `select`, which fails from descriptor 1024 on. A socket takes over."""

    def __init__(self, address: NetworkAddress, visa: VisaPort) -> None:
        self._address, self._visa = address, visa
        self.place = visa.place
        self._port: Port = visa

    @property
    def is_socket(self) -> bool:
        return self._port.is_socket

    def open(self, timeout_s: float) -> None:
        self._port = self._visa
        try:
            self._port.open(timeout_s)
            return
        except _TooManyDescriptorsError:
            self._port = SocketPort(self._address)
        self._port.open(timeout_s)

    def close(self) -> None:
        self._port.close()

    def send(self, data: bytes, timeout_s: float) -> None:
        self._port.send(data, timeout_s)

    def receive(self, timeout_s: float) -> bytes:
        return self._port.receive(timeout_s)
