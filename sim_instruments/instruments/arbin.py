"""Arbin CTI: binary frames that assign, start, stop and read stored schedules."""

import math
import struct
from collections.abc import Callable

from ..network import Connection
from ..program import Channel, Limits, ProgrammedCycler
from ..simulator import Setup

_MARK = struct.pack("<Q", 0x11DDDDDDDDDDDDDD)
_LONGEST_REQUEST = 4096
_LOGIN, _INFO = 0xEEAB0001, 0xEEAB0003
_ASSIGN, _START, _STOP, _SET_VARIABLE = 0xBB210001, 0xBB320004, 0xBB310001, 0xBB150001
_REQUEST_SIZES = {_LOGIN: 86, _INFO: 62, _ASSIGN: 671, _START: 172, _STOP: 128, _SET_VARIABLE: 74}
_OK, _NO_CHANNEL = 0, 16
_STATUS = {"idle": 0, "stopped": 0, "tripped": 8, "finished": 15}
_VARIABLES = (*range(52, 56), *range(105, 117))
_LEAST_V = 0.1  # below this, the pre-check finds no cell


class ArbinCti(ProgrammedCycler):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._assigned: dict[Channel, str] = {}
        self._test_names: dict[Channel, str] = {}

    def frame_length(self, received: bytearray, connection: Connection) -> int:
        if len(received) < 12:
            return 0
        length = 12 + int.from_bytes(received[8:12], "little")
        if not received.startswith(_MARK) or length > _LONGEST_REQUEST:
            return len(received)
        return length if length <= len(received) else 0

    def answer(self, frame: bytes, connection: Connection) -> bytes | None:
        """A frame that is malformed, or that comes before a login, gets no reply."""
        code = int.from_bytes(frame[12:16], "little")
        intact = frame.startswith(_MARK) and frame[-2:] == _checksum(frame[:-2])
        if not intact or len(frame) != _REQUEST_SIZES.get(code):
            return None
        if code == _LOGIN:
            return _seal(code, self._login(frame, connection))
        if not connection.session.get("in"):
            return None
        layout = {_INFO: ("<h", 20), _START: ("<H", 168)}.get(code, ("<i", 20))
        (index,) = struct.unpack_from(layout[0], frame, layout[1])
        channel = self.programs[index] if 0 <= index < len(self.programs) else None
        if channel is not None:
            channel.sync()
        if code == _INFO:
            return _seal(code, self._info(channel, index))
        actions: dict[int, Callable[[Channel, bytes], int]] = {
            _ASSIGN: self._assign,
            _START: self._start,
            _STOP: self._stop,
            _SET_VARIABLE: self._set_variable,
        }
        result = _NO_CHANNEL if channel is None else actions[code](channel, frame)
        reply = bytearray(126)
        struct.pack_into("<iB", reply, 20, index, result)
        return _seal(code, reply)

    def garble(self, reply: bytes) -> bytes:
        return reply[:-3] + bytes([reply[-3] ^ 0x5A]) + reply[-2:]

    def _login(self, frame: bytes, connection: Connection) -> bytearray:
        result = 3 if connection.session.get("in") else 2
        if result == 2 and self.accepts(_text(frame[20:52], "utf-8"), _text(frame[52:84], "utf-8")):
            connection.session["in"], result = True, 1
        reply = bytearray(8676)
        struct.pack_into("<I4B16s", reply, 20, result, 127, 0, 0, 1, b"SIMULATED")
        struct.pack_into("<II", reply, 8660, result != 2, len(self.programs))
        return reply

    def _info(self, channel: Channel | None, index: int) -> bytearray:
        if channel is None:
            return bytearray(24)  # a count of no channels
        step, status = channel.step, _STATUS.get(channel.state, 0)
        if step is not None:
            status = 4 if step.kind == "rest" else 3 if step.kind.endswith("discharge") else 2
        voltage, current, _ = channel.output.read()
        reply = bytearray(1777)
        struct.pack_into("<IIh", reply, 20, 1, index, status)
        names = self._assigned.get(channel, ""), self._test_names.get(channel, "")
        struct.pack_into("<400s144s", reply, 31, *(name.encode("utf-16-le") for name in names))
        where = f"[{channel.cycle}] {channel.number}: {step.kind if step else ''}"
        struct.pack_into("<64s", reply, 675, where.encode())
        readings = voltage, current, voltage * current, *channel.totals(of_step=False)
        single = (math.copysign(math.inf, r) if abs(r) > 3e38 else r for r in readings)
        struct.pack_into("<H2d7f", reply, 1683, index, *channel.times(), *single)
        return reply

    def _assign(self, channel: Channel, frame: bytes) -> int:
        name = _text(frame[25:425])
        if channel.state == "running":
            return 20
        if self.schedule(name, channel) is None:
            return 19
        self._assigned[channel] = name
        return _OK

    def _start(self, channel: Channel, frame: bytes) -> int:
        if channel.state in ("running", "tripped"):
            return 18
        steps = self.schedule(self._assigned.get(channel, ""), channel)
        if steps is None:
            return 21
        if not _LEAST_V <= channel.output.true_reading().voltage_v <= self.max_voltage_v:
            return 38
        self._test_names[channel] = _text(frame[20:164])
        most_a = self.max_current_a
        channel.start(steps, Limits(_LEAST_V, self.max_voltage_v, most_a, most_a))
        return _OK

    def _stop(self, channel: Channel, frame: bytes) -> int:
        stopping = self.programs if frame[24] else [channel]
        if any(each.output.stuck for each in stopping):
            return 17  # an operator has the monitor window
        for each in stopping:
            each.stop()
            if each.state == "tripped":
                each.state = "stopped"
        return _OK

    def _set_variable(self, channel: Channel, frame: bytes) -> int:
        """It is acknowledged, but no stored schedule here reads one."""
        if channel.state != "running":
            return 17
        return _OK if int.from_bytes(frame[28:32], "little") in _VARIABLES else 18


def _text(raw: bytes, encoding: str = "utf-16-le") -> str:
    return raw.decode(encoding, "replace").partition("\0")[0]


def _checksum(data: bytes | bytearray) -> bytes:
    return struct.pack("<H", sum(data) & 0xFFFF)


def _seal(request_code: int, reply: bytearray) -> bytes:
    """A reply's code is the request's with two digits swapped, and its length the whole frame's."""
    code = (
        request_code & 0xFF00FFFF | (request_code & 0x0F0000) << 4 | (request_code & 0xF00000) >> 4
    )
    struct.pack_into("<8sII", reply, 0, _MARK, len(reply) + 2, code)
    return bytes(reply) + _checksum(reply)
